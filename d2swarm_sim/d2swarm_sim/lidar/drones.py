"""Simulated LiDAR drones, which see the world and each other."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import make_interp_spline

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.sensors import ImuSamples, Scan
from d2swarm_core.rig import Rig
from d2swarm_sim.flights import START_NS, Motion, with_noise
from d2swarm_sim.lidar import rays

TAPE_REFLECTIVITY = 230.0
_SWEEP_NS, _IMU_NS, _IMU_PER_MESSAGE = NS_PER_S // 10, NS_PER_S // 200, 10
_POSES_PER_SWEEP = 4
_MAX_RANGE_M, _RANGE_SIGMA_M = 40.0, 0.02
_BODY_HALF_SIZE = (0.18, 0.18, 0.08)
_TAPED_SHARE = 0.8  # of the points on a drone
_VIBRATION = 4.0  # the IMU's noise over its data sheet's; the biases are as on the sheet
_RIG = Rig(T_imu_lidar=lie.pose(lie.yaw_rotation(0.05), np.array([0.03, -0.01, 0.05])))
# Azimuth and elevation in degrees: like a Livox Mid-360, and like an Avia.
VIEWS = {"full": ((-180, 180), (-7, 52)), "narrow": ((-35, 35), (-38, 38))}


class WaypointFlight(Motion):
    """A smooth curve through rows of x, y, z and yaw, at times in seconds after START_NS."""

    def __init__(self, times: Array, waypoints: Array) -> None:
        self._spline = make_interp_spline(times, waypoints, k=5)

    def _path(self, t: Array) -> Array:
        return self._spline(t)


@dataclass(frozen=True, eq=False)
class World:
    solids: Array
    tracks: Array  # (sweeps, flyers, 3): where each drone, then each flying decoy, is at every START_NS + k sweeps

    @classmethod
    def of(cls, solids: Array, flights: list[WaypointFlight], seconds: float) -> "World":
        stamps = START_NS + _SWEEP_NS * np.arange(round(seconds * NS_PER_S / _SWEEP_NS) + 4)
        return cls(solids, np.stack([flight.poses(stamps)[:, :3, 3] for flight in flights], axis=1))

    def seen_by(self, flyer: int, t_ns: int) -> Array:
        """All solids at an instant, but for the flyer's own body."""
        sweeps = (t_ns - START_NS) / _SWEEP_NS
        k = max(round(sweeps), 1)
        before, here, after = np.delete(self.tracks[k - 1 : k + 2], flyer, axis=1)
        slope, bend, u = (after - before) / 2, before - 2 * here + after, sweeps - k
        bodies = rays.solids(here + u * slope + u * u / 2 * bend, _BODY_HALF_SIZE, TAPE_REFLECTIVITY, is_round=True)
        bodies[:, rays.VELOCITY : rays.VELOCITY + 3] = (slope + u * bend) * NS_PER_S / _SWEEP_NS
        return np.concatenate([self.solids, bodies])


@dataclass(frozen=True, eq=False)
class LidarDrone:
    id: int
    seed: int
    flight: WaypointFlight  # the truth: flight.poses(stamps)
    world: World
    view: str
    points_per_scan: int
    seconds: float
    rig: Rig = _RIG

    @property
    def scan_stamps(self) -> Array:
        """Each drone's LiDAR turns at a phase of its own."""
        phase_ns = np.random.default_rng([self.seed, self.id, 0]).integers(_SWEEP_NS)
        return START_NS + phase_ns + _SWEEP_NS * np.arange(1, max(round(self.seconds * NS_PER_S / _SWEEP_NS), 2))

    def messages(self) -> Iterator[ImuSamples | Scan]:
        """In the order of their stamps. Scans are cast as they are asked for."""
        rng, stamps = np.random.default_rng([self.seed, self.id, 1]), self.scan_stamps
        imu_stamps = np.arange(stamps[0] - _SWEEP_NS - _IMU_NS // 2, stamps[-1] + _IMU_NS, _IMU_NS)
        imu = _vibrating(self.flight.exact_imu(imu_stamps), self.rig, rng)
        directions = _directions(self.view, 8 * self.points_per_scan, rng)
        scans = 0
        for end in range(2, len(imu_stamps) + 1, _IMU_PER_MESSAGE):
            rows = slice(max(end - _IMU_PER_MESSAGE, 0), end)
            if scans < len(stamps) and stamps[scans] <= imu_stamps[end - 1]:
                first = rng.integers(len(directions) - self.points_per_scan)
                yield self._scan(int(stamps[scans]), directions[first : first + self.points_per_scan], rng)
                scans += 1
            yield ImuSamples(imu.t_ns[rows], imu.gyro[rows], imu.accel[rows])

    def _scan(self, t_ns: int, directions: Array, rng: np.random.Generator) -> Scan:
        stamps = t_ns + _SWEEP_NS // _POSES_PER_SWEEP * np.arange(-_POSES_PER_SWEEP, 1)
        poses = self.flight.poses(stamps) @ self.rig.T_imu_lidar
        solids = self.world.seen_by(self.id - 1, t_ns - _SWEEP_NS // 2)
        ranges, reflectivity = rays.cast(solids, poses, directions, _SWEEP_NS / NS_PER_S, _MAX_RANGE_M)
        hits = np.flatnonzero(ranges < _MAX_RANGE_M)
        points = directions[hits] * rng.normal(ranges[hits], _RANGE_SIGMA_M)[:, None]
        reflectivity = reflectivity[hits] * np.where(rng.random(len(hits)) < _TAPED_SHARE, 1.0, 0.3)
        offsets_s = ((hits + 1) / len(directions) - 1) * (_SWEEP_NS / NS_PER_S)
        return Scan(t_ns, points.astype(np.float32), offsets_s.astype(np.float32), reflectivity.astype(np.float32))


def _vibrating(exact: ImuSamples, rig: Rig, rng: np.random.Generator) -> ImuSamples:
    noise = replace(rig.imu, gyro=_VIBRATION * rig.imu.gyro, accel=_VIBRATION * rig.imu.accel)
    return with_noise(exact, noise, rng).samples


def _directions(view: str, count: int, rng: np.random.Generator) -> Array:
    (right, left), (low, high) = np.radians(VIEWS[view])
    azimuth, z = rng.uniform(right, left, count), rng.uniform(np.sin(low), np.sin(high), count)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z])

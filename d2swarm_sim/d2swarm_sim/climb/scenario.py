"""The climb: the world, the mission, and what each drone's sensors give."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.lenses import RadialTangential
from d2swarm_core.messages.baseline import GOALS, UwbRange, Waypoint
from d2swarm_core.messages.odometry import Odometry
from d2swarm_core.messages.sensors import Images, ImuSamples
from d2swarm_core.rig import Camera, Rig
from d2swarm_sim.camera_drone import FRAME_NS
from d2swarm_sim.climb.autopilot import PilotedFlight
from d2swarm_sim.climb.terrain import Terrain, TerrainCamera
from d2swarm_sim.flights import START_NS, with_noise

LOWEST_M, HIGHEST_M = 10.0, 160.0
_RADIUS_M, _SPEED = 25.0, 4.0  # of the spiral
_FASTEST_CLIMB_S = 52.0  # a shorter flight ends lower
_SPARE_S = 8.0  # for the start, and for some level flight at the top
_IMU_PER_FRAME, _RANGES_PER_FRAME = 10, 3
_RANGE_SIGMA_M = 0.1
_WRONG_RANGE_M = (0.5, 10.0)  # a reflection is longer than the straight path by so much


def downward_rig(*lefts_m: float) -> Rig:
    """Cameras that look down, at these distances to the left of the IMU."""
    lens = RadialTangential(380.0, 380.0, 319.5, 199.5, k1=-0.12, k2=0.02)
    R_imu_camera = np.array([[0.0, -1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])
    return Rig(tuple(Camera(lens, 640, 400, lie.pose(R_imu_camera, np.array([0.04, y, -0.05]))) for y in lefts_m))


class Climb:
    """Drones 1 and 2 hover side by side, 10 m up. Once drone 1 has odometry, it is given goals along a rising spiral.

    The flights grow as messages are read, so give them their odometry and setpoints meanwhile. Read again afterwards,
    the messages are the same.
    """

    def __init__(self, seconds: float, seed: int = 0, wrong_ranges: float = 0.0) -> None:
        self.rig, self.terrain, self._seed = downward_rig(0.0), Terrain(seed), seed
        frames = max(round(seconds * NS_PER_S / FRAME_NS), 1)
        self.frame_stamps = START_NS + FRAME_NS * np.arange(frames)
        self._climb_s = max(seconds - _SPARE_S, _FASTEST_CLIMB_S)
        z = float(self.terrain.elevation(np.zeros(2))) + LOWEST_M
        self.flights = {
            drone: PilotedFlight(np.array([0.0, y, z, 0.0]), frames, np.random.default_rng([seed, drone, 7]))
            for drone, y in ((1, -1.0), (2, 1.0))
        }
        rng, shape = np.random.default_rng([seed, 8]), (frames, _RANGES_PER_FRAME)
        self._range_errors = rng.normal(0, _RANGE_SIGMA_M, shape)
        self._range_errors += (rng.random(shape) < wrong_ranges) * rng.uniform(*_WRONG_RANGE_M, shape)
        self._flown = 0
        self._first: Odometry | None = None

    def heights(self, drone: int, t_ns: Array) -> Array:
        """Above the ground."""
        positions = self.flights[drone].poses(t_ns)[:, :3, 3]
        return positions[:, 2] - self.terrain.elevation(positions[:, :2])

    def sensors(self, drone: int, rig: Rig | None = None) -> Iterator[ImuSamples | UwbRange | Images]:
        """Both drones get the same ranges. Another rig may ride along on a finished flight."""
        rig, flight, rng = rig or self.rig, self.flights[drone], np.random.default_rng([self._seed, drone, 9])
        cameras = [TerrainCamera(self.terrain, camera, rng) for camera in rig.cameras]
        stamps = (self.frame_stamps[:, None] - FRAME_NS // _IMU_PER_FRAME * np.arange(_IMU_PER_FRAME)[::-1]).ravel()
        errors = with_noise(ImuSamples(stamps, *np.zeros((2, len(stamps), 3))), rig.imu, rng).samples
        for k, t_ns in enumerate(self.frame_stamps.tolist()):
            self._fly_to(k)
            yield from self._ranges(k)
            rows = slice(k * _IMU_PER_FRAME, (k + 1) * _IMU_PER_FRAME)
            exact = flight.exact_imu(stamps[rows])
            yield ImuSamples(exact.t_ns, exact.gyro + errors.gyro[rows], exact.accel + errors.accel[rows])
            T_world_imu = flight.pose(t_ns)
            yield Images(t_ns, tuple(camera.expose(T_world_imu) for camera in cameras))

    def messages(self, drone: int) -> Iterator[Any]:
        """The sensors, and for drone 1 the goals."""
        for message in self.sensors(drone):
            yield message
            self._first = self._first or self.flights[1].odometry
            if drone == 1 and self._first and isinstance(message, Images):
                yield GOALS, self._goal(message.t_ns, self._first)

    def _fly_to(self, frame: int) -> None:
        if frame == self._flown:
            for flight in self.flights.values():
                flight.step(int(self.frame_stamps[frame]))
            self._flown += 1

    def _ranges(self, frame: int) -> Iterator[UwbRange]:
        stamps = self.frame_stamps[frame] - FRAME_NS // _RANGES_PER_FRAME * np.arange(_RANGES_PER_FRAME)[::-1]
        first, second = (flight.positions(stamps) for flight in self.flights.values())
        distances = np.linalg.norm(first - second, axis=1) + self._range_errors[frame]
        return map(UwbRange, stamps.tolist(), np.maximum(distances, 0.01).tolist())

    def _goal(self, t_ns: int, first: Odometry) -> Waypoint:
        """In odom, from where it began. Each doubling of the height gets a good share of the time."""
        t = (t_ns - first.t_ns) / NS_PER_S
        angle = _SPEED * (np.hypot(t, 2.0) - 2.0) / _RADIUS_M
        top_m = HIGHEST_M + 5.0  # the ground rolls
        height_m = LOWEST_M * (top_m / LOWEST_M) ** np.sin(np.pi / 2 * min(t / self._climb_s, 1.0))
        offset = np.array([_RADIUS_M * np.sin(angle), 1.0 + _RADIUS_M * (1 - np.cos(angle)), height_m - LOWEST_M])
        yaw = lie.nearest_yaw(first.T_odom_imu[:3, :3])
        return Waypoint(t_ns, first.T_odom_imu[:3, 3] + lie.yaw_rotation(yaw) @ offset, yaw + float(angle))

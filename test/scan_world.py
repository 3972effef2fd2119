"""Towns and rooms of boxes, and LiDAR drones that make keyframes in them. No odometry runs, so they are quick."""

import functools
from collections import Counter, deque

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core import codec, lie
from d2swarm_core.messages.graph import LOOP_EDGES
from d2swarm_core.messages.odometry import KEYFRAMES, Keyframe
from d2swarm_core.messages.radio import NEIGHBOURS, Neighbours
from d2swarm_core.messages.teammates import MAP_FRAME
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_core.topics import CHANNELS
from d2swarm_lio.loops.scan_loops import ScanLoops
from d2swarm_lio.loops.submap import RecentScans
from d2swarm_pgo.swarm_map import SwarmMap
from d2swarm_sim.lidar.rays import cast, solids

# Half the width in azimuth, the limits in elevation, and the pitch of the mount; in degrees.
VIEWS = {"wide": (180, -52, 7, 0), "tilted": (180, -7, 52, 50), "narrow": (35, -38, 38, 20)}
LAP_M = 30.0  # the radius of the town's street
_STEP_COVARIANCE = np.diag(np.repeat([0.001, 0.01], 3) ** 2)


def world_of(rows):
    """A world gives the range of each ray from a pose: infinite beyond the LiDAR's reach."""

    def ranges_m(T_world_imu, rays):
        ranges = cast(rows, np.array([T_world_imu] * 2), rays, 0.0, 40.0)[0]
        return np.where(ranges < 40, ranges, np.inf)

    return ranges_m


@functools.cache
def town(seed):
    """Houses and trees on both sides of a round street."""
    rng = np.random.default_rng(seed)
    halves = np.vstack([rng.uniform([2, 2, 2], [5, 5, 7], (45, 3)), rng.uniform([0.5, 0.5, 2], [1.5, 1.5, 4], (70, 3))])
    centres = np.column_stack([rng.uniform(-55, 55, (len(halves), 2)), halves[:, 2]])
    rows = np.vstack(
        [solids(centres[:45], halves[:45], 50, is_round=False), solids(centres[45:], halves[45:], 50, is_round=True)]
    )
    return world_of(rows[np.abs(np.hypot(*centres[:, :2].T) - LAP_M) > np.hypot(*halves[:, :2].T) + 2])


@functools.cache
def room(seed, cupboards=14):
    """14 by 12 by 4 m. Only the cupboards tell it from itself, turned round."""
    rng = np.random.default_rng(seed)
    walls = np.array([[7.5, 0, 2], [-7.5, 0, 2], [0, 6.5, 2], [0, -6.5, 2], [0, 0, 4.5]])
    halves = rng.uniform([0.3, 0.3, 0.7], [0.7, 0.7, 1.4], (cupboards, 3))
    spots = rng.uniform(4.3, 5.3, cupboards) * np.exp(1j * rng.uniform(0, 2 * np.pi, cupboards))
    centres = np.vstack([walls, np.column_stack([spots.real, spots.imag, halves[:, 2]])])
    halves = np.vstack([np.where(np.eye(3)[[0, 0, 1, 1, 2]], 0.5, 9), halves])
    return world_of(solids(centres, halves, 50, is_round=False))


def on_circle(angle, radius_m=LAP_M, height_m=6.0, backwards=False):
    position = np.array([radius_m * np.cos(angle), radius_m * np.sin(angle), height_m])
    heading = angle + (-np.pi if backwards else np.pi) / 2
    return lie.pose(Rotation.from_euler("ZYX", [heading, 0.05, 0.1 * np.sin(5 * angle)]).as_matrix(), position)


def scan(world, T_world_imu, rng, view="wide"):
    half_width, low, high, pitch = np.radians(VIEWS[view])
    azimuth, elevation = rng.uniform(-half_width, half_width, 4000), rng.uniform(low, high, 4000)
    rays = np.column_stack([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)[:, None]
    rays = Rotation.from_euler("y", pitch).apply(rays)
    ranges_m = world(T_world_imu, rays) + rng.normal(0, 0.02, len(rays))
    return (rays * ranges_m[:, None])[np.isfinite(ranges_m)][:3000].astype(np.float32)


def keyframe_of(keyframe_id, T_odom_imu, points, session=1):
    no_window = np.empty(0, np.int64), np.empty((0, 4, 4))
    return Keyframe(keyframe_id, session, T_odom_imu, _STEP_COVARIANCE, *no_window, np.full(len(points), -1), points)


def place_of(poses, scans, drone=1):
    recent = RecentScans(drone)
    for number, (T, points) in enumerate(zip(poses, scans, strict=True)):
        recent.add(keyframe_of(number, T, points))
    return recent.describe(recent.view(0, np.eye(4)))


class Flight:
    """Two keyframes a second at the given true poses. Its odom frame is anywhere, and drifts by a twist each step."""

    def __init__(self, world, poses, seed, view="wide", drift=(0, 0, 2e-4, 2e-3, 1e-3, 0), start_s=0.0, scans=None):
        rng = np.random.default_rng(seed)
        T_odom_imu = lie.pose(lie.yaw_rotation(rng.uniform(0, 6)), rng.normal(0, 20, 3)) @ poses[0]
        self.truth, self.keyframes = {}, []
        for number, (before, T) in enumerate(zip([poses[0], *poses], poses, strict=False)):
            keyframe_id = round(1e9 * (1 + start_s + number / 2)) + seed
            T_odom_imu = T_odom_imu @ lie.inverse(before) @ T @ lie.se3_exp(np.array(drift, float))
            self.truth[keyframe_id] = T
            points = scans[number] if scans else scan(world, T, rng, view)
            self.keyframes.append(keyframe_of(keyframe_id, T_odom_imu, points))


def error_of(T, T_true):
    """In metres and degrees."""
    xi = lie.se3_log(lie.inverse(T) @ T_true)
    return np.linalg.norm(xi[3:]), np.degrees(np.linalg.norm(xi[:3]))


class Swarm:
    """Place recognition and the pose graph of each drone, on a radio that carries all from `heard_s` on."""

    def __init__(
        self, flights, settings=None, heard_s=0.0, prepare=lambda component: component, kinds=(ScanLoops, SwarmMap)
    ):
        self.flights, self.heard_s = dict(enumerate(flights, 1)), heard_s
        self.components = {
            drone: [prepare(kind(drone, Rig(), settings or Settings())) for kind in kinds] for drone in self.flights
        }
        self.log, self.bytes_sent, self._now_ns = [], Counter(), 0

    def fly(self):
        keyframes = sorted((it.id, drone, it) for drone, flight in self.flights.items() for it in flight.keyframes)
        for t_ns, drone, keyframe in keyframes:
            self.advance(t_ns)
            self.route([(drone, KEYFRAMES, keyframe)])
        self.advance(self._now_ns + 10**9)
        self._each(lambda component: component.finish())
        return self

    def advance(self, t_ns):
        while self._now_ns < t_ns:
            self._now_ns += 250_000_000
            for drone in self.components if self._now_ns >= 1e9 * self.heard_s else ():
                others = np.array([other for other in self.components if other != drone], int)
                self.route([(drone, NEIGHBOURS, Neighbours(others, np.ones_like(others)))])
            self._each(lambda component: component.tick(self._now_ns))

    def published(self, topic, drone=None):
        return [message for who, it, message in self.log if it == topic and drone in (None, who)]

    @property
    def map_count(self):
        return len({self.published(MAP_FRAME, drone)[-1].map_id for drone in self.flights})

    def edge_errors(self):
        """Rows of metres and degrees."""
        truth = {key: T for flight in self.flights.values() for key, T in flight.truth.items()}
        pairs = (
            (it.T_a_b, lie.inverse(truth[it.keyframe_a]) @ truth[it.keyframe_b]) for it in self.published(LOOP_EDGES)
        )
        return np.array([error_of(*pair) for pair in pairs]).reshape(-1, 2)

    def route(self, outputs):
        queue = deque(outputs)
        while queue:
            drone, topic, message = queue.popleft()
            self.log.append((drone, topic, message))
            if topic.name.startswith("radio/out/") and self._now_ns >= 1e9 * self.heard_s:
                channel, data = CHANNELS[topic.name.removeprefix("radio/out/")], codec.encode(message)
                self.bytes_sent[channel.name] += len(data)
                hearers = [it for it in self.components if it != drone and getattr(message, "receiver", 0) in (0, it)]
                queue += [(it, channel.incoming, codec.decode(data, channel.message_type)) for it in hearers]
            for component in self.components[drone]:
                if topic in component.subscriptions:
                    queue += [(drone, *output) for output in component.receive(topic, message, self._now_ns)]

    def _each(self, call):
        for drone, components in self.components.items():
            for component in components:
                self.route([(drone, *output) for output in call(component)])

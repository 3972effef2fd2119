"""Visual estimators in a swarm with no images, front-end, place recogniser or comm: for tests and Monte Carlo runs.

flight = SwarmFlight(camera_drones(3, 20.0, seed), room_landmarks(seed))
odometry = flight.fly([DiscVio(drone.id, drone.rig, settings) for drone in flight.drones])
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import permutations
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from d2swarm_core.arrays import Array, normalised
from d2swarm_core.component import Component
from d2swarm_core.messages.graph import LOOP_EDGES, LoopEdge
from d2swarm_core.messages.matches import TEAMMATE_MATCHES, TeammateMatch
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY, Keyframe, Odometry
from d2swarm_core.messages.sensors import IMU, ImuSamples
from d2swarm_core.messages.tracks import TRACKS
from d2swarm_core.topics import CHANNELS, Topic
from d2swarm_sim.camera_drone import CameraDrone
from d2swarm_sim.tracks import SimulatedTracker

_PLACE_EVERY = 2  # keyframes, as the place recogniser describes them
_WINDOW = 6  # keyframes; a match with an older one is historical
_FEWEST, _MOST = 20, 60  # common features of a match
_MATCH_NOISE_PX, _INVERSE_DEPTH_SIGMA = 1.0, 0.02

Link = Callable[[int, int, Any], bool]  # the stamp, the receiver and a message give whether it arrives


class SwarmFlight:
    """Keyframes five times a second, and matches between drones. It can be flown again and again."""

    def __init__(self, drones: Sequence[CameraDrone], landmarks: Array, **tracking: Any) -> None:
        self.drones = drones
        self._landmarks, self._rng = landmarks, np.random.default_rng([drones[0].seed, 4])
        trackers = [SimulatedTracker(drone, landmarks, **tracking) for drone in drones]
        self.keyframes = [[tracks for tracks in tracker.frames() if tracks.is_keyframe] for tracker in trackers]
        self.stamps = np.array([tracks.t_ns for tracks in self.keyframes[0]])
        self._T_world_imu = [drone.flight.poses(self.stamps) for drone in drones]
        self._seen = np.zeros((len(drones), len(self.stamps), len(landmarks)), bool)
        for seen, tracker, keyframes in zip(self._seen, trackers, self.keyframes, strict=True):
            for row, tracks in zip(seen, keyframes, strict=True):
                row[tracker.landmark_indices(tracks.ids)] = True
        self.edges = [list(self._edges(k)) if k % _PLACE_EVERY == 0 else [] for k in range(len(self.stamps))]

    def fly(
        self, estimators: Sequence[Component], link: Link | None = lambda t_ns, receiver, message: True
    ) -> list[list[Odometry]]:
        """Each estimator's odometry. Messages arrive at once; with no `link`, there are neither they nor matches."""
        by_id, incoming = {one.drone_id: one for one in estimators}, {c.outgoing: c.incoming for c in CHANNELS.values()}
        odometry: dict[int, list[Odometry]] = {drone: [] for drone in by_id}
        keyframes: dict[tuple[int, int], Keyframe] = {}

        def deliver(drone: int, topic: Topic[Any], message: Any, t_ns: int) -> None:
            queue = deque([(drone, topic, message)])
            while queue:
                drone, topic, message = queue.popleft()
                outputs = by_id[drone].receive(topic, message, t_ns) if topic in by_id[drone].subscriptions else []
                for topic, message in outputs:
                    if topic is ODOMETRY:
                        odometry[drone].append(message)
                    elif topic is KEYFRAMES:
                        keyframes[drone, message.id] = message
                    elif link and topic in incoming:
                        others = [to for to in by_id if to != drone and getattr(message, "receiver", 0) in (0, to)]
                        queue.extend((to, incoming[topic], message) for to in others if link(t_ns, to, message))

        for k, t_ns in enumerate(self.stamps.tolist()):
            for drone, tracks in zip(self.drones, self.keyframes, strict=True):
                deliver(drone.id, IMU, _samples(drone, self.stamps[k - 1] if k else 0, t_ns), t_ns)
                deliver(drone.id, TRACKS, tracks[k], t_ns)
            for edge in self.edges[k] if link else ():
                if theirs := keyframes.get((edge.drone_b, edge.keyframe_b)):
                    if edge.keyframe_a > self.stamps[max(k - _WINDOW, 0)]:
                        deliver(edge.drone_a, TEAMMATE_MATCHES, _as_match(edge, theirs), t_ns)
                    deliver(edge.drone_a, LOOP_EDGES, edge, t_ns)
        return list(odometry.values())

    def _edges(self, k: int) -> Iterator[LoopEdge]:
        """For each drone's new place, the best of each teammate's recent places, and an older one if that is better."""
        for a, b in permutations(range(len(self.drones)), 2):
            places = np.arange(0, k + (a < b), _PLACE_EVERY)
            shared = self._seen[a][places][:, self._seen[b, k]].sum(axis=1)
            if len(places):
                for row in sorted({np.argmax(shared * (places > k - _WINDOW)), np.argmax(shared)}, reverse=True):
                    if shared[row] >= _FEWEST:
                        yield self._measure(a, places[row], b, k)

    def _measure(self, a: int, k_a: int, b: int, k_b: int) -> LoopEdge:
        """The true pose, with noise drawn from the covariance that PnP has on the common features."""
        T_world_a, T_world_b = self._T_world_imu[a][k_a], self._T_world_imu[b][k_b]
        common = self._landmarks[self._seen[a, k_a] & self._seen[b, k_b]][:_MOST]
        points = lie.transform(lie.inverse(T_world_b), common)
        rays = points - lie.transform(lie.inverse(T_world_b), T_world_a[:3, 3])
        sigma = _MATCH_NOISE_PX / self.drones[a].rig.cameras[0].lens.pixels_per_radian
        spread = _spread(rays, sigma, _INVERSE_DEPTH_SIGMA) + _spread(points, sigma, 10.0)
        J = np.concatenate([np.cross(np.eye(3), points[:, None]), np.tile(-np.eye(3), (len(points), 1, 1))], axis=2)
        covariance = np.linalg.inv((J.transpose(0, 2, 1) @ np.linalg.solve(spread, J)).sum(axis=0))
        noise = lie.se3_exp(np.linalg.cholesky(covariance) @ self._rng.standard_normal(6))
        ends = self.drones[a].id, int(self.stamps[k_a]), self.drones[b].id, int(self.stamps[k_b])
        return LoopEdge(*ends, lie.inverse(T_world_a) @ T_world_b @ noise, covariance)


def errors(drone: CameraDrone, odometry: Sequence[Odometry], origin_ns: int, R_odom_origin: Array) -> Array:
    """A row for each state: the squared errors of orientation and of position, then the NEES of each.

    Nothing is fitted. The odom frame has its origin where the drone was at `origin_ns`, and its heading from the
    rotation that the estimator assumed there.
    """
    T_world_origin = drone.flight.pose(origin_ns)
    R_world_odom = lie.yaw_rotation(lie.nearest_yaw(T_world_origin[:3, :3] @ R_odom_origin.T))
    T_odom_world = lie.inverse(lie.pose(R_world_odom, T_world_origin[:3, 3]))
    truth = T_odom_world @ drone.flight.poses(np.array([state.t_ns for state in odometry]))
    poses, P = np.array([state.T_odom_imu for state in odometry]), np.array([state.covariance for state in odometry])
    turns = Rotation.from_matrix(truth[:, :3, :3] @ poses[:, :3, :3].transpose(0, 2, 1)).as_rotvec()
    both = np.stack([turns, truth[:, :3, 3] - poses[:, :3, 3]], axis=1)
    weighted = np.linalg.solve(np.stack([P[:, :3, :3], P[:, 3:, 3:]], axis=1), both[..., None])[..., 0]
    return np.hstack([np.square(both).sum(axis=2), (both * weighted).sum(axis=2)])


def _spread(rays: Array, angle_sigma: float, inverse_depth_sigma: float) -> Array:
    """The covariance of each point that is seen at the end of a ray."""
    squared, units = np.square(rays).sum(axis=1)[:, None, None], normalised(rays)
    along = units[:, :, None] * units[:, None]
    return squared * angle_sigma**2 * (np.eye(3) - along) + (squared * inverse_depth_sigma) ** 2 * along


def _samples(drone: CameraDrone, after_ns: int, until_ns: int) -> ImuSamples:
    samples = drone.imu.samples
    rows = slice(*np.searchsorted(samples.t_ns, [after_ns, until_ns], side="right"))
    return ImuSamples(samples.t_ns[rows], samples.gyro[rows], samples.accel[rows])


def _as_match(edge: LoopEdge, theirs: Keyframe) -> TeammateMatch:
    """The pose alone, without the features."""
    integers, numbers, vectors = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 3))
    return TeammateMatch(
        keyframe=edge.keyframe_a,
        teammate=edge.drone_b,
        teammate_session=theirs.session,
        teammate_keyframe=edge.keyframe_b,
        T_imu_teammate=edge.T_a_b,
        covariance=edge.covariance,
        T_teammate_camera=theirs.T_imu_cameras,
        teammate_sigma_rad=1.0,
        track_ids=integers,
        cameras=integers,
        bearings=vectors,
        inverse_depths=numbers,
        inverse_depth_sigmas=numbers,
        teammate_cameras=integers,
        teammate_bearings=vectors,
        T_odom_teammate_keyframe=theirs.T_odom_imu,
    )

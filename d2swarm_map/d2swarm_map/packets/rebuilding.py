"""Chains a drone's packets into its trajectory and landmarks (Sect. III-D and IV-D)."""

from collections import defaultdict

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.graph import Trajectory
from d2swarm_core.messages.packets import RebuiltPath, SparseFactors
from d2swarm_map.packets.quantities import times, unpack_covariances
from d2swarm_map.packets.relay import Key

_NO_STEP = 1e6 * np.eye(6)
_LEVELLING = 0.05  # the share of the chain's tilt error that each packet takes out, so that it cannot add up


class Rebuilder:
    def __init__(self) -> None:
        self._newest: dict[Key, RebuiltPath] = {}
        self._landmarks: dict[int, list[tuple[Array, Array]]] = defaultdict(list)  # by drone: anchors' ids, and points

    @property
    def drones(self) -> list[int]:
        return sorted(self._landmarks)

    def extend(self, key: Key, factors: SparseFactors) -> RebuiltPath:
        """The keyframes that a packet adds to a log's path. After a gap, they begin a new one."""
        ids, T, covariances = factors.keyframe_ids, factors.T_odom_imu, unpack_covariances(factors.step_roots, 6)
        self._landmarks[key[0]].append((ids[factors.anchors], factors.landmarks))
        last = self._newest.get(key)
        if last and (last.session, last.keyframe_ids[-1]) == (factors.session, ids[0]):
            ids, T = ids[1:], _joined(last.T_odom_imu[-1], T[0]) @ T[1:]
        else:
            covariances = np.concatenate([_NO_STEP[None], covariances])
        self._newest[key] = RebuiltPath(key[0], factors.session, ids, T, covariances)
        return self._newest[key]

    def landmarks(self, trajectory: Trajectory) -> Array:
        """A drone's landmarks in the map, where its trajectory places the keyframes that carry them."""
        anchors, points = map(np.concatenate, zip(*self._landmarks[trajectory.drone], strict=True))
        placed, order = np.isin(anchors, trajectory.keyframe_ids), np.argsort(trajectory.keyframe_ids)
        T = trajectory.T_map_imu[order[np.searchsorted(trajectory.keyframe_ids, anchors[placed], sorter=order)]]
        return times(T[:, :3, :3], points[placed]) + T[:, :3, 3]


def _joined(T_chain_imu: Array, T_packet_imu: Array) -> Array:
    """T_chain_packet, from their common keyframe."""
    R = T_chain_imu[:3, :3] @ T_packet_imu[:3, :3].T
    R = lie.so3_exp(_LEVELLING * np.cross(R[:, 2], [0.0, 0.0, 1.0])) @ R
    return lie.pose(R, T_chain_imu[:3, 3] - R @ T_packet_imu[:3, 3])

"""A drone's own keyframes in its graph."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.health import HealthState
from d2swarm_core.messages.odometry import Keyframe
from d2swarm_pgo import noise
from d2swarm_pgo.geometry import axis_variances, carried, fit_frames
from d2swarm_pgo.graph import PoseGraph
from d2swarm_pgo.table import Table

_LEAST_SIGMA_M = 0.015  # of a keyframe that a loop edge ties to the map
_UNTIED_SIGMA_M = 1.0  # in a map that was joined by edges of which this drone knows only the cluster
_NEWEST_TIES = 32


def new_map_id(drone: int, keyframe_id: int) -> int:
    """Older maps have lower ids, so that a late or restarted drone joins the swarm's map, and not the swarm its."""
    return max(keyframe_id, 0) // 1_000_000 << 16 | drone


def founder(map_id: int) -> int:
    return map_id & 0xFFFF


def bare_keyframe(id_: int, session: int, T_odom_imu: Array, step_covariance: Array) -> Keyframe:
    no_ids = np.zeros(0, np.int64)
    return Keyframe(id_, session, T_odom_imu, step_covariance, no_ids, np.zeros((0, 4, 4)), no_ids, np.zeros((0, 3)))


class Flight:
    """Each keyframe has a node: its own, or the anchor that it was contracted into."""

    def __init__(self, graph: PoseGraph, drone: int, is_level: bool = True) -> None:
        self._graph, self._drone, self._is_level = graph, drone, is_level
        self.keyframes = Table(id=0, session=0, node=0, T_node_keyframe=np.eye(4))
        self._rows: dict[int, int] = {}  # by id
        self._T_segment_odom = np.eye(4)  # after lost tracking, the new map starts where the old one had the drone

    @property
    def last(self) -> int:
        return int(self.keyframes.node[-1])

    @property
    def T_map_odom(self) -> Array:
        """Eq. 22, but for its last factor, which is the odometry of the moment."""
        return self._graph.T_map_odom(self.last) @ self._T_segment_odom

    def is_new(self, keyframe: Keyframe) -> bool:
        if self.continues(keyframe):
            return keyframe.id > self.keyframes.id[-1]
        return keyframe.id not in self._rows and (self._drone, keyframe.id) not in self._graph.index

    def continues(self, keyframe: Keyframe) -> bool:
        return len(self.keyframes) > 0 and keyframe.session == self.keyframes.session[-1]

    def add(self, keyframe: Keyframe, health: int = HealthState.GOOD) -> None:
        """`health` is the worst since the keyframe before."""
        graph, T = self._graph, keyframe.T_odom_imu
        if self.continues(keyframe) and not noise.is_lost(keyframe.step_covariance):
            self._refine(keyframe.recent_ids, self._T_segment_odom @ keyframe.recent_T_odom_imu)
            T = self._T_segment_odom @ T
            length_m = float(np.linalg.norm(T[:3, 3] - graph.nodes.T_odom[self.last, :3, 3]))
            covariance = noise.of_step(keyframe.step_covariance, length_m)
            covariance += noise.of_health(health, length_m, keyframe.id - int(self.keyframes.id[-1]))
            node = graph.extend_segment(self.last, keyframe.id, T, covariance)
        else:
            T_map = self.T_map_odom @ T if self.continues(keyframe) else T
            self._T_segment_odom = fit_frames(T_map[None], T[None], self._is_level)
            segment = new_map_id(self._drone, keyframe.id)
            node = graph.start_segment(self._drone, keyframe.id, segment, self._T_segment_odom @ T, self._is_level)
        self._rows[keyframe.id] = len(self.keyframes)
        self.keyframes.append(1, id=keyframe.id, session=keyframe.session, node=node)

    def restore(self, keyframe_id: int) -> int | None:
        """A new node for a contracted keyframe, which hangs on its anchor and stands for the anchor's moment."""
        if (row := self._rows.get(keyframe_id)) is None:
            return None
        anchor = int(self.keyframes.node[row])
        T_odom = self._graph.nodes.T_odom[anchor] @ self.keyframes.T_node_keyframe[row]
        return self._graph.extend_segment(anchor, keyframe_id, T_odom, noise.LOOP_FLOOR, drifts=False)

    def renumber(self, anchors: Array, T_anchor_node: Array) -> None:
        keyframes = self.keyframes
        keyframes.T_node_keyframe[:] = T_anchor_node[keyframes.node] @ keyframes.T_node_keyframe
        keyframes.node[:] = anchors[keyframes.node]

    def poses(self, rows: Array) -> Array:
        return self._graph.nodes.T[self.keyframes.node[rows]] @ self.keyframes.T_node_keyframe[rows]

    def drift_m(self) -> float:
        """The sigma along one axis that the odometry alone leaves the newest position."""
        nodes, last = self._graph.nodes, self.last
        return float(np.sqrt(axis_variances(carried(lie.inverse(nodes.T_odom[last]), nodes.drift[last]))[1]))

    def extent_m(self) -> float:
        nodes = self._graph.nodes
        return float(np.linalg.norm(np.ptp(nodes.T[nodes.segment == nodes.segment[self.last], :3, 3], axis=0)))

    def sigma_m(self) -> float:
        """Of the newest position along one axis: that of the best recent loop edge, and the odometry since.

        Loops within a segment do not say where it lies in another's map, so there it is no surer than its best join.
        """
        nodes, last = self._graph.nodes, self.last
        own = np.flatnonzero(nodes.segment == nodes.segment[last])
        tied = np.r_[own[0], own[np.isfinite(nodes.tie_variances[own, 1])][-_NEWEST_TIES:]]
        rotation, position = nodes.tie_variances[tied].T
        is_pinned = nodes.pin_weight[own[0], 5] > 0
        rotation[0], position[0] = 0.0, 0.0 if is_pinned else _UNTIED_SIGMA_M**2
        if not is_pinned:
            position = np.maximum(position, min(nodes.join_variance[own].min(), _UNTIED_SIGMA_M**2))
        since = carried(lie.inverse(nodes.T_odom[last]), nodes.drift[last] - nodes.drift[tied])
        lever_m2 = np.square(nodes.T_odom[tied, :3, 3] - nodes.T_odom[last, :3, 3]).sum(1)
        variances = np.maximum(position, _LEAST_SIGMA_M**2) + 2 / 3 * rotation * lever_m2 + axis_variances(since)[:, 1]
        return float(np.sqrt(variances.min()))

    def placed(self) -> Array:
        """The rows of keyframes in the present map, and of those of this session that lost tracking parts from it."""
        keyframes, map_ids = self.keyframes, self._graph.nodes.map_id
        in_map = map_ids[keyframes.node] == map_ids[self.last]
        return np.flatnonzero(in_map | (keyframes.session == keyframes.session[-1]))

    def _refine(self, ids: Array, T_odom: Array) -> None:
        """Take the estimator's newer poses of the last keyframes, and the steps between them."""
        nodes, edges = self._graph.nodes, self._graph.edges
        own = self.keyframes.node[max(len(self.keyframes) - len(ids), 0) :]
        _, found, given = np.intersect1d(nodes.id[own], ids, assume_unique=True, return_indices=True)
        in_segment = nodes.segment[own[found]] == nodes.segment[self.last]
        found, T_odom = found[in_segment], T_odom[given[in_segment]]
        if not len(found):
            return
        recent, follows = own[found], np.diff(found) == 1
        edges.T_a_b[nodes.step_edge[recent[1:][follows]]] = (lie.inverse(T_odom[:-1]) @ T_odom[1:])[follows]
        # The step into the oldest is no longer refined, so that one stays where it is in the map.
        T = nodes.T[recent] @ lie.inverse(nodes.T_odom[recent]) @ T_odom
        nodes.T[recent] = fit_frames(nodes.T[recent[:1]], T[:1], level=True) @ T
        nodes.T_odom[recent] = T_odom

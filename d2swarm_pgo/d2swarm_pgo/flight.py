"""A drone's own keyframes in its graph."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.odometry import Keyframe
from d2swarm_core.messages.teammates import MapFrame
from d2swarm_pgo import noise
from d2swarm_pgo.geometry import carried, fit_frames
from d2swarm_pgo.graph import PoseGraph
from d2swarm_pgo.table import Table

_LEAST_SIGMA_M = 0.015  # of a keyframe that a loop edge ties to the map


def new_map_id(drone: int, keyframe_id: int) -> int:
    """Older maps have lower ids, so that a late or restarted drone joins the swarm's map, and not the swarm its."""
    return max(keyframe_id, 0) // 1_000_000 << 16 | drone


def founder(map_id: int) -> int:
    return map_id & 0xFFFF


class Flight:
    def __init__(self, graph: PoseGraph, drone: int) -> None:
        self._graph, self._drone = graph, drone
        self.keyframes = Table(node=0, session=0, step_edge=-1)
        self._tied = 0  # the newest own node that a loop edge ties to the map, or the start of the segment

    @property
    def last(self) -> int:
        return int(self.keyframes.node[-1])

    def is_new(self, keyframe: Keyframe) -> bool:
        if self.continues(keyframe):
            return keyframe.id > self._graph.nodes.id[self.last]
        return (self._drone, keyframe.id) not in self._graph.index

    def continues(self, keyframe: Keyframe) -> bool:
        return len(self.keyframes) > 0 and keyframe.session == self.keyframes.session[-1]

    def add(self, keyframe: Keyframe) -> None:
        graph, T_odom = self._graph, keyframe.T_odom_imu
        if self.continues(keyframe) and not noise.is_lost(keyframe.step_covariance):
            self._refine(keyframe.recent_ids, keyframe.recent_T_odom_imu)
            length_m = float(np.linalg.norm(T_odom[:3, 3] - graph.nodes.T_odom[self.last, :3, 3]))
            node = graph.extend_segment(
                self.last, keyframe.id, T_odom, noise.of_step(keyframe.step_covariance, length_m)
            )
            self.keyframes.append(1, node=node, session=keyframe.session, step_edge=len(graph.edges) - 1)
        else:
            T_map = graph.T_map_odom(self.last) @ T_odom if self.continues(keyframe) else T_odom
            self._tied = graph.start_segment(
                self._drone, keyframe.id, new_map_id(self._drone, keyframe.id), T_odom, T_map
            )
            self.keyframes.append(1, node=self._tied, session=keyframe.session)

    def tie(self, nodes: Array) -> None:
        self._tied = int(nodes[self._graph.nodes.drone[nodes] == self._drone].max(initial=self._tied))

    def map_frame(self) -> MapFrame:
        """Eq. 22, but for its last factor, which is the odometry of the moment."""
        nodes, last = self._graph.nodes, self.last
        drift = carried(lie.inverse(nodes.T_odom[last]), nodes.drift[last] - nodes.drift[self._tied])
        sigma_m = float(np.sqrt(_LEAST_SIGMA_M**2 + np.trace(drift[3:, 3:]) / 3))
        return MapFrame(int(self.keyframes.session[-1]), int(nodes.map_id[last]), self._graph.T_map_odom(last), sigma_m)

    def placed(self) -> Array:
        """The nodes in the present map, and those of this session that lost tracking parts from it."""
        keyframes, map_ids = self.keyframes, self._graph.nodes.map_id
        return keyframes.node[
            (map_ids[keyframes.node] == map_ids[self.last]) | (keyframes.session == keyframes.session[-1])
        ]

    def _refine(self, ids: Array, T_odom: Array) -> None:
        """Take the estimator's newer poses of the last keyframes, and the steps between them."""
        nodes, edges = self._graph.nodes, self._graph.edges
        tail = slice(max(len(self.keyframes) - len(ids), 0), None)
        own, step_edges = self.keyframes.node[tail], self.keyframes.step_edge[tail]
        _, found, given = np.intersect1d(nodes.id[own], ids, assume_unique=True, return_indices=True)
        in_segment = nodes.segment[own[found]] == nodes.segment[self.last]
        found, T_odom = found[in_segment], T_odom[given[in_segment]]
        if not len(found):
            return
        recent, follows = own[found], np.diff(found) == 1
        edges.T_a_b[step_edges[found[1:][follows]]] = (lie.inverse(T_odom[:-1]) @ T_odom[1:])[follows]
        # The step into the oldest is no longer refined, so that one stays where it is in the map.
        T = nodes.T[recent] @ lie.inverse(nodes.T_odom[recent]) @ T_odom
        nodes.T[recent] = fit_frames(nodes.T[recent[:1]], T[:1], level=True) @ T
        nodes.T_odom[recent] = T_odom

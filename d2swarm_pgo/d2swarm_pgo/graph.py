"""One drone's part of the swarm's pose graph: its keyframes, its edges, and copies of the other ends of those."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_pgo.geometry import carried
from d2swarm_pgo.table import Table

UNPLACED = 0  # the map id of a copy that no accepted edge has reached yet
RIGID = 1e10  # the weight of a pin that does not give


class PoseGraph:
    """A segment is a chain of keyframes with unbroken odometry. It starts a map of its own, with the segment's id."""

    def __init__(self) -> None:
        self.nodes = Table(
            drone=0,
            id=0,
            segment=0,
            map_id=UNPLACED,
            T=np.eye(4),  # T_map_imu, the estimate
            T_odom=np.eye(4),
            drift=np.zeros((6, 6)),  # covariance of xi in Exp(xi) · T_odom, summed along the segment
            stiffness=np.zeros(2),  # the Hessian's mean diagonal, for rotation and position
            T_pin=np.eye(4),
            pin_weight=np.zeros(6),
            first_edge=0,  # no earlier edge touches this node or a later one
        )
        # `cauchy` is the χ² at which an edge has lost half of its weight; 0 for one that is trusted.
        self.edges = Table(a=0, b=0, T_a_b=np.eye(4), information=np.eye(6), cauchy=0.0)
        self.index: dict[tuple[int, int], int] = {}  # by drone and keyframe id

    def add_nodes(self, drone: int, ids: Array, **columns: Array | float) -> Array:
        nodes = self.nodes.append(len(ids), drone=drone, id=ids, first_edge=len(self.edges), **columns)
        self.index.update(((drone, id_), node) for id_, node in zip(ids.tolist(), nodes.tolist(), strict=True))
        return nodes

    def add_edges(self, a: Array, b: Array, T_a_b: Array, information: Array, cauchy: float = 0.0) -> None:
        diagonal = np.diagonal(information, axis1=1, axis2=2).reshape(-1, 2, 3).mean(2)
        np.add.at(self.nodes.stiffness, b, diagonal)
        diagonal[:, 0] += 2 / 3 * diagonal[:, 1] * np.square(T_a_b[:, :3, 3]).sum(1)
        np.add.at(self.nodes.stiffness, a, diagonal)
        self.edges.append(len(a), a=a, b=b, T_a_b=T_a_b, information=information, cauchy=cauchy)

    def start_segment(self, drone: int, id_: int, segment: int, T_odom: Array, T_map: Array) -> int:
        """The first keyframe holds the new map in place, until that map joins another."""
        (node,) = self.add_nodes(drone, np.array([id_]), segment=segment, map_id=segment, T=T_map, T_odom=T_odom)
        self.nodes.T_pin[node], self.nodes.pin_weight[node, 2:] = T_map, RIGID
        return int(node)

    def extend_segment(self, last: int, id_: int, T_odom: Array, step_covariance: Array) -> int:
        """Add a keyframe, and the odometry edge to it from the node `last`."""
        nodes = self.nodes
        step = lie.inverse(nodes.T_odom[last]) @ T_odom
        added = self.add_nodes(
            int(nodes.drone[last]),
            np.array([id_]),
            segment=nodes.segment[last],
            map_id=nodes.map_id[last],
            T=nodes.T[last] @ step,
            T_odom=T_odom,
            drift=nodes.drift[last] + carried(T_odom, step_covariance),
        )
        self.add_edges(np.array([last]), added, step[None], np.linalg.inv(step_covariance)[None])
        return int(added[0])

    def T_map_odom(self, node: int) -> Array:
        """The first two factors of Eq. 22."""
        return self.nodes.T[node] @ lie.inverse(self.nodes.T_odom[node])

    def move_map(self, old_id: int, new_id: int, T_new_old: Array) -> Array:
        """Take every node of one map into another, and return those nodes."""
        moved = np.flatnonzero(self.nodes.map_id == old_id)
        self.nodes.T[moved] = T_new_old @ self.nodes.T[moved]
        self.nodes.map_id[moved], self.nodes.pin_weight[moved] = new_id, 0.0
        return moved

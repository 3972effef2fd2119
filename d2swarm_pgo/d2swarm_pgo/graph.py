"""One drone's part of the swarm's pose graph: its keyframes, its edges, and copies of the other ends of those."""

from typing import Any

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_pgo.geometry import axis_variances, carried
from d2swarm_pgo.table import Table

UNPLACED = 0  # the map id of a copy that is not yet placed
ODOMETRY = 0  # in place of a cluster's number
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
            correction=np.eye(4),  # T_map_odom, as the coarse graph has it here
            drift=np.zeros((6, 6)),  # covariance of xi in Exp(xi) · T_odom, summed along the segment
            stiffness=np.zeros(2),  # the Hessian's mean diagonal, for rotation and position
            tie_variances=np.full(2, np.inf),  # of the best loop edge here, whichever drone holds it
            join_variance=np.inf,  # of position, by the best of those that lead to another segment
            T_pin=np.eye(4),
            pin_weight=np.zeros(6),
            starts_segment=False,
            may_contract=False,  # its place was found sure enough, when its neighbours were still there to show that
            step_edge=-1,  # the odometry into it
            first_edge=0,  # no earlier edge touches this node or a later one
        )
        self.edges = Table(
            a=0,
            b=0,
            T_a_b=np.eye(4),
            information=np.eye(6),
            variances=np.zeros(2),  # the mean ones of rotation and position
            cauchy=0.0,  # the χ² at which it has lost half of its weight; 0 for one that is trusted
            cluster=ODOMETRY,
            used=True,
        )
        self.index: dict[tuple[int, int], int] = {}  # by drone and keyframe id
        self.revision = 0  # counts the changes of structure

    def add_nodes(self, drone: int, ids: Array, **columns: Any) -> Array:
        nodes = self.nodes.append(len(ids), drone=drone, id=ids, first_edge=len(self.edges), **columns)
        self.index.update(((drone, id_), node) for id_, node in zip(ids.tolist(), nodes.tolist(), strict=True))
        self.revision += len(ids)
        return nodes

    def add_edges(self, a: Array, b: Array, T_a_b: Array, information: Array, **columns: Any) -> None:
        diagonal = axis_variances(information)
        np.add.at(self.nodes.stiffness, b, diagonal)
        diagonal[:, 0] += 2 / 3 * diagonal[:, 1] * np.square(T_a_b[:, :3, 3]).sum(1)
        np.add.at(self.nodes.stiffness, a, diagonal)
        variances = axis_variances(np.linalg.inv(information))
        self.edges.append(len(a), a=a, b=b, T_a_b=T_a_b, information=information, variances=variances, **columns)
        self.revision += 1

    def use(self, used: Array) -> None:
        self.revision += not np.array_equal(used, self.edges.used)
        self.edges.used[:] = used

    def start_segment(self, drone: int, id_: int, segment: int, T_odom: Array, is_level: bool = True) -> int:
        """The first keyframe holds the new map in place, until that map joins another."""
        poses = {"T": T_odom, "T_odom": T_odom, "T_pin": T_odom}
        (node,) = self.add_nodes(drone, np.array([id_]), segment=segment, map_id=segment, starts_segment=True, **poses)
        self.nodes.pin_weight[node, 2 * is_level :] = RIGID
        return int(node)

    def extend_segment(self, last: int, id_: int, T_odom: Array, step_covariance: Array, drifts: bool = True) -> int:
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
            correction=nodes.correction[last],
            drift=nodes.drift[last] + drifts * carried(T_odom, step_covariance),
            step_edge=len(self.edges),
        )
        self.add_edges(np.array([last]), added, step[None], np.linalg.inv(step_covariance)[None])
        return int(added[0])

    def first_nodes(self) -> list[int]:
        return np.flatnonzero(self.nodes.starts_segment).tolist()

    def T_map_odom(self, node: int) -> Array:
        """The first two factors of Eq. 22."""
        return self.nodes.T[node] @ lie.inverse(self.nodes.T_odom[node])

    def keep(self, kept_nodes: Array, kept_edges: Array) -> Array:
        """Drop all other nodes and edges. Returns the new number of each node that is kept."""
        nodes, edges = self.nodes, self.edges
        numbers, edge_numbers = np.cumsum(kept_nodes) - 1, np.cumsum(kept_edges) - 1
        nodes.keep(kept_nodes)
        edges.keep(kept_edges)
        edges.a[:], edges.b[:] = numbers[edges.a], numbers[edges.b]
        nodes.step_edge[:] = np.where(nodes.step_edge < 0, -1, edge_numbers[nodes.step_edge].clip(0))
        nodes.first_edge[:] = len(edges)
        np.minimum.at(nodes.first_edge, np.maximum(edges.a, edges.b), np.arange(len(edges)))
        nodes.first_edge[:] = np.minimum.accumulate(nodes.first_edge[::-1])[::-1]
        self.index = {key: node for node, key in enumerate(zip(nodes.drone.tolist(), nodes.id.tolist(), strict=True))}
        self.revision += 1
        return numbers

"""One drone's graph and its links: answers teammates that want keyframes, and makes copies of those that they offer."""

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.messages.graph import GraphUpdate
from d2swarm_pgo.geometry import unpacked
from d2swarm_pgo.graph import PoseGraph
from d2swarm_pgo.link import ROTATIONS, Link
from d2swarm_pgo.solver import Priors, pins
from d2swarm_pgo.tuning import Tuning


class Sharing:
    """A subclass decides which edges to believe, and places the copies."""

    def __init__(self, drone: int, tuning: Tuning, stage: int) -> None:
        self.drone, self.tuning, self.stage = drone, tuning, stage
        self.boot = 1  # set it, before the first message, to tell this life of the graph from earlier ones
        self.graph = PoseGraph()
        self.links: dict[int, Link] = {}

    def link(self, teammate: int) -> Link:
        if teammate not in self.links:
            self.links[teammate] = Link(self.graph, self.tuning, self.drone, teammate, self.stage)
        return self.links[teammate]

    def node(self, drone: int, keyframe_id: int) -> int | None:
        return self.graph.index.get((drone, keyframe_id))

    def priors(self, first: int) -> list[Priors]:
        """The terms of Eq. 25 that are not edges, for the nodes from `first` on."""
        width = 9 if self.stage == ROTATIONS else 6
        return [pins(self.graph, first, width), *(link.priors(first) for link in self.links.values())]

    def answer(self, link: Link) -> None:
        """Offer the keyframes that the teammate has asked for, as far as they have come."""
        nodes = {id_: node for id_ in sorted(link.asked) if (node := self.node(self.drone, id_)) is not None}
        variances = {node: link.asked.pop(id_) for id_, node in nodes.items()}
        if new := [node for node in variances if not link.shares(node)]:
            wanted = np.array([variances[node] for node in new], float)
            link.offer(np.array(new), wanted, self.penalty_shares(wanted))

    def penalty_shares(self, variances: Array) -> Array:
        """The highest penalty for each edge, as a share of its information."""
        return np.ones((len(variances), 1))

    def copies(self, update: GraphUpdate) -> Array:
        """The nodes of the offered keyframes, made where they are new."""
        keys = [(update.sender, id_) for id_ in update.offer_ids.tolist()]
        new = np.array([key not in self.graph.index for key in keys])
        self.graph.add_nodes(
            update.sender,
            update.offer_ids[new],
            segment=update.offer_segments[new],
            T=update.offer_T_map_imu[new],
            T_odom=update.offer_T_odom_imu[new],
            drift=unpacked(update.offer_drifts[new]),
        )
        return np.array([self.graph.index[key] for key in keys])

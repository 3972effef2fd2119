"""A robot's share of a graph without wrong edges. Its maps merge at the first edge, into the lowest id, for good."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.graph import GraphUpdate
from d2swarm_pgo.geometry import fit_frames
from d2swarm_pgo.graph import UNPLACED
from d2swarm_pgo.link import Link, Merge
from d2swarm_pgo.sharing import Sharing


class TrustingGraph(Sharing):
    def start_stage(self, stage: int) -> None:
        self.stage = stage
        self.links.clear()
        for drone, keyframe_id in self.graph.index:
            if drone != self.drone:
                self.link(drone).want(keyframe_id)

    def connect(self, a: Array, b: Array, T_a_b: Array, information: Array) -> None:
        """Add edges from own poses: place the copies that they reach, and merge the maps that they join."""
        nodes = self.graph.nodes
        new = nodes.map_id[b] == UNPLACED
        nodes.T[b[new]], nodes.map_id[b[new]] = nodes.T[a[new]] @ T_a_b[new], nodes.map_id[a[new]]
        while len(apart := np.flatnonzero(nodes.map_id[a] != nodes.map_id[b])):
            map_a, map_b = int(nodes.map_id[a[apart[0]]]), int(nodes.map_id[b[apart[0]]])
            joining = (nodes.map_id[a] == map_a) & (nodes.map_id[b] == map_b)
            T_map_a_map_b = fit_frames(nodes.T[a[joining]] @ T_a_b[joining], nodes.T[b[joining]], level=False)
            if map_a < map_b:
                self._merge(map_b, map_a, T_map_a_map_b)
            else:
                self._merge(map_a, map_b, lie.inverse(T_map_a_map_b))
        self.graph.add_edges(a, b, T_a_b, information)

    def receive(self, update: GraphUpdate) -> None:
        link = self.link(update.sender)
        if not link.take(update, self.boot):
            return
        for (old_id, new_id), T_new_old in zip(update.merge_map_ids.tolist(), update.merge_T_new_old, strict=True):
            if new_id < old_id:
                self._merge(old_id, new_id, T_new_old)
        self.answer(link)
        if len(update.offer_ids):
            link.hold(self.copies(update), update, taken_up=True)
        if len(update.offer_ids) or len(update.merge_map_ids):
            self._reconcile()

    def _reconcile(self) -> None:
        """Where a copy and its original lie in different maps, join the teammate's if it is lower, else invite it."""
        while True:
            alignments = {link: self._alignments(link) for link in self.links.values()}
            lower = [merge for merges in alignments.values() for merge in merges if merge[0] < merge[1]]
            if not lower:
                break
            theirs, mine, T_mine_theirs = min(lower, key=lambda merge: merge[0])
            self._merge(mine, theirs, lie.inverse(T_mine_theirs))
        for link, merges in alignments.items():
            link.merges = merges

    def _alignments(self, link: Link) -> list[Merge]:
        """For copies that lie in another map than their originals: the teammate's map, ours, and T_ours_theirs."""
        rows, nodes = link.rows, self.graph.nodes
        ours = nodes.map_id[rows.node]
        rows.paused[:] = apart = ours != rows.map_id
        merges = []
        for their_id, our_id in sorted(set(zip(rows.map_id[apart].tolist(), ours[apart].tolist(), strict=True))):
            chosen = (rows.map_id == their_id) & (ours == our_id)
            merges.append((their_id, our_id, fit_frames(nodes.T[rows.node[chosen]], rows.T_base[chosen], level=False)))
        return merges

    def _merge(self, old_id: int, new_id: int, T_new_old: Array) -> None:
        nodes = self.graph.nodes
        moved = np.flatnonzero(nodes.map_id == old_id)
        nodes.T[moved], nodes.map_id[moved], nodes.pin_weight[moved] = T_new_old @ nodes.T[moved], new_id, 0.0
        for link in self.links.values() if len(moved) else ():
            link.offer(np.intersect1d(link.rows.node[link.rows.key > 0], moved))

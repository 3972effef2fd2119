"""Ties one drone's graph to the swarm's: admits loop edges, shares keyframes, and merges maps into the lowest id."""

from typing import NamedTuple

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.map_parts import FIRST_SAVED_DRONE
from d2swarm_core.messages.graph import GraphUpdate, LoopEdge
from d2swarm_pgo.geometry import fit_frames, unpacked
from d2swarm_pgo.graph import UNPLACED, PoseGraph
from d2swarm_pgo.link import Link
from d2swarm_pgo.pcm import ConsistentSet, Loop
from d2swarm_pgo.tuning import Tuning

_QUORUM_IN_ONE_MAP = 2
_MOST_WAITING = 100_000  # keyframes that edges name and that have not come; beyond it the oldest are forgotten

_Key = tuple[int, int]  # a drone and a keyframe id


class News(NamedTuple):
    """What changed since it was last taken."""

    loops: list[Loop]
    merges: list[tuple[int, int]]  # the old map's id and the new one's
    with_new_duals: list[int]  # nodes with a new dual from a teammate


class SwarmGraph:
    def __init__(self, drone: int, tuning: Tuning, stage: int) -> None:
        self._drone, self._tuning, self.stage = drone, tuning, stage
        self.boot = 1  # set it, before the first message, to tell this life of the graph from earlier ones
        self.graph = PoseGraph()
        self.links: dict[int, Link] = {}
        self._news = News([], [], [])
        self._consistent_sets: dict[tuple[int, int], ConsistentSet] = {}
        self._waiting: dict[_Key, list[LoopEdge]] = {}
        self._dead_boots: set[tuple[int, int]] = set()

    def take_news(self) -> News:
        news, self._news = self._news, News([], [], [])
        return news

    def start_stage(self, stage: int) -> None:
        self.stage, teammates = stage, list(self.links)
        self.links.clear()
        for drone, keyframe_id in [*self.graph.index, *self._waiting]:
            if drone in teammates:
                self.link(drone).want(keyframe_id)

    # Loop edges.

    def keyframes_came(self, drone: int, ids: list[int]) -> None:
        """Serve the edges and the teammates that waited for these keyframes."""
        self.add_loops([edge for id_ in ids for edge in self._waiting.pop((drone, id_), ())])
        for link in self.links.values() if drone == self._drone else ():
            if link.asked:
                self._answer(link)

    def add_loops(self, edges: list[LoopEdge]) -> None:
        nodes, heard = self.graph.nodes, {}
        for loop in filter(None, map(self._as_loop, edges)):
            if (nodes.segment[loop.a], nodes.id[loop.a]) > (nodes.segment[loop.b], nodes.id[loop.b]):
                loop = loop.reversed()
            segments = int(nodes.segment[loop.a]), int(nodes.segment[loop.b])
            if segments not in self._consistent_sets:
                self._consistent_sets[segments] = ConsistentSet(
                    self.graph, self._tuning.pcm_window, self._tuning.pcm_chi2
                )
            self._consistent_sets[segments].add(loop)
            heard[segments] = loop
        for segments, loop in heard.items():
            self._accept(self._consistent_sets[segments].newly_accepted(self._quorum(loop)))

    def _as_loop(self, edge: LoopEdge) -> Loop | None:
        """The edge between nodes; or None, while it waits for a keyframe."""
        ends = (edge.drone_a, edge.keyframe_a), (edge.drone_b, edge.keyframe_b)
        missing = [end for end in ends if end not in self.graph.index]
        if not missing:
            return Loop(self.graph.index[ends[0]], self.graph.index[ends[1]], edge.T_a_b, edge.covariance)
        self._waiting.setdefault(missing[0], []).append(edge)
        if len(self._waiting) > _MOST_WAITING:
            del self._waiting[next(iter(self._waiting))]
        for drone, keyframe_id in missing:
            if drone != self._drone and drone < FIRST_SAVED_DRONE:
                self.link(drone).want(keyframe_id)
        return None

    def _quorum(self, loop: Loop) -> int:
        if self._map_of(loop.a) == self._map_of(loop.b):
            return min(_QUORUM_IN_ONE_MAP, self._tuning.edges_to_merge)
        return self._tuning.edges_to_merge

    def _map_of(self, node: int) -> int:
        """For a copy, the map that its owner last had it in."""
        nodes = self.graph.nodes
        link = self.links.get(int(nodes.drone[node]))
        return link.offered_map(node) if link and link.shares(node) else int(nodes.map_id[node])

    def _accept(self, loops: list[Loop]) -> None:
        if loops:
            a, b, T_a_b, covariances = map(np.array, zip(*loops, strict=True))
            self.connect(a, b, T_a_b, np.linalg.inv(covariances), self._tuning.cauchy_chi2)
            self._news.loops.extend(loops)

    def connect(self, a: Array, b: Array, T_a_b: Array, information: Array, cauchy: float = 0.0) -> None:
        """Add edges that are believed: place the copies that they reach, and merge the maps that they join."""
        nodes, level = self.graph.nodes, self._tuning.tilt_weight > 0
        for near, far, T_near_far in ((a, b, T_a_b), (b, a, lie.inverse(T_a_b))):
            new = nodes.map_id[far] == UNPLACED
            if new.any():
                self._place(far[new], nodes.map_id[near[new]], nodes.T[near[new]] @ T_near_far[new])
        while len(apart := np.flatnonzero(nodes.map_id[a] != nodes.map_id[b])):
            map_a, map_b = int(nodes.map_id[a[apart[0]]]), int(nodes.map_id[b[apart[0]]])
            joining = (nodes.map_id[a] == map_a) & (nodes.map_id[b] == map_b)
            T_map_a_map_b = fit_frames(nodes.T[a[joining]] @ T_a_b[joining], nodes.T[b[joining]], level)
            if map_a < map_b:
                self._merge(map_b, map_a, T_map_a_map_b)
            else:
                self._merge(map_a, map_b, lie.inverse(T_map_a_map_b))
        self.graph.add_edges(a, b, T_a_b, information, cauchy)
        self._reconcile()

    def _place(self, copies: Array, map_ids: Array, T: Array) -> None:
        nodes = self.graph.nodes
        if self._tuning.freedoms == 4:  # roll and pitch will never move, so they must be the owner's
            turns = T[:, :3, :3] @ np.swapaxes(nodes.T_odom[copies, :3, :3], 1, 2)
            yaws = np.array([lie.yaw_rotation(lie.nearest_yaw(turn)) for turn in turns])
            T[:, :3, :3] = yaws @ nodes.T_odom[copies, :3, :3]
        nodes.T[copies], nodes.map_id[copies] = T, map_ids

    # Teammates.

    def receive(self, update: GraphUpdate) -> None:
        if (update.sender, update.boot) in self._dead_boots:
            return
        if self.link(update.sender).teammate_boot not in (0, update.boot):
            self._forget(update.sender)
        link = self.link(update.sender)
        if not link.accepts(update, self.boot):
            return
        self._news.with_new_duals.extend(link.take_duals(update).tolist())
        for (old_id, new_id), T_new_old in zip(update.merge_map_ids.tolist(), update.merge_T_new_old, strict=True):
            if UNPLACED not in (old_id, new_id) and new_id < old_id:
                self._merge(old_id, new_id, T_new_old)
        if len(update.wanted_ids):
            link.asked.update(update.wanted_ids.tolist())
            self._answer(link)
        if len(update.offer_ids):
            link.hold(self._copies(update), update)
            self.keyframes_came(update.sender, update.offer_ids.tolist())
        if len(update.offer_ids) or len(update.merge_map_ids):
            self._reconcile()

    def link(self, teammate: int) -> Link:
        if teammate not in self.links:
            self.links[teammate] = Link(self.graph, self._tuning, self._drone, teammate, self.stage)
        return self.links[teammate]

    def _answer(self, link: Link) -> None:
        known = sorted(id_ for id_ in link.asked if (self._drone, id_) in self.graph.index)
        link.asked.difference_update(known)
        nodes = [self.graph.index[self._drone, id_] for id_ in known]
        link.offer(np.array([node for node in nodes if not link.shares(node)], np.int64))

    def _copies(self, update: GraphUpdate) -> Array:
        """The nodes of the offered keyframes, made where they are new."""
        keys = [(update.sender, id_) for id_ in update.offer_ids.tolist()]
        new = np.array([key not in self.graph.index for key in keys])
        drifts = unpacked(update.offer_drifts[new])
        T_odom, segments = update.offer_T_odom_imu[new], update.offer_segments[new]
        self.graph.add_nodes(
            update.sender, update.offer_ids[new], segment=segments, T=T_odom, T_odom=T_odom, drift=drifts
        )
        return np.array([self.graph.index[key] for key in keys])

    def _forget(self, teammate: int) -> None:
        """A teammate has lost its graph. Pins on the poses that were shared keep the shape that it gave ours."""
        link, nodes = self.links.pop(teammate), self.graph.nodes
        self._dead_boots.add((teammate, link.teammate_boot))
        priors = link.priors(0)
        nodes.T_pin[priors.nodes] = nodes.T[priors.nodes]
        nodes.pin_weight[priors.nodes] += priors.weight
        for drone, keyframe_id in self._waiting:
            if drone == teammate:
                self.link(drone).want(keyframe_id)

    # Merging.

    def _reconcile(self) -> None:
        """Where a copy and its original lie in different maps, join the teammate's if it is lower, else invite it."""
        level = self._tuning.tilt_weight > 0
        while True:
            alignments = {link: link.alignments(level) for link in self.links.values()}
            lower = [merge for merges in alignments.values() for merge in merges if merge[0] < merge[1]]
            if not lower:
                break
            theirs, mine, T_mine_theirs = min(lower, key=lambda merge: merge[0])
            self._merge(mine, theirs, lie.inverse(T_mine_theirs))
        for link, merges in alignments.items():
            link.merges = merges

    def _merge(self, old_id: int, new_id: int, T_new_old: Array) -> None:
        moved = self.graph.move_map(old_id, new_id, T_new_old)
        if len(moved):
            self._news.merges.append((old_id, new_id))
            for link in self.links.values():
                link.offer(np.intersect1d(link.rows.node[link.rows.key > 0], moved))

"""Keeps a drone's graph in step with the swarm's coarse graph, and says what that changes."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.component import Output
from d2swarm_core.messages.status import Level
from d2swarm_pgo import coarse
from d2swarm_pgo.flight import founder
from d2swarm_pgo.gossip import Gossip
from d2swarm_pgo.pacing import Budget
from d2swarm_pgo.swarm_graph import SwarmGraph

_SLOTS_IN_SWARM, _FEWEST_SLOTS, _FURTHER_SLOTS_IN_SWARM = 200, 4, 1200
_PERIOD_NS, _PERIOD_NS_PER_NEIGHBOUR = NS_PER_S // 5, NS_PER_S // 40  # between broadcasts, and between solves
_WORK_PER_S, _SAVED_WORK = 40_000, 1_500_000
_QUIET_NS = 4 * NS_PER_S  # without a new cluster. A drone at rest then solves whatever it costs

Notice = tuple[str, str, Level]  # an event's kind, text and level


class Decisions:
    def __init__(self, swarm: SwarmGraph) -> None:
        self._swarm, self.gossip = swarm, Gossip(swarm.drone)
        self._budget = Budget(_WORK_PER_S, _SAVED_WORK)
        self._shared_ns = self._solved_ns = self._changed_ns = self._revision = self._solved_revision = 0
        self._representatives, self._decided = coarse.NO_EDGE, coarse.NO_COARSE_MAP

    def share(self, now_ns: int, neighbour_count: int) -> list[Output]:
        if abs(now_ns - self._shared_ns) < _period_ns(neighbour_count):
            return []
        self._shared_ns, drones = now_ns, 1 + neighbour_count
        slot_counts = max(_SLOTS_IN_SWARM // drones, _FEWEST_SLOTS), _FURTHER_SLOTS_IN_SWARM // drones
        changes = self._swarm.clusters.share(*slot_counts)
        self._swarm.is_disturbed |= bool(changes)
        return self.gossip.write(changes) if changes else []

    @property
    def is_behind(self) -> bool:
        return self.gossip.revision != self._solved_revision

    def is_due(self, now_ns: int, neighbour_count: int, is_resting: bool) -> bool:
        self._budget.earn(now_ns)
        if self.gossip.revision != self._revision:
            self._revision, self._changed_ns = self.gossip.revision, now_ns
        is_idle = is_resting and abs(now_ns - self._changed_ns) >= _QUIET_NS
        can_afford = self._budget.is_open or is_idle or not self._swarm.tuning.is_paced
        return self.is_behind and can_afford and abs(now_ns - self._solved_ns) >= _period_ns(neighbour_count)

    def decide(self, now_ns: int) -> list[Notice]:
        swarm, before = self._swarm, self._swarm.coarse
        self._solved_ns, self._solved_revision = now_ns, self.gossip.revision
        after = self._solve(self.gossip.edges())
        if after is None or not np.isfinite(after.T_map_odom).all():
            return []
        swarm.clusters.decide(self.gossip.own(after.accepted))
        swarm.follow(after)
        notices = self._taken_back(before, after), _slips(before, after), self._merges(before.map_ids, after.map_ids)
        return list(itertools.chain(*notices))

    def _solve(self, edges: coarse.CoarseEdges) -> coarse.CoarseMap | None:
        """Only numbers that a teammate has damaged can make it fail. The earlier decisions then stand."""
        representatives, tuning = edges.chosen(edges.size > 0), self._swarm.tuning
        if not len(representatives.size):
            return coarse.NO_COARSE_MAP
        with contextlib.suppress(ValueError, RuntimeError), np.errstate(all="ignore"):
            if not all(map(np.array_equal, representatives, self._representatives)):
                self._decided, self._representatives = coarse.decide(representatives, tuning), representatives
                self._budget.spend(self._decided.work)
            solved = coarse.refined(self._decided, edges, tuning)
            self._budget.spend(solved.work)
            return solved
        return None

    def _taken_back(self, before: coarse.CoarseMap, after: coarse.CoarseMap) -> Iterator[Notice]:
        edges = self._representatives
        is_rejected = np.isin(edges.cluster, np.setdiff1d(before.accepted, after.accepted))
        for row in np.flatnonzero(is_rejected & (edges.size >= self._swarm.tuning.edges_to_merge)):
            between = " and ".join(dict.fromkeys(map(map_name, edges.segments[row].tolist())))
            text = f"{edges.size[row]} loop edges of {between} are taken back: others contradict them."
            yield "loop", text, Level.WARNING

    def _merges(self, before: dict[int, int], after: dict[int, int]) -> Iterator[Notice]:
        """All merges that are undone, and those that are made among the segments in this drone's graph."""
        changes = {id_: (before.get(id_, id_), after.get(id_, id_)) for id_ in before | after}
        known = set(np.unique(self._swarm.graph.nodes.segment).tolist())
        for old, new in sorted({(old, new) for old, new in changes.values() if after.get(old, old) != new}):
            text = f"The merge of {map_name(new)} with {map_name(old)} is undone: later loop edges contradict it."
            yield "merge", text, Level.WARNING
        for old, new in sorted({changes[id_] for id_ in known & set(changes)}):
            if new < old and after.get(old, old) == new:
                yield "merge", f"Merged {map_name(old)} into {map_name(new)}.", Level.INFO


def _slips(before: coarse.CoarseMap, after: coarse.CoarseMap) -> Iterator[Notice]:
    for segment in np.setdiff1d(after.segment[after.slipped], before.segment[before.slipped]).tolist():
        text = f"The odometry of uav{founder(segment)} has slipped. The map follows the loop edges instead."
        yield "loop", text, Level.WARNING


def map_name(map_id: int) -> str:
    return "the loaded map" if map_id < 0 else f"the map of uav{founder(map_id)}"


def _period_ns(neighbour_count: int) -> int:
    return max(_PERIOD_NS, _PERIOD_NS_PER_NEIGHBOUR * neighbour_count)

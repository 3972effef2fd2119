"""When to run a round, and on how much of the graph, so that the cost per keyframe does not grow with the map."""

import sys
from typing import NamedTuple

from d2swarm_core.arrays import NS_PER_S

_PERIOD_NS = 240_000_000  # or nearly the interval between keyframes, if that is longer
_RESTING_PERIOD_NS = 40_000_000
_RESTING_AFTER_NS = NS_PER_S  # past the next keyframe's time; the estimator then leaves time to spare
_WINDOW = 80  # nodes
_WORK_PER_S = 150_000  # for rounds on the whole graph, in entries of the factor
_MOST_WORK = 2_000_000  # of one round; beyond it, the oldest nodes stay fixed for good
_WORK_PER_NODE = 100  # of a round, besides the factor
_RESTING_GAIN = 5
_LONGEST_INTERVAL_NS = 3 * NS_PER_S  # between keyframes


class Round(NamedTuple):
    first: int  # earlier nodes stay where they are
    end: int
    whole: bool  # it moves every node that will ever move again


class Budget:
    """It counts work, not time, so that a replay gives the same result on every machine."""

    def __init__(self, work_per_s: float, most_debt: float = 0.0) -> None:
        self._work_per_s, self._most_debt, self._debt, self._now_ns = work_per_s, most_debt, 0.0, 0

    @property
    def is_open(self) -> bool:
        return self._debt <= self._most_debt

    def earn(self, now_ns: int, gain: float = 1.0) -> None:
        self._debt = max(self._debt - gain * self._work_per_s * abs(now_ns - self._now_ns) / NS_PER_S, 0.0)
        self._now_ns = now_ns

    def spend(self, work: float) -> None:
        self._debt += work


class Pacer:
    def __init__(self, is_paced: bool) -> None:
        self._is_paced, self._budget, self._span = is_paced, Budget(_WORK_PER_S), sys.maxsize
        self._last_round_ns = self._keyframe_ns = self._interval_ns = 0
        self._newest_unsettled = self._whole_unsettled = False

    def disturb(self) -> None:
        self._newest_unsettled = self._whole_unsettled = True

    def saw_keyframe(self, now_ns: int) -> None:
        interval_ns, self._keyframe_ns = min(abs(now_ns - self._keyframe_ns), _LONGEST_INTERVAL_NS), now_ns
        self._interval_ns += (interval_ns - self._interval_ns) // 8

    def next_round(self, now_ns: int, node_count: int) -> Round | None:
        resting = self.is_resting(now_ns)
        self._budget.earn(now_ns, _RESTING_GAIN if resting else 1)
        period_ns = _RESTING_PERIOD_NS if resting else max(_PERIOD_NS, self._interval_ns * 3 // 4)
        if abs(now_ns - self._last_round_ns) < period_ns:
            return None
        if self._whole_unsettled and (self._budget.is_open or not self._is_paced):
            return self.whole_round(node_count)
        if self._newest_unsettled and not resting:
            return Round(max(node_count - _WINDOW, 0), node_count, whole=node_count <= _WINDOW)
        return None

    def whole_round(self, node_count: int) -> Round:
        return Round(max(node_count - self._span, 0), node_count, whole=True)

    def round_done(self, now_ns: int, done: Round, is_settled: bool, work: float) -> None:
        self._last_round_ns, self._newest_unsettled = now_ns, not is_settled
        if done.whole:
            self._budget.spend(work + _WORK_PER_NODE * (done.end - done.first))
            self._whole_unsettled = not is_settled
            if work > _MOST_WORK and self._is_paced:
                self._span = max((done.end - done.first) * 3 // 4, _WINDOW)

    def is_resting(self, now_ns: int) -> bool:
        return not self._is_paced or now_ns - self._keyframe_ns > self._interval_ns * 3 // 2 + _RESTING_AFTER_NS

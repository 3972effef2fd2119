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
_RESTING_GAIN = 5
_LONGEST_INTERVAL_NS = 2 * NS_PER_S  # between keyframes


class Round(NamedTuple):
    first: int  # earlier nodes stay where they are
    end: int
    whole: bool  # it moves every node that will ever move again


class Budget:
    """It counts work, not time, so that a replay gives the same result on every machine."""

    def __init__(self, work_per_s: float, most_debt: float = 0.0) -> None:
        self._work_per_s, self._most_debt, self._debt = work_per_s, most_debt, 0.0

    @property
    def is_open(self) -> bool:
        return self._debt <= self._most_debt

    def earn(self, seconds: float) -> None:
        self._debt = max(self._debt - self._work_per_s * seconds, 0.0)

    def spend(self, work: float) -> None:
        self._debt += work


class Pacer:
    def __init__(self, is_paced: bool) -> None:
        self._is_paced, self._budget, self._span = is_paced, Budget(_WORK_PER_S), sys.maxsize
        self._last_round_ns = self._keyframe_ns = self._interval_ns = self._now_ns = 0
        self._newest_unsettled = self._whole_unsettled = False

    def disturb(self) -> None:
        self._newest_unsettled = self._whole_unsettled = True

    def saw_keyframe(self, now_ns: int) -> None:
        interval_ns, self._keyframe_ns = min(abs(now_ns - self._keyframe_ns), _LONGEST_INTERVAL_NS), now_ns
        self._interval_ns += (interval_ns - self._interval_ns) // 8

    def advance(self, now_ns: int) -> float:
        """Returns the seconds' worth of work that budgets have earned."""
        self._now_ns, elapsed_ns = now_ns, abs(now_ns - self._now_ns)
        seconds = (_RESTING_GAIN if self._is_resting else 1) * elapsed_ns / NS_PER_S
        self._budget.earn(seconds)
        return seconds

    def next_round(self, node_count: int) -> Round | None:
        now_ns, resting = self._now_ns, self._is_resting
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

    def round_done(self, done: Round, is_settled: bool, work: float) -> None:
        self._last_round_ns, self._newest_unsettled = self._now_ns, not is_settled
        if done.whole:
            self._budget.spend(work)
            self._whole_unsettled = not is_settled
            if work > _MOST_WORK and self._is_paced:
                self._span = max((done.end - done.first) * 3 // 4, _WINDOW)

    @property
    def _is_resting(self) -> bool:
        return not self._is_paced or self._now_ns - self._keyframe_ns > self._interval_ns + _RESTING_AFTER_NS

"""When to run a round, and on how much of the graph, so that the cost per keyframe does not grow with the map."""

import sys
from typing import NamedTuple

from d2swarm_core.arrays import NS_PER_S

_PERIOD_NS = 240_000_000
_RESTING_PERIOD_NS = 40_000_000
_RESTING_AFTER_NS = NS_PER_S  # without a keyframe; the estimator then leaves time to spare
_WINDOW = 80  # nodes
_WORK_PER_S = 150_000  # for rounds on the whole graph, in entries of the factor
_MOST_WORK = 2_000_000  # of one round; beyond it, the oldest nodes stay fixed for good
_RESTING_GAIN = 5
_SETTLED = 5e-4  # metres or radians


class Round(NamedTuple):
    first: int  # earlier nodes stay where they are
    end: int
    whole: bool  # it moves every node that will ever move again


class Pacer:
    """It counts work, not time, so that a replay gives the same result on every machine."""

    def __init__(self) -> None:
        self._last_round_ns = self._keyframe_ns = self._now_ns = 0
        self._debt, self._span = 0.0, sys.maxsize
        self._newest_unsettled = self._whole_unsettled = False

    def disturb(self) -> None:
        self._newest_unsettled = self._whole_unsettled = True

    def saw_keyframe(self, now_ns: int) -> None:
        self._keyframe_ns = now_ns

    def next_round(self, now_ns: int, node_count: int) -> Round | None:
        resting = now_ns - self._keyframe_ns > _RESTING_AFTER_NS
        paid = _WORK_PER_S * (_RESTING_GAIN if resting else 1) * abs(now_ns - self._now_ns) / NS_PER_S
        self._debt, self._now_ns = max(self._debt - paid, 0.0), now_ns
        if abs(now_ns - self._last_round_ns) < (_RESTING_PERIOD_NS if resting else _PERIOD_NS):
            return None
        if self._whole_unsettled and self._debt == 0:
            return self.whole_round(node_count)
        if self._newest_unsettled and not resting:
            return Round(max(node_count - _WINDOW, 0), node_count, whole=node_count <= _WINDOW)
        return None

    def whole_round(self, node_count: int) -> Round:
        return Round(max(node_count - self._span, 0), node_count, whole=True)

    def round_done(self, done: Round, change: float, work: float) -> None:
        self._last_round_ns, self._newest_unsettled = self._now_ns, change > _SETTLED
        if done.whole:
            self._debt, self._whole_unsettled = work, change > _SETTLED
            if work > _MOST_WORK:
                self._span = max((done.end - done.first) * 3 // 4, _WINDOW)

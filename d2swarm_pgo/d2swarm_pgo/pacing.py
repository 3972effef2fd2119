"""When to run a round, and on how much of the graph, so that the cost per keyframe does not grow with the map."""

from d2swarm_core.arrays import NS_PER_S

_PERIOD_NS = 240_000_000
_RESTING_PERIOD_NS = 40_000_000
_RESTING_AFTER_NS = NS_PER_S  # without a keyframe; the estimator then leaves time to spare
_WINDOW = 80  # nodes
_WORK_PER_S = 150_000  # for rounds on the whole graph, in entries of the factor
_RESTING_GAIN = 5
_SETTLED = 5e-4  # metres or radians


class Pacer:
    """It counts work, not time, so that a replay gives the same result on every machine."""

    def __init__(self) -> None:
        self._last_round_ns = self._keyframe_ns = self._now_ns = 0
        self._debt = 0.0
        self._newest_unsettled = self._whole_unsettled = False

    def disturb(self) -> None:
        self._newest_unsettled = self._whole_unsettled = True

    def saw_keyframe(self, now_ns: int) -> None:
        self._keyframe_ns = now_ns

    def next_round(self, now_ns: int, node_count: int) -> int | None:
        """The first node to optimise now; None for no round."""
        resting = now_ns - self._keyframe_ns > _RESTING_AFTER_NS
        paid = _WORK_PER_S * (_RESTING_GAIN if resting else 1) * abs(now_ns - self._now_ns) / NS_PER_S
        self._debt, self._now_ns = max(self._debt - paid, 0.0), now_ns
        if abs(now_ns - self._last_round_ns) < (_RESTING_PERIOD_NS if resting else _PERIOD_NS):
            return None
        if self._whole_unsettled and self._debt == 0:
            return 0
        return max(node_count - _WINDOW, 0) if self._newest_unsettled and not resting else None

    def round_done(self, first: int, unrest: float, work: float) -> None:
        self._last_round_ns, self._newest_unsettled = self._now_ns, unrest > _SETTLED
        if first == 0:
            self._debt, self._whole_unsettled = work, unrest > _SETTLED

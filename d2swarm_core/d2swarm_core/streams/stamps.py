"""Keeps the stamps of one stream rising."""

from collections import deque
from statistics import median
from typing import Any, Generic, TypeVar

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.streams.faults import Faults, seconds

Item = TypeVar("Item")

_GAP_PERIODS = 4.5
_MIN_GAP_NS = 50_000_000  # drivers that stamp on arrival send bursts, with shorter pauses between them
_MAX_STAMP_NS = 2**62
LONGEST_FIRST_STEP_NS = 5 * NS_PER_S  # a first stamp that lies further from the second was never set


def stamp_ns(message: Any) -> int:
    """The stamp in a ROS message's header."""
    return int(message.header.stamp.sec) * NS_PER_S + int(message.header.stamp.nanosec)


class StampGuard(Generic[Item]):
    """Skips repeated and backward stamps, and reports gaps.

    An item after a gap waits for the next one to confirm it: one stamp far in the future would otherwise make
    everything after it look late.
    """

    def __init__(self, name: str, faults: Faults) -> None:
        self._name, self._faults = name, faults
        self._steps: deque[int] = deque(maxlen=15)
        self._last_ns: int | None = None
        self._held: tuple[int, Item] | None = None

    @property
    def period_ns(self) -> int:
        """The usual step between stamps; 0 until one has been seen."""
        return int(median(self._steps)) if self._steps else 0

    def add(self, t_ns: int, item: Item) -> list[tuple[int, Item]]:
        """The items that may pass now."""
        if not 0 <= t_ns < _MAX_STAMP_NS:
            return self._skip("wild stamp", f"the stamp {t_ns} ns is not a time")
        if t_ns == self._last_ns or (self._held and t_ns == self._held[0]):
            return self._skip("repeated stamp", f"the stamp {seconds(t_ns)} is repeated")
        if self._last_ns is not None and t_ns < self._last_ns:
            if len(self._steps) or self._last_ns - t_ns < NS_PER_S:
                return self._skip("backward stamp", f"a stamp goes back by {seconds(self._last_ns - t_ns)}")
            self._skip("wild stamp", f"the first stamp, {seconds(self._last_ns)}, lies after those that follow")
            self._last_ns = None
        passed = self._settle_held(t_ns)
        if self._is_gap(t_ns):
            self._held = (t_ns, item)
            return passed
        return [*passed, self._accept(t_ns, item)]

    def _settle_held(self, next_ns: int) -> list[tuple[int, Item]]:
        held, self._held = self._held, None
        if held is None or self._last_ns is None:
            return []
        if next_ns < held[0]:
            return self._skip("wild stamp", f"one stamp leaps ahead by {seconds(held[0] - self._last_ns)}")
        if self._steps:
            gap = f"{self._name}: nothing came for {seconds(held[0] - self._last_ns)} after {seconds(self._last_ns)}."
            self._faults.note(f"{self._name}: gap", gap)
        return [self._accept(*held)]

    def _is_gap(self, t_ns: int) -> bool:
        step = 0 if self._last_ns is None else t_ns - self._last_ns
        return step > _MIN_GAP_NS and step > (_GAP_PERIODS * self.period_ns or LONGEST_FIRST_STEP_NS)

    def _accept(self, t_ns: int, item: Item) -> tuple[int, Item]:
        if self._last_ns is not None:
            self._steps.append(t_ns - self._last_ns)
        self._last_ns = t_ns
        return t_ns, item

    def _skip(self, kind: str, text: str) -> list[tuple[int, Item]]:
        near = "" if self._last_ns is None else f" near {seconds(self._last_ns)}"
        self._faults.note(f"{self._name}: {kind}", f"{self._name}: {text}; skipped{near}.")
        return []

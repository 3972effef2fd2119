"""Keeps the stamps of one stream rising."""

from collections import deque
from statistics import median
from typing import Any, Generic, TypeVar

from d2swarm_core.arrays import NS_PER_S
from d2swarm_io.streams.faults import Faults, seconds

Item = TypeVar("Item")

_GAP_PERIODS = 4.5
_MIN_GAP_NS = 50_000_000  # drivers that stamp on arrival send bursts, with shorter pauses between them
_CONFIRMATIONS_OF_A_LONG_GAP = 5
_MAX_STAMP_NS = 2**62
LONGEST_FIRST_STEP_NS = 5 * NS_PER_S  # a first stamp that lies further from the second was never set


def stamp_ns(message: Any) -> int:
    """The stamp in a ROS message's header."""
    return int(message.header.stamp.sec) * NS_PER_S + int(message.header.stamp.nanosec)


class StampGuard(Generic[Item]):
    """Skips repeated and backward stamps, and reports gaps.

    An item after a gap waits for the next to confirm it, and after a long gap for several: a stamp far in the future
    would otherwise make everything after it look late.
    """

    def __init__(self, name: str, faults: Faults) -> None:
        self._name, self._faults = name, faults
        self._steps: deque[int] = deque(maxlen=15)
        self._last_ns: int | None = None
        self._held: list[tuple[int, Item]] = []

    @property
    def period_ns(self) -> int:
        """The usual step between stamps; 0 until one has been seen."""
        return int(median(self._steps)) if self._steps else 0

    def takes_at_once(self, t_ns: int) -> bool:
        """Whether the stamp follows so closely that its item, and no other, would pass."""
        return self._last_ns is not None and 0 < t_ns - self._last_ns <= _MIN_GAP_NS and not self._held

    def add(self, t_ns: int, item: Item) -> list[tuple[int, Item]]:
        """The items that may pass now."""
        if self.takes_at_once(t_ns):
            return [self._accept(t_ns, item)]
        if not 0 <= t_ns < _MAX_STAMP_NS:
            return self._skip("wild stamp", f"the stamp {t_ns} ns is not a time")
        if t_ns == self._last_ns or any(t_ns == held_ns for held_ns, _ in self._held):
            return self._skip("repeated stamp", f"the stamp {seconds(t_ns)} is repeated")
        if self._last_ns is not None and t_ns < self._last_ns:
            if len(self._steps) or self._last_ns - t_ns < NS_PER_S:
                return self._skip("backward stamp", f"a stamp goes back by {seconds(self._last_ns - t_ns)}")
            self._skip("wild stamp", f"the first stamp, {seconds(self._last_ns)}, lies after those that follow")
            self._last_ns = None
        while self._held and t_ns < self._held[-1][0]:
            self._skip("wild stamp", f"the stamp {seconds(self._held.pop()[0])} leaps ahead")
        passed = self._confirm_held()
        if self._held or self._is_gap(t_ns):
            self._held.append((t_ns, item))
            return passed
        return [*passed, self._accept(t_ns, item)]

    def _confirm_held(self) -> list[tuple[int, Item]]:
        if not self._held or self._last_ns is None:
            return []
        gap_ns = self._held[0][0] - self._last_ns
        if gap_ns > NS_PER_S and len(self._held) < _CONFIRMATIONS_OF_A_LONG_GAP:
            return []
        if self._steps:
            text = f"{self._name}: nothing came for {seconds(gap_ns)} after {seconds(self._last_ns)}."
            self._faults.note(f"{self._name}: gap", text)
        passed = [self._accept(*self._held.pop(0))]
        while self._held and not self._is_gap(self._held[0][0]):
            passed.append(self._accept(*self._held.pop(0)))
        return passed + self._confirm_held()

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

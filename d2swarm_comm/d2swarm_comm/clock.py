"""A teammate's clock offset, by the two-way exchange of Swarm-LIO2 (section IV-A)."""

import math
from collections import deque
from statistics import median

_WINDOW = 30
_ENOUGH = 5  # exchanges, before their spread means anything
_EARLY_UNCERTAINTY_NS = 50_000_000
_LEAST_UNCERTAINTY_NS = 2_000_000
_STEP_NS = 100_000_000
_STEP_EXCHANGES = 2


class ClockOffset:
    """The teammate's clock minus ours. It is exactly zero unless the exchanges show otherwise, and changes rarely."""

    def __init__(self) -> None:
        self.offset_ns = 0
        self.round_trip_ns = 0
        self._exchanges: deque[tuple[int, int]] = deque(maxlen=_WINDOW)  # offset and round trip
        self._outliers = 0

    def add(self, asked_ns: int, heard_ns: int, answered_ns: int, returned_ns: int) -> None:
        """One exchange. The first and last stamps are on our clock, the others on the teammate's."""
        outward, back = heard_ns - asked_ns, returned_ns - answered_ns
        offset, round_trip = (outward - back) // 2, outward + back
        if round_trip < -_STEP_NS:
            return  # a clock was set during the exchange
        self._exchanges.append((offset, max(round_trip, 0)))
        self._outliers = self._outliers + 1 if abs(offset - self.offset_ns) > round_trip // 2 + _STEP_NS else 0
        if self._outliers == _STEP_EXCHANGES:  # no delay explains these, so a clock was set
            self._exchanges = deque(list(self._exchanges)[-_STEP_EXCHANGES:], maxlen=_WINDOW)
        self._update()

    def _update(self) -> None:
        offsets = sorted(offset for offset, _ in self._exchanges)
        count = len(offsets)
        estimate = (offsets[count // 2] + offsets[(count - 1) // 2]) // 2
        self.round_trip_ns = int(median(round_trip for _, round_trip in self._exchanges))
        if count < _ENOUGH:
            uncertainty = max(self.round_trip_ns / 2, _EARLY_UNCERTAINTY_NS)
        else:
            jitter = 1.48 * median(abs(offset - estimate) for offset in offsets)
            # Few exchanges can agree by luck, so the round trip bounds the uncertainty until there are many.
            luck = self.round_trip_ns / 2 * (_ENOUGH / count) ** 2
            uncertainty = max(jitter * 10 / math.sqrt(count), luck, _LEAST_UNCERTAINTY_NS)
        if abs(estimate) <= uncertainty:
            self.offset_ns = 0
        elif abs(estimate - self.offset_ns) > uncertainty / 4:
            self.offset_ns = estimate

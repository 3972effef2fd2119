"""What was measured in the last few seconds. It does not depend on a map, so a new map can be built from it."""

from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array

SPAN_NS = 5 * NS_PER_S
_MAX_RANGES = 2000


class Key(NamedTuple):
    """Names a keyframe. Its id is its stamp on its owner's clock."""

    owner: int
    id: int


@dataclass(frozen=True, eq=False)
class View:
    """This drone's tracks, as one keyframe of either drone sees them."""

    track_ids: Array
    bearings: Array
    weight: float  # one over the noise of a bearing


class Observations(NamedTuple):
    frames: Array  # places in a list of keys
    track_ids: Array
    bearings: Array
    weights: Array

    def where(self, kept: Array) -> "Observations":
        return Observations(*(column[kept] for column in self))


class Window:
    def __init__(self, drone_id: int, antenna: Array) -> None:
        self.drone_id, self.partner_id, self.now_ns = drone_id, 0, 0
        self.views: dict[Key, View] = {}
        self.antenna, self.partner_antenna = antenna, np.zeros(3)  # each in its camera's frame
        self.partner_offset_ns = 0  # takes the partner's stamps onto this drone's clock
        self.own_ranges: deque[tuple[int, float]] = deque(maxlen=_MAX_RANGES)
        self.partner_ranges: deque[tuple[int, float]] = deque(maxlen=_MAX_RANGES)  # on its clock

    def t_ns(self, key: Key) -> int:
        return key.id + (0 if key.owner == self.drone_id else self.partner_offset_ns)

    def seconds(self, keys: Sequence[Key]) -> Array:
        return np.array([self.t_ns(key) - self.now_ns for key in keys]) / NS_PER_S

    def holds(self, key: Key) -> bool:
        return key.owner in (self.drone_id, self.partner_id) and abs(self.t_ns(key) - self.now_ns) <= SPAN_NS

    def slide(self, now_ns: int) -> None:
        self.now_ns = now_ns
        self.views = {key: view for key, view in self.views.items() if self.holds(key)}
        for ranges, offset_ns in self._range_sources():
            while ranges and ranges[0][0] + offset_ns < now_ns - SPAN_NS:
                ranges.popleft()

    def split(self, keys: Collection[Key]) -> tuple[list[Key], list[Key]]:
        """The own keyframes and the partner's, oldest first."""
        own = sorted(key for key in keys if key.owner == self.drone_id)
        return own, sorted(key for key in keys if key.owner != self.drone_id)

    def observations(self, keys: Sequence[Key]) -> Observations:
        views = [self.views.get(key) or View(np.zeros(0, np.int64), np.zeros((0, 3)), 0.0) for key in keys]
        counts = [len(view.track_ids) for view in views]
        return Observations(
            np.repeat(np.arange(len(views)), counts),
            np.concatenate([view.track_ids for view in views]),
            np.concatenate([view.bearings for view in views]),
            np.repeat([view.weight for view in views], counts),
        )

    def ranges(self) -> tuple[Array, Array]:
        """Times, as in `seconds`, and distances. The partner's may be the same, so they serve for want of own."""
        for ranges, offset_ns in self._range_sources():
            if ranges and abs(ranges[-1][0] + offset_ns - self.now_ns) < NS_PER_S:
                stamps, distances = map(np.array, zip(*ranges, strict=True))
                return (stamps + (offset_ns - self.now_ns)) / NS_PER_S, distances
        return np.zeros(0), np.zeros(0)

    def _range_sources(self) -> list[tuple[deque[tuple[int, float]], int]]:
        return [(self.own_ranges, 0), (self.partner_ranges, self.partner_offset_ns)]

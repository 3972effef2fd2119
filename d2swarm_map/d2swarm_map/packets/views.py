"""The visual information in packets: which described keyframes go, and which of their features (Sect. III-B.1, 4)."""

from dataclasses import replace

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.places import Place

FEATURES = 150
_INTERVAL_NS = 5 * NS_PER_S // 2  # on average
_BURST = 4  # so many may go at once, which is enough to merge two maps
_LONGEST_NS = 4 * NS_PER_S
_FEW_COMMON, _SMALL_SHARE = 20, 0.5
_PER_FEATURE = ("cameras", "bearings", "sizes", "inverse_depths", "inverse_depth_sigmas", "descriptors")


class ViewSelector:
    def __init__(self) -> None:
        self._track_ids: Array = np.zeros(0, np.int64)  # of the last keyframe that was selected
        self._selected = self._last_ns = self._paid_until_ns = 0

    def select(self, place: Place, track_ids: Array) -> Place | None:
        """The place as it is to be sent, if it shows enough that is new."""
        common = len(np.intersect1d(track_ids, self._track_ids))
        is_new = common <= max(_FEW_COMMON, _SMALL_SHARE * len(track_ids))
        is_wanted = is_new or self._selected < _BURST or abs(place.keyframe - self._last_ns) >= _LONGEST_NS
        if place.keyframe < self._last_ns:  # the clock was set back
            self._paid_until_ns = 0
        if not is_wanted or self._paid_until_ns > place.keyframe + (_BURST - 1) * _INTERVAL_NS:
            return None
        self._track_ids, self._last_ns, self._selected = track_ids, place.keyframe, self._selected + 1
        self._paid_until_ns = max(self._paid_until_ns, place.keyframe) + _INTERVAL_NS
        return thinned(place)


def thinned(place: Place) -> Place:
    """The features whose depth is best known."""
    rows = np.sort(np.argsort(place.inverse_depth_sigmas, kind="stable")[:FEATURES])
    return replace(place, **{name: getattr(place, name)[rows] for name in _PER_FEATURE})

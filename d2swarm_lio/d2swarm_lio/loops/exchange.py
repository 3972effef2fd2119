"""Which LiDAR places cross the radio, and when. Each is announced by its summary; a cloud goes only to who asks.

A stranger is a teammate in another map. Intervals grow with the swarm, so that a drone's work and the traffic that it
hears do not.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.radio import Neighbours
from d2swarm_core.messages.scan_places import (
    SCAN_CLOUDS,
    SCAN_REQUESTS,
    SCAN_SUMMARIES,
    ScanCloud,
    ScanRequest,
    ScanSummary,
)
from d2swarm_core.topics import Topic
from d2swarm_estimation.pace import Pace
from d2swarm_lio.loops.matching import Candidate
from d2swarm_lio.loops.places import Places
from d2swarm_lio.loops.submap import Submap

_SUMMARY_S, _SUMMARY_TEAM = 1.5, 12  # an interval, and the number of teammates above which it grows
_STRANGER_CLOUD_S, _MERGED_CLOUD_S, _CLOUD_TEAM = 1.0, 4.0, 4
_STRANGER_SEARCH_S, _MERGED_SEARCH_S, _SEARCH_TEAM = 0.5, 10.0, 2  # for each teammate
_ANSWER_S = 0.25  # in a large swarm, where many may ask for the same cloud
_FOLLOW_UP_CLOUDS = 3  # for so many intervals after a match, only that stranger is asked: a merge takes several edges
_REPEAT_STRIDE = 7919  # a prime, so that each stored place gets its turn


@dataclass
class _Teammate:
    newest: int = -(2**63)  # of its keyframes
    map_id: int = 0  # at that keyframe
    searching: Pace = field(default_factory=Pace)
    asked: deque[int] = field(default_factory=lambda: deque(maxlen=2000))


class Exchange:
    def __init__(self, drone_id: int, places: Places, publish: Callable[[Topic[Any], Any], None]) -> None:
        self.map_id = 0
        self.slowdown = 1.0  # of the searches, when the CPU is short
        self._drone_id, self._places, self._publish = drone_id, places, publish
        self._neighbours: list[int] = []
        self._boots: dict[int, int] = {}
        self._teammates: dict[int, _Teammate] = {}
        self._announced: deque[Submap] = deque(maxlen=8)
        self._awaited: deque[tuple[ScanSummary, Candidate]] = deque(maxlen=8)
        self._announcing, self._repeating, self._answering = Pace(), Pace(), Pace()
        self._next_request_ns = {True: 0, False: 0}  # to a stranger, and to another teammate
        self._repeated, self._repeated_keyframe, self._stride = 0, 0, _REPEAT_STRIDE
        self._followed, self._followed_until_ns = 0, 0

    @property
    def strangers(self) -> list[int]:
        """Of the neighbours that have a LiDAR."""
        return [drone for drone in self._neighbours if drone in self._teammates and self._is_stranger(drone)]

    def meet(self, neighbours: Neighbours) -> None:
        self._neighbours = neighbours.ids.tolist()
        for drone, boot in zip(self._neighbours, neighbours.boots.tolist(), strict=True):
            if self._boots.setdefault(drone, boot) != boot:
                self._boots[drone], self._teammates[drone] = boot, _Teammate()

    # This drone's places.

    def wants_summary(self, now_ns: int) -> bool:
        return bool(self._neighbours) and self._announcing.allows(now_ns, self._interval_ns(_SUMMARY_S, _SUMMARY_TEAM))

    def announce(self, submap: Submap) -> None:
        self._announced.append(submap)
        self._publish(SCAN_SUMMARIES.outgoing, submap.summary)

    def tick(self, now_ns: int) -> None:
        """Strangers hear of the stored places in turn, so a loss or a late start needs no repair."""
        interval_ns = self._interval_ns(_SUMMARY_S, _SUMMARY_TEAM)
        if len(self._places) and self.strangers and self._repeating.allows(now_ns, interval_ns):
            self._repeated, self._stride = (self._repeated + self._stride) % len(self._places), _REPEAT_STRIDE
            summary = self._places[self._repeated].summary
            self._repeated_keyframe = summary.keyframe
            self._publish(SCAN_SUMMARIES.outgoing, summary)

    def answer(self, request: ScanRequest, now_ns: int) -> None:
        if request.keyframe == self._repeated_keyframe:
            self._stride = 1  # the next place is likely to match too
        recent = (submap for submap in self._announced if submap.summary.keyframe == request.keyframe)
        submap = next(recent, None) or self._places.find(request.keyframe)
        if submap and (len(self._neighbours) <= _CLOUD_TEAM or self._answering.allows(now_ns, _ns(_ANSWER_S))):
            self._publish(SCAN_CLOUDS.outgoing, submap.cloud_for(request.sender))

    # Teammates' places.

    def hear(self, summary: ScanSummary, now_ns: int) -> None:
        """Ask for the cloud if a place of this drone should overlap it, or looks like it."""
        teammate = self._teammates.setdefault(summary.sender, _Teammate())
        if summary.keyframe >= teammate.newest:
            teammate.newest, teammate.map_id = summary.keyframe, summary.map_id
        is_stranger = self._is_stranger(summary.sender)
        if now_ns < self._next_request_ns[is_stranger] or summary.keyframe in teammate.asked:
            return
        is_following = now_ns < self._followed_until_ns and self._is_stranger(self._followed)
        if is_stranger and is_following and summary.sender != self._followed:
            return
        candidate = self._places.nearest(summary, self._places.in_map_of(summary))
        search_ns = self._interval_ns(_STRANGER_SEARCH_S if is_stranger else _MERGED_SEARCH_S, _SEARCH_TEAM)
        if not candidate and teammate.searching.allows(now_ns, round(self.slowdown * search_ns)):
            candidate = self._places.recognise(summary)
        if candidate:
            cloud_ns = self._interval_ns(_STRANGER_CLOUD_S if is_stranger else _MERGED_CLOUD_S, _CLOUD_TEAM)
            self._next_request_ns[is_stranger] = now_ns + round(self.slowdown * cloud_ns)
            teammate.asked.append(summary.keyframe)
            self._awaited.append((summary, candidate))
            self._publish(SCAN_REQUESTS.outgoing, ScanRequest(self._drone_id, summary.sender, summary.keyframe))

    def receive(self, cloud: ScanCloud) -> tuple[Submap, Candidate] | None:
        """The teammate's place and the own one to match it with; None if it was not asked for."""
        for summary, candidate in self._awaited:
            if (summary.sender, summary.keyframe) == (cloud.sender, cloud.keyframe):
                self._awaited.remove((summary, candidate))
                return Submap(summary, cloud.points_cm, cloud.clearance), candidate
        return None

    def follow_up(self, drone: int, now_ns: int) -> None:
        if self._is_stranger(drone) and len(self._neighbours) > _CLOUD_TEAM:
            self._followed = drone
            self._followed_until_ns = now_ns + _FOLLOW_UP_CLOUDS * self._interval_ns(_STRANGER_CLOUD_S, _CLOUD_TEAM)

    def _is_stranger(self, drone: int) -> bool:
        return not self.map_id or self._teammates[drone].map_id != self.map_id

    def _interval_ns(self, seconds: float, team: int) -> int:
        return _ns(seconds * max(1, len(self._neighbours) / team))


def _ns(seconds: float) -> int:
    return round(seconds * NS_PER_S)

"""Which keyframes cross the radio: the paper's greedy and compact modes (D²SLAM, Sect. IV-B, IV-C and V-D).

Every described keyframe is announced by a summary. The whole goes out once with it if it is likely to be needed, and
otherwise when a teammate asks. Comm delivers summaries, requests and answers reliably, so asking also repairs a loss.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.places import (
    ASKED_PLACES,
    MAX_ORDER,
    MAX_REQUESTED,
    PLACE_REQUESTS,
    PLACE_SUMMARIES,
    PLACES,
    Place,
    PlaceRequest,
    PlaceSummary,
)
from d2swarm_core.messages.radio import Neighbours
from d2swarm_core.messages.teammates import TeammatePoses
from d2swarm_core.settings import Settings
from d2swarm_core.topics import Topic
from d2swarm_estimation.pace import Pace

_DISCOVERY_NS = 15 * NS_PER_S  # after which summaries alone look for a teammate that is still not localised
_SETTLING_NS = 3 * NS_PER_S  # discovery goes on this long after it succeeds, so that there are edges to merge maps
_NEAR_INTERVAL_NS = 3 * NS_PER_S // 2  # between whole keyframes that are sent unasked, in compact mode
_STRANGER_INTERVAL_NS, _FAR_INTERVAL_NS = NS_PER_S, 5 * NS_PER_S // 2  # between those that are asked for
_SMALL_SWARM = 4  # neighbours. With more, all these intervals grow, so that no drone hears or searches for more
_EAGER_INTERVAL_NS = 2 * NS_PER_S // 5
_CATCH_UP_INTERVAL_NS = NS_PER_S // 2
_PATIENCE_NS = NS_PER_S // 10  # for a whole keyframe that its summary has overtaken
_REPEAT_NS = NS_PER_S  # requests this close together share one answer


@dataclass
class _Teammate:
    boot: int
    discover_until_ns: int = 0
    present: bool = False
    told_order: int = -1  # it was there for every own keyframe up to this
    distance_m: float | None = None  # None until it is localised
    fed_ns: int = -_FAR_INTERVAL_NS  # when a whole keyframe of it last came, or was asked for
    received: deque[int] = field(default_factory=lambda: deque(maxlen=256))
    wishes: dict[int, int] = field(default_factory=dict)  # when to ask for each keyframe
    missed: deque[Place] = field(default_factory=deque)
    catch_up_ns: int = 0


class Exchange:
    def __init__(self, drone_id: int, settings: Settings, publish: Callable[[Topic[Any], Any], None]) -> None:
        self._drone_id, self._publish = drone_id, publish
        self._greedy, self._near_m = settings.comm.mode == "greedy", settings.places.near_m
        self._teammates: dict[int, _Teammate] = {}
        self._sent_ns: dict[int, int] = {}
        self._near_pace, self._eager_pace = Pace(), Pace()
        self._order = 0

    @property
    def neighbours(self) -> list[int]:
        return [drone for drone, teammate in self._teammates.items() if teammate.present]

    @property
    def strangers(self) -> list[int]:
        """The neighbours that are not localised."""
        return [drone for drone in self.neighbours if self._teammates[drone].distance_m is None]

    @property
    def crowding(self) -> float:
        return max(len(self.neighbours) / _SMALL_SWARM, 1.0)

    def is_eager(self, now_ns: int) -> bool:
        """Whether every keyframe goes out whole."""
        return any(self._needs_all(self._teammates[drone], now_ns) for drone in self.neighbours)

    def next_order(self) -> int:
        self._order = min(self._order + 1, MAX_ORDER)
        return self._order

    def meet(self, neighbours: Neighbours, history: Iterable[Place], now_ns: int) -> None:
        """A teammate that is new, back or restarted is told of the places in `history` that it has missed."""
        boots = dict(zip(neighbours.ids.tolist(), neighbours.boots.tolist(), strict=True))
        for drone, boot in boots.items():
            if drone not in self._teammates or self._teammates[drone].boot != boot:
                self._teammates[drone] = _Teammate(boot)
        for drone, teammate in self._teammates.items():
            if drone in boots and not teammate.present:
                teammate.missed.extend(place for place in history if place.order > teammate.told_order)
                teammate.discover_until_ns = now_ns + _DISCOVERY_NS
            teammate.present = drone in boots
            if teammate.present:
                teammate.told_order = self._order

    def locate(self, poses: TeammatePoses, now_ns: int) -> None:
        distances = dict(zip(poses.ids.tolist(), np.linalg.norm(poses.T_imu_teammate[:, :3, 3], axis=1), strict=True))
        for drone, teammate in self._teammates.items():
            if (teammate.distance_m is None) == (drone in distances):
                teammate.discover_until_ns = now_ns + (_SETTLING_NS if drone in distances else _DISCOVERY_NS)
            teammate.distance_m = distances.get(drone)

    def follow_up(self, drone: int, now_ns: int) -> None:
        """A keyframe of this teammate has matched. If it is not localised yet, its next ones are worth having."""
        teammate = self._teammates[drone]
        if teammate.distance_m is None:
            teammate.discover_until_ns = max(teammate.discover_until_ns, now_ns + _SETTLING_NS)

    def share(self, place: Place, now_ns: int) -> None:
        distances_m = [self._teammates[drone].distance_m for drone in self.neighbours]
        is_near = any(distance_m is not None and distance_m < self._near_m for distance_m in distances_m)
        if self.is_eager(now_ns):
            is_due = (
                self._greedy or self.crowding == 1 or self._eager_pace.allows(now_ns, self._slowed(_EAGER_INTERVAL_NS))
            )
        else:
            is_due = is_near and self._near_pace.allows(now_ns, self._slowed(_NEAR_INTERVAL_NS))
        if is_due:
            self._publish(PLACES.outgoing, place)
        if self.neighbours:
            self._publish(PLACE_SUMMARIES.outgoing, _summary(place))

    def answer(self, place: Place, now_ns: int) -> None:
        self._sent_ns = {keyframe: t_ns for keyframe, t_ns in self._sent_ns.items() if now_ns - t_ns < _REPEAT_NS}
        if place.keyframe not in self._sent_ns:
            self._sent_ns[place.keyframe] = now_ns
            self._publish(ASKED_PLACES.outgoing, place)

    def hear(self, summary: PlaceSummary, now_ns: int) -> bool:
        """Note a summary or a whole keyframe. False if the whole has been received before."""
        self._order = max(self._order, summary.order)
        teammate = self._teammates.setdefault(summary.sender, _Teammate(0))
        if summary.keyframe in teammate.received:
            return False
        if isinstance(summary, Place):
            teammate.received.append(summary.keyframe)
            teammate.wishes.pop(summary.keyframe, None)
            teammate.fed_ns = now_ns
        return True

    def may_ask_for(self, summary: PlaceSummary, now_ns: int) -> bool:
        teammate = self._teammates[summary.sender]
        interval_ns = _STRANGER_INTERVAL_NS if teammate.distance_m is None else _FAR_INTERVAL_NS
        is_due = summary.receiver != 0 or now_ns - teammate.fed_ns >= self._slowed(interval_ns)
        is_needed = self._needs_all(teammate, now_ns) and (self._greedy or self.crowding == 1)
        return len(teammate.wishes) < MAX_REQUESTED and (is_due or is_needed)

    def ask_for(self, summary: PlaceSummary, now_ns: int) -> None:
        teammate = self._teammates[summary.sender]
        teammate.fed_ns = now_ns
        teammate.wishes[summary.keyframe] = now_ns + _PATIENCE_NS

    def tick(self, now_ns: int) -> None:
        for drone in self.neighbours:
            teammate = self._teammates[drone]
            if due := [keyframe for keyframe, due_ns in teammate.wishes.items() if now_ns >= due_ns]:
                self._publish(PLACE_REQUESTS.outgoing, PlaceRequest(self._drone_id, drone, np.array(due, np.int64)))
                teammate.wishes = {keyframe: t_ns for keyframe, t_ns in teammate.wishes.items() if keyframe not in due}
            if teammate.missed and now_ns >= teammate.catch_up_ns:
                teammate.catch_up_ns = now_ns + self._slowed(_CATCH_UP_INTERVAL_NS)
                self._publish(PLACE_SUMMARIES.outgoing, replace(_summary(teammate.missed.pop()), receiver=drone))

    def _slowed(self, interval_ns: int) -> int:
        return round(interval_ns * self.crowding)

    def _needs_all(self, teammate: _Teammate, now_ns: int) -> bool:
        return self._greedy or now_ns < teammate.discover_until_ns


def _summary(place: Place) -> PlaceSummary:
    return PlaceSummary(*(getattr(place, one.name) for one in fields(PlaceSummary)))

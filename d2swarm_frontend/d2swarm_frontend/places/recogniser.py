"""The component that turns keyframes into loop edges and into matches with teammates."""

from collections import defaultdict, deque

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.component import Component
from d2swarm_core.lie import inverse
from d2swarm_core.map_parts import SavedMap
from d2swarm_core.messages.artifacts import ARTIFACTS
from d2swarm_core.messages.effort import EFFORT, Effort
from d2swarm_core.messages.graph import LOOP_EDGES
from d2swarm_core.messages.matches import TEAMMATE_MATCHES
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY, Keyframe, Odometry
from d2swarm_core.messages.places import (
    ASKED_PLACES,
    OWN_PLACES,
    PLACE_REQUESTS,
    PLACE_SUMMARIES,
    PLACES,
    RELAYED_PLACES,
    Place,
    PlaceRequest,
    PlaceSummary,
)
from d2swarm_core.messages.radio import NEIGHBOURS, Neighbours
from d2swarm_core.messages.refinement import CAMERA_REFINEMENT, CameraRefinement
from d2swarm_core.messages.sensors import KEYFRAME_IMAGES, Images
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.teammates import TEAMMATE_POSES
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.pace import Pace
from d2swarm_frontend.places import matching, storage
from d2swarm_frontend.places.alignments import Alignments
from d2swarm_frontend.places.database import PlaceDatabase, view_distance
from d2swarm_frontend.places.describer import Describer
from d2swarm_frontend.places.exchange import Exchange
from d2swarm_frontend.places.features import Features
from d2swarm_frontend.places.matching import Match, Rejection
from d2swarm_frontend.places.results import loop_edge, teammate_match

_EAGER_INTERVAL_NS, _INTERVAL_NS = 400_000_000, 750_000_000  # between described keyframes, on average
_MATCH_INTERVAL_NS = NS_PER_S // 8  # between teammates' keyframes that are matched, whatever the swarm's size
_MIN_LOOP_NS = 5 * NS_PER_S
_FRESH_NS = 10 * NS_PER_S  # the sliding window has no use for an older keyframe of a teammate
_RECENT_PLACES = 24
_NEW_VIEW_DISTANCE, _RECOGNISED_VIEW_DISTANCE = 0.15, 0.3  # from a kept place: by odometry, and by a match with it
_FAMILIAR_LOOPS = 12  # a place that has closed so many stands for views twice as far, so that the map stops growing
_UNPAIRED = 8  # keyframes or images that wait for their other half
_MOVED_M, _TURNED_RAD = 0.05, np.radians(5)


class PlaceRecogniser(Component):
    publishes = (
        LOOP_EDGES,
        TEAMMATE_MATCHES,
        PLACES.outgoing,
        ASKED_PLACES.outgoing,
        PLACE_SUMMARIES.outgoing,
        PLACE_REQUESTS.outgoing,
        OWN_PLACES,
        ARTIFACTS,
    )

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        self._describer = Describer(drone_id, rig, settings.places)
        self._recent, self._own, self._saved = PlaceDatabase(), PlaceDatabase(), PlaceDatabase()
        self._alignments = Alignments()
        self._exchange = Exchange(drone_id, settings, self.publish)
        self._images: dict[int, Images] = {}
        self._keyframes: dict[int, Keyframe] = {}
        self._window: dict[int, Keyframe] = {}
        self._states: deque[Odometry] = deque(maxlen=2 * _UNPAIRED)
        self._slowdown = 1.0  # of describing and matching, while the CPU is short
        self._describing = Pace()
        self._matching: dict[int, Pace] = defaultdict(Pace)
        self._searching: dict[int, Pace] = defaultdict(Pace)
        self._matched: set[int] = set()
        self._obstacles: dict[int, str] = {}  # why each teammate's newest keyframe gave no match; empty if it did
        self.subscribe(KEYFRAME_IMAGES, self._on_images)
        self.subscribe(KEYFRAMES, self._on_keyframe)
        self.subscribe(ODOMETRY, self._states.append)
        self.subscribe(CAMERA_REFINEMENT, self._on_refinement)
        self.subscribe(EFFORT, self._on_effort)
        self._uses_packets = settings.comm.mode.endswith("_vip")
        if self._uses_packets:
            self.subscribe(RELAYED_PLACES, self._on_relayed_place)
            return
        self.subscribe(NEIGHBOURS, self._on_neighbours)
        self.subscribe(TEAMMATE_POSES, lambda poses: self._exchange.locate(poses, self.now_ns))
        self.subscribe(PLACE_SUMMARIES.incoming, self._on_summary)
        self.subscribe(PLACES.incoming, self._on_place)
        self.subscribe(ASKED_PLACES.incoming, self._on_place)
        self.subscribe(PLACE_REQUESTS.incoming, self._on_request)

    def warm_up(self) -> None:
        self._describer.warm_up()
        matching.warm_up()

    def load_map(self, saved: SavedMap) -> None:
        for place in storage.from_map(saved, self._describer.name):
            self._saved.add(place)

    def waiting_for(self) -> list[str]:
        silence = "it has sent no keyframe yet" if self._own.places else "this drone has described no keyframe yet"
        return [
            f"uav{drone} is heard but not matched: {self._obstacles.get(drone, silence)}."
            for drone in self._exchange.strangers
            if self._obstacles.get(drone, silence)
        ]

    def needs_ticks(self) -> bool:
        return bool(self._exchange.neighbours)

    def on_tick(self) -> None:
        self._exchange.tick(self.now_ns)

    def on_finish(self) -> None:
        if self.settings.pgo.save_map:
            self.publish(ARTIFACTS, storage.to_artifact(self._own.places))

    def _on_refinement(self, refinement: CameraRefinement) -> None:
        self._describer.rig = refinement.applied_to(self.rig)

    def _on_effort(self, effort: Effort) -> None:
        self._slowdown = effort.share**-2

    # This drone's keyframes.

    def _on_images(self, images: Images) -> None:
        self._images[images.t_ns] = images
        self._pair_up(images.t_ns)

    def _on_keyframe(self, keyframe: Keyframe) -> None:
        self._window = {id: self._window[id] for id in keyframe.recent_ids.tolist() if id in self._window}
        self._window[keyframe.id] = self._keyframes[keyframe.id] = keyframe
        self._pair_up(keyframe.id)

    def _pair_up(self, id: int) -> None:
        if id in self._images and id in self._keyframes:
            keyframe, images = self._keyframes.pop(id), self._images.pop(id)
            motion = min(self._states, key=lambda state: abs(state.t_ns - id), default=None)
            self._describer.remember(keyframe, images, motion)
            if self._is_due(keyframe):
                self._describe(keyframe, images, motion)
        for waiting in (self._images, self._keyframes):
            if len(waiting) > _UNPAIRED:
                del waiting[min(waiting)]

    def _describe(self, keyframe: Keyframe, images: Images, motion: Odometry | None) -> None:
        if place := self._describer.describe(keyframe, images, self._exchange.next_order(), motion):
            if self._uses_packets:
                self.publish(OWN_PLACES, place)
            self._exchange.share(place, self.now_ns)
            self._keep(place, self._close_loops(place))

    def _is_due(self, keyframe: Keyframe) -> bool:
        slowdown = self._slowdown * max(self._describer.view_count / 2, 1)  # who looks all round need look less often
        if self._exchange.is_eager(self.now_ns):
            return self._describing.allows(keyframe.id, round(slowdown * _EAGER_INTERVAL_NS))
        is_of_use = bool(self._exchange.neighbours or self._saved.places or self._uses_packets) or self._has_moved(
            keyframe
        )
        return is_of_use and self._describing.allows(keyframe.id, round(slowdown * _INTERVAL_NS))

    def _has_moved(self, keyframe: Keyframe) -> bool:
        if not self._recent.places or (last := self._recent.places[-1]).session != keyframe.session:
            return True
        step = inverse(last.T_odom_imu) @ keyframe.T_odom_imu
        return bool(np.linalg.norm(step[:3, 3]) > _MOVED_M or np.trace(step) < 2 + 2 * np.cos(_TURNED_RAD))

    def _close_loops(self, place: Place) -> Match | None:
        """Returns the loop to an earlier place of this flight."""
        features = Features.of(place, self._describer.dimensions)
        loop = self._link(features, self._own, self._own.rows["keyframe"] < place.keyframe - _MIN_LOOP_NS)
        self._link(features, self._saved, np.ones(len(self._saved.places), bool))
        return loop

    def _keep(self, place: Place, loop: Match | None) -> None:
        """Every place is kept for a while, and one that shows something new for good."""
        T_odom_imu = self._alignments.correct(place)
        self._recent.add(place, T_odom_imu)
        self._recent.keep(np.arange(len(self._recent.places))[::-1] < _RECENT_PLACES)
        is_known = False
        if loop is not None:
            is_familiar = self._own.count_loop(loop.a.place.keyframe) >= _FAMILIAR_LOOPS
            is_known = view_distance(loop.a.place, place, loop.T_a_b) < _RECOGNISED_VIEW_DISTANCE * (1 + is_familiar)
        if not is_known and self._own.view_distances(place, self._alignments).min(initial=np.inf) > _NEW_VIEW_DISTANCE:
            self._own.add(place, T_odom_imu)
        if len(self._own.places) > self.settings.places.max_kept:
            age = np.arange(len(self._own.places))[::-1]
            self._own.keep((age < len(age) // 2) | (age % 4 != 0))

    # Teammates' keyframes.

    def _on_neighbours(self, neighbours: Neighbours) -> None:
        self._exchange.meet(neighbours, self._own.places, self.now_ns)

    def _on_request(self, request: PlaceRequest) -> None:
        for keyframe in request.keyframes.tolist():
            if place := self._recent.find(keyframe) or self._own.find(keyframe):
                self._exchange.answer(place, self.now_ns)

    def _on_summary(self, summary: PlaceSummary) -> None:
        if not (self._is_news(summary) and self._exchange.may_ask_for(summary, self.now_ns)):
            return
        interval_ns = _MATCH_INTERVAL_NS * len(self._exchange.neighbours)
        is_due = self._exchange.crowding == 1 or self._searching[summary.sender].allows(self.now_ns, interval_ns)
        if is_due and any(self._candidates(summary)):
            self._exchange.ask_for(summary, self.now_ns)

    def _on_place(self, place: Place) -> None:
        interval_ns = round(self._slowdown * _MATCH_INTERVAL_NS * max(len(self._exchange.neighbours), 1))
        if not (self._is_news(place) and self._matching[place.sender].allows(self.now_ns, interval_ns)):
            return
        features = Features.of(place, self._describer.dimensions)
        in_window, earlier = (self._best_match(features, candidates) for candidates in self._candidates(place))
        if isinstance(in_window, Match):
            self.publish(TEAMMATE_MATCHES, teammate_match(in_window, self._window[in_window.a.place.keyframe]))
        if any(isinstance(result, Match) or result is Rejection.UNCONFIRMED for result in (in_window, earlier)):
            self._exchange.follow_up(place.sender, self.now_ns)
        if matches := [match for match in (in_window, earlier) if isinstance(match, Match)]:
            self._obstacles[place.sender] = ""
            self._publish_edge(min(matches, key=lambda match: match.sigma_m))
        elif rejections := [rejection for rejection in (in_window, earlier) if isinstance(rejection, Rejection)]:
            self._obstacles[place.sender] = max(rejections, key=list(Rejection).index).value

    def _on_relayed_place(self, place: Place) -> None:
        """These are few, and stand in no order with our own, so each may give an edge to a recent and an older one."""
        if not self._is_news(place):
            return
        features, recent = Features.of(place, self._describer.dimensions), self._recent.rows["keyframe"]
        older = ~np.isin(self._own.rows["keyframe"], recent)
        for database, allowed in ((self._recent, np.ones(len(recent), bool)), (self._own, older)):
            self._link(features, database, allowed)

    def _is_news(self, summary: PlaceSummary) -> bool:
        if summary.sender == self.drone_id or not self._exchange.hear(summary, self.now_ns):
            return False
        if summary.extractor == self._describer.name:
            return True
        obstacle = (
            f"its extractor is {summary.extractor[:60]!r} and this drone's is {self._describer.name!r}. "
            "Give all drones the same places.points and places.signature"
        )
        if self._obstacles.get(summary.sender) != obstacle:
            self._obstacles[summary.sender] = obstacle
            self.report("extractor", f"uav{summary.sender} cannot be matched: {obstacle}.", Level.WARNING)
        return False

    def _candidates(self, summary: PlaceSummary) -> tuple[list[Place], list[Place]]:
        """Own places in the window, and others. A pair is this drone's to match if its own keyframe comes first."""
        limit = summary.order + (self.drone_id < summary.sender)
        window = list(self._window) if self.now_ns - summary.t_ns < _FRESH_NS else []
        recent, own = self._recent.rows, self._own.rows
        in_window = (recent["order"] < limit) & np.isin(recent["keyframe"], window)
        earlier = (own["order"] < limit) & ~np.isin(own["keyframe"], window)
        if self._own.places:
            self._obstacles.setdefault(summary.sender, Rejection.FEW_MATCHES.value)
        return (
            self._recent.candidates(summary, in_window, self._alignments, 2),
            self._own.candidates(summary, earlier, self._alignments, 2),
        )

    # Both.

    def _link(self, query: Features, database: PlaceDatabase, allowed: Array) -> Match | None:
        match = self._best_match(query, database.candidates(query.place, allowed, self._alignments, 2))
        if not isinstance(match, Match):
            return None
        self._publish_edge(match)
        return match

    def _best_match(self, query: Features, candidates: list[Place]) -> Match | Rejection | None:
        if not candidates:
            return None
        match = matching.best_match([Features.of(place, self._describer.dimensions) for place in candidates], query)
        return match if isinstance(match, Rejection) or self._alignments.admit(match) else Rejection.UNCONFIRMED

    def _publish_edge(self, match: Match) -> None:
        self.publish(LOOP_EDGES, loop_edge(match))
        if (drone := match.b.place.sender) != self.drone_id and drone not in self._matched:
            self._matched.add(drone)
            self.report("match", f"First match with uav{drone}: {len(match.rows_a)} features in common.")

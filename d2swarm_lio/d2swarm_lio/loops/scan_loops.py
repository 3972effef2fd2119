"""The component that turns keyframes' scans into loop edges. docs/methods/lidar_places.md gives the method."""

import math

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.component import Component
from d2swarm_core.map_parts import SavedMap
from d2swarm_core.messages.artifacts import ARTIFACTS
from d2swarm_core.messages.effort import EFFORT, LEAST_SHARE, Effort
from d2swarm_core.messages.graph import LOOP_EDGES, TRAJECTORIES, LoopEdge, Trajectory
from d2swarm_core.messages.odometry import KEYFRAMES, Keyframe
from d2swarm_core.messages.radio import NEIGHBOURS
from d2swarm_core.messages.scan_places import SCAN_CLOUDS, SCAN_REQUESTS, SCAN_SUMMARIES, ScanCloud
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.teammates import MAP_FRAME, MapFrame
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.pace import Pace
from d2swarm_estimation.voxels import thinned
from d2swarm_lio.loops import correlation, matching, storage
from d2swarm_lio.loops.exchange import Exchange
from d2swarm_lio.loops.matching import Candidate, Match
from d2swarm_lio.loops.places import Places
from d2swarm_lio.loops.submap import Odometer, RecentScans, Submap

_MOST_PLACES = 800
_STORE_NS = 3 * NS_PER_S // 2  # between stored places, on average
_LOOP_NS, _CONFIRMED_LOOP_NS = 3 * NS_PER_S, 8 * NS_PER_S  # to the next try, and after a loop that changed nothing
_CONFIRMED_M = 0.03
_LOCALISE_NS = NS_PER_S  # between searches of a loaded map, until this drone is in it


class ScanLoops(Component):
    publishes = (LOOP_EDGES, ARTIFACTS, SCAN_SUMMARIES.outgoing, SCAN_REQUESTS.outgoing, SCAN_CLOUDS.outgoing)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        self.own, self._saved = Places(), Places()
        self._recent, self._storing = RecentScans(drone_id), Pace()
        self._exchange = exchange = Exchange(drone_id, self.own, self.publish)
        self._frame = MapFrame(0, 0, np.eye(4), 0.0)
        self._next_search_ns = {self.own: 0, self._saved: 0}
        self._matched: set[int] = set()
        self._warning = ""
        self.subscribe(KEYFRAMES, self._on_keyframe)
        self.subscribe(MAP_FRAME, self._on_map_frame)
        self.subscribe(TRAJECTORIES, self._on_trajectory)
        self.subscribe(EFFORT, self._on_effort)
        self.subscribe(NEIGHBOURS, exchange.meet)
        self.subscribe(SCAN_SUMMARIES.incoming, lambda summary: exchange.hear(summary, self.now_ns))
        self.subscribe(SCAN_REQUESTS.incoming, lambda request: exchange.answer(request, self.now_ns))
        self.subscribe(SCAN_CLOUDS.incoming, self._on_cloud)

    def warm_up(self) -> None:
        lie.warm_up()
        correlation.warm_up()
        matching.warm_up()
        thinned(np.eye(3), 1.0)

    def load_map(self, saved: SavedMap) -> None:
        for place in storage.from_map(saved):
            self._saved.add(place, Odometer(0, 0.0, 0.0), place.summary.T_map_imu)
        if not len(self._saved) and not self.rig.cameras:
            self._warning = (
                f"{saved.path} holds no LiDAR places, so this drone can join it only through a teammate. "
                "Save the map again, with a drone that has a LiDAR."
            )

    def waiting_for(self) -> list[str]:
        strangers = [f"uav{drone}" for drone in self._exchange.strangers if drone not in self._matched]
        return [f"No LiDAR place is in common yet with {', '.join(strangers)}."] if strangers else []

    def on_tick(self) -> None:
        self._exchange.tick(self.now_ns)
        if self._warning:
            self.report("map", self._warning, Level.WARNING)
            self._warning = ""

    def on_finish(self) -> None:
        places, saved = list(self.own), self._saved
        if places:
            self.publish(ARTIFACTS, storage.to_point_cloud(places))
        if places and self.settings.pgo.save_map:
            new = [place for place in places if not saved.covers(place.summary, len(place.points_cm))]
            self.publish(ARTIFACTS, storage.to_part(new))

    def _on_effort(self, effort: Effort) -> None:
        self._exchange.slowdown = 1 / max(effort.share, LEAST_SHARE)

    def _on_trajectory(self, trajectory: Trajectory) -> None:
        if trajectory.drone == self.drone_id:
            self.own.follow(trajectory)

    def _on_map_frame(self, frame: MapFrame) -> None:
        if frame.map_id != self._frame.map_id:
            old = self._frame_of(frame.session)
            self.own.move(frame.session, old.map_id, frame.map_id, frame.T_map_odom @ lie.inverse(old.T_map_odom))
        self._frame, self._exchange.map_id = frame, frame.map_id

    def _frame_of(self, session: int) -> MapFrame:
        return self._frame if self._frame.session == session else MapFrame(session, 0, np.eye(4), 0.0)

    def _on_keyframe(self, keyframe: Keyframe) -> None:
        """The place is described only if it is to be stored, announced or searched for."""
        if not self._recent.add(keyframe):
            return
        own, frame, odometer = self.own, self._frame_of(keyframe.session), self._recent.odometer
        view = self._recent.view(frame.map_id, frame.T_map_odom)
        is_covered = own.covers(view, self._recent.point_count, keyframe.session)
        is_new = not is_covered and self._storing.allows(self.now_ns, _STORE_NS)
        is_announced = self._exchange.wants_summary(self.now_ns)
        masks = {own: own.may_close_loop(view, odometer), self._saved: np.ones(len(self._saved), bool)}
        searches = [it for it, mask in masks.items() if self.now_ns >= self._next_search_ns[it] and mask.any()]
        if not (is_new or is_announced or searches):
            return
        submap = self._recent.describe(view)
        for places in searches:
            self._close_loop(submap, places, masks[places])
        if is_announced:
            self._exchange.announce(submap)
        if is_new:
            own.add(submap, odometer, keyframe.T_odom_imu)
        if len(own) > _MOST_PLACES:
            own.thin_out()

    def _close_loop(self, query: Submap, places: Places, allowed: Array) -> None:
        summary = query.summary
        comparable = allowed & places.in_map_of(summary, self._recent.odometer.session)
        wait_ns = _LOOP_NS if places is self.own or comparable.any() else _LOCALISE_NS
        if found := self._link(query, places.nearest(summary, comparable), places, allowed):
            place, match = found
            if place.summary.map_id == summary.map_id:
                moved_m = math.dist((place.summary.T_map_imu @ match.T_place_query)[:3, 3], summary.T_map_imu[:3, 3])
                wait_ns = _CONFIRMED_LOOP_NS if moved_m < _CONFIRMED_M else wait_ns
                if places is self.own:
                    ago_s = (summary.keyframe - place.summary.keyframe) / NS_PER_S
                    self.report(
                        "loop", f"The scan matches the place of {ago_s:.0f} s ago, {moved_m:.2f} m from the estimate."
                    )
        self._next_search_ns[places] = self.now_ns + round(self._exchange.slowdown * wait_ns)

    def _on_cloud(self, cloud: ScanCloud) -> None:
        if (asked := self._exchange.receive(cloud)) and self._link(*asked, self.own):
            self._exchange.follow_up(cloud.sender, self.now_ns)
            if cloud.sender not in self._matched:
                self._matched.add(cloud.sender)
                self.report("match", f"First LiDAR place in common with uav{cloud.sender}.")

    def _link(
        self, query: Submap, candidate: Candidate | None, places: Places, allowed: Array | bool = True
    ) -> tuple[Submap, Match] | None:
        """Publish an edge to the candidate. Where the map predicts none, or a wrong one, search without the map."""
        match = matching.match(candidate, query) if candidate else None
        if not match and (not candidate or candidate.score is None):
            candidate = places.recognise(query.summary, allowed)
            match = matching.match(candidate, query) if candidate else None
        if not (candidate and match):
            return None
        a, b = candidate.place.summary, query.summary
        self.publish(
            LOOP_EDGES, LoopEdge(a.sender, a.keyframe, b.sender, b.keyframe, match.T_place_query, match.covariance)
        )
        return candidate.place, match

"""The swarm's map, as one drone keeps it in flight."""

from dataclasses import replace

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.component import Component
from d2swarm_core.map_parts import FIRST_SAVED_DRONE, SavedMap
from d2swarm_core.messages.artifacts import ARTIFACTS, METRICS, Metric
from d2swarm_core.messages.graph import (
    GRAPH_SNAPSHOTS,
    GRAPH_UPDATES,
    LOOP_EDGES,
    TRAJECTORIES,
    GraphUpdate,
    LoopEdge,
    Trajectory,
)
from d2swarm_core.messages.odometry import KEYFRAMES, Keyframe
from d2swarm_core.messages.radio import NEIGHBOURS, Neighbours
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.teammates import MAP_FRAME
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_pgo import noise, stored
from d2swarm_pgo.agent import Agent, warm_up
from d2swarm_pgo.flight import Flight, founder
from d2swarm_pgo.pacing import Pacer, Round
from d2swarm_pgo.tuning import in_flight

_REPEAT_NS = 240_000_000  # an update that is not acknowledged by then is sent again
_SUMMARY_NS = 5 * NS_PER_S
_SUMMARY_NS_PER_KEYFRAME = 5_000_000  # long trajectories are published less often
_FINAL_STEPS = 10


class SwarmMap(Component):
    publishes = (MAP_FRAME, TRAJECTORIES, METRICS, ARTIFACTS, GRAPH_SNAPSHOTS, GRAPH_UPDATES.outgoing)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        self._agent = Agent(drone_id, in_flight(settings.pgo))
        self._swarm, self._graph = self._agent.swarm, self._agent.graph
        self._flight, self._pacer = Flight(self._graph, drone_id), Pacer()
        self._loaded: stored.LoadedMap | None = None
        self._in_reach: set[int] | None = None  # None until comm says
        self._sent_ns: dict[int, int] = {}
        self._summary_ns = self._metric_ns = self._map_id = 0
        self._loops_found = self._loops_accepted = self._loops_reported = 0
        self._warnings: set[str] = set()
        self.subscribe(KEYFRAMES, self._on_keyframe)
        self.subscribe(LOOP_EDGES, self._on_loop_edge)
        self.subscribe(GRAPH_UPDATES.incoming, self._on_update)
        self.subscribe(NEIGHBOURS, self._on_neighbours)

    def warm_up(self) -> None:
        warm_up()

    def load_map(self, saved: SavedMap) -> None:
        self._loaded = stored.LoadedMap(saved)

    def waiting_for(self) -> list[str]:
        if not len(self._flight.keyframes):
            return ["The map waits for the estimator's first keyframe."]
        if self._loaded and self._map_id > 0:
            return ["No place of the loaded map has been recognised yet."]
        return []

    def on_tick(self) -> None:
        """Algorithm 5."""
        if not len(self._flight.keyframes):
            return
        if due := self._pacer.next_round(self.now_ns, len(self._graph.nodes)):
            self._optimise(due)
        self._send_updates()
        if abs(self.now_ns - self._summary_ns) >= max(
            _SUMMARY_NS, _SUMMARY_NS_PER_KEYFRAME * len(self._flight.keyframes)
        ):
            self._publish_summary()

    def on_finish(self) -> None:
        if not len(self._flight.keyframes):
            return
        for _ in range(_FINAL_STEPS):
            if self._agent.solve_locally(self._pacer.whole_round(len(self._graph.nodes)).first) < 1e-4:
                break
        self._publish_map_frame()
        self._publish_summary()
        self.publish(GRAPH_SNAPSHOTS, stored.snapshot(self._graph))
        if self.settings.pgo.save_map:
            self.publish(ARTIFACTS, stored.map_part(self._graph, self._flight.keyframes.node))
        if strays := np.count_nonzero(self._graph.nodes.map_id[self._flight.keyframes.node] != self._map_id):
            self._warn_once(f"No loop edges join the map to the {strays} keyframes from before a restart or a loss.")
        if self._loaded and self._map_id > 0:
            self._warn_once("No place of the loaded map was recognised, so this flight has a frame of its own.")

    def _on_keyframe(self, keyframe: Keyframe) -> None:
        if not (np.isfinite(keyframe.T_odom_imu).all() and np.isfinite(keyframe.recent_T_odom_imu).all()):
            self._warn_once("A keyframe's pose is not finite. Such keyframes are left out of the map.")
        elif self._flight.is_new(keyframe):
            if not len(self._flight.keyframes):
                self._start(keyframe)
            self._flight.add(keyframe)
            self._pacer.saw_keyframe(self.now_ns)
            self._swarm.keyframes_came(self.drone_id, [keyframe.id])
            self._take_news()
            self._publish_map_frame()

    def _start(self, first: Keyframe) -> None:
        self._swarm.boot = first.id or 1
        if self._loaded:
            self.report("map", f"Loaded a map of {len(self._loaded.poses)} keyframes.")
            if self._loaded.left_out:
                self._warn_once(f"{self._loaded.left_out} saved keyframes never joined the map, and are not used.")

    def _on_loop_edge(self, edge: LoopEdge) -> None:
        ends = {(edge.drone_a, edge.keyframe_a), (edge.drone_b, edge.keyframe_b)}
        if len(ends) < 2 or self.drone_id not in (edge.drone_a, edge.drone_b):
            self._warn_once("A loop edge does not join a keyframe of this drone to another. Such edges are left out.")
        elif not (np.isfinite(edge.T_a_b).all() and np.isfinite(edge.covariance).all()):
            self._warn_once("A loop edge is not finite. Such edges are left out.")
        elif all(self._can_have(*end) for end in ends):
            self._loops_found += 1
            self._swarm.add_loops([replace(edge, covariance=noise.of_loop(edge.covariance))])
            self._take_news()

    def _can_have(self, drone: int, keyframe_id: int) -> bool:
        return drone < FIRST_SAVED_DRONE or bool(
            self._loaded and self._loaded.bring_in(self._graph, drone, keyframe_id)
        )

    def _on_update(self, update: GraphUpdate) -> None:
        if update.receiver == self.drone_id and len(self._flight.keyframes):
            self._swarm.receive(update)
            self._take_news()

    def _on_neighbours(self, neighbours: Neighbours) -> None:
        self._in_reach = set(neighbours.ids.tolist())

    def _take_news(self) -> None:
        news = self._swarm.take_news()
        touched = np.array([*(node for loop in news.loops for node in loop[:2]), *news.with_new_duals], np.int64)
        self._loops_accepted += len(news.loops)
        if len(touched) or news.merges:
            self._flight.tie(touched)
            self._pacer.disturb()
        for old_id, new_id in news.merges:
            self.report("merge", f"Merged {self._map_name(old_id)} into {self._map_name(new_id)}.")
        if news.merges:
            self._publish_map_frame()

    def _optimise(self, due: Round) -> None:
        change = self._agent.pose_round(due.first, fixed_for_good=due.whole)
        self._pacer.round_done(due, change, self._agent.work)
        self._publish_map_frame()
        if due.whole and self._swarm.links and abs(self.now_ns - self._metric_ns) >= NS_PER_S // 2:
            self._metric_ns = self.now_ns
            self.publish(METRICS, Metric(self.now_ns, "Graph consensus error (m)", self._agent.disagreement_m))

    def _send_updates(self) -> None:
        for teammate, link in self._swarm.links.items():
            if self._in_reach is None or teammate in self._in_reach:
                update = link.compose(
                    self._swarm.boot, repeat=abs(self.now_ns - self._sent_ns.get(teammate, 0)) >= _REPEAT_NS
                )
                if update:
                    self.publish(GRAPH_UPDATES.outgoing, update)
                    if update.sequence:
                        self._sent_ns[teammate] = self.now_ns

    def _publish_map_frame(self) -> None:
        frame = self._flight.map_frame()
        if self._map_id and frame.map_id > self._map_id:
            self.report(
                "map",
                "The odometry broke off. A new map begins, until loop edges join it to the old one.",
                Level.WARNING,
            )
        self._map_id = frame.map_id
        self.publish(MAP_FRAME, frame)

    def _publish_summary(self) -> None:
        self._summary_ns, nodes, placed = self.now_ns, self._graph.nodes, self._flight.placed()
        self.publish(TRAJECTORIES, Trajectory(self.drone_id, self._map_id, nodes.id[placed], nodes.T[placed]))
        if self._loops_accepted > self._loops_reported:
            self._loops_reported = self._loops_accepted
            self.report("loop", f"The map has accepted {self._loops_accepted} of {self._loops_found} loop edges.")

    def _map_name(self, map_id: int) -> str:
        return "the loaded map" if map_id < 0 else f"the map of uav{founder(map_id)}"

    def _warn_once(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            self.report("map", text, Level.WARNING)

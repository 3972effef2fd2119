"""The swarm's map, as one drone keeps it in flight."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.component import Component, Output
from d2swarm_core.map_parts import FIRST_SAVED_DRONE, SavedMap
from d2swarm_core.messages.artifacts import ARTIFACTS, METRICS, Metric
from d2swarm_core.messages.graph import (
    CLUSTER_HOLDINGS,
    GRAPH_SNAPSHOTS,
    GRAPH_UPDATES,
    LOOP_CLUSTERS,
    LOOP_EDGES,
    TRAJECTORIES,
    GraphUpdate,
    LoopEdge,
    Trajectory,
)
from d2swarm_core.messages.health import HEALTH, Health, HealthState
from d2swarm_core.messages.odometry import KEYFRAMES, Keyframe
from d2swarm_core.messages.radio import NEIGHBOURS, Neighbours
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.teammates import MAP_FRAME, MapFrame
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_pgo import noise, stored
from d2swarm_pgo.agent import Agent, warm_up
from d2swarm_pgo.decisions import Decisions
from d2swarm_pgo.flight import founder, new_map_id
from d2swarm_pgo.graph import ODOMETRY
from d2swarm_pgo.pacing import Pacer, Round
from d2swarm_pgo.partners import Partners
from d2swarm_pgo.swarm_graph import SwarmGraph
from d2swarm_pgo.tuning import Tuning, in_flight

_REPEAT_NS = 240_000_000  # an update that is not acknowledged by then is sent again
_SUMMARY_NS = 5 * NS_PER_S
_SUMMARY_NS_PER_KEYFRAME = 5_000_000  # long trajectories are published less often
_FINAL_STEPS = 10
_WHOLE_KEYFRAMES = 500  # the newest, which are never contracted
_SPARSIFYING_PERIOD = 50  # keyframes
_CATCHING_UP_NS = 2 * NS_PER_S  # for teammates to follow a move of the map


class SwarmMap(Component):
    publishes = (
        *(MAP_FRAME, TRAJECTORIES, METRICS, ARTIFACTS, GRAPH_SNAPSHOTS),
        *(GRAPH_UPDATES.outgoing, LOOP_CLUSTERS.outgoing, CLUSTER_HOLDINGS.outgoing),
    )

    def __init__(self, drone_id: int, rig: Rig, settings: Settings, tuning: Tuning | None = None) -> None:
        super().__init__(drone_id, rig, settings)
        self._swarm = SwarmGraph(drone_id, tuning or in_flight(settings.pgo))
        self.graph, self._flight = self._swarm.graph, self._swarm.flight
        self._agent, self._decisions = Agent(self._swarm), Decisions(self._swarm)
        self._pacer, self._partners = Pacer(self._swarm.tuning.is_paced), Partners()
        self._loaded: stored.LoadedMap | None = None
        self._in_reach: list[int] | None = None  # None until comm says
        self._healths: deque[Health] = deque(maxlen=1000)  # the changes that bear on the next keyframe
        self._sent_ns: dict[int, int] = {}
        self._summary_ns = self._metric_ns = self._map_id = 0
        self._moved_m, self._moved_ns = 0.0, 0
        self._loops_found = self._loops_reported = 0
        self._warnings: set[str] = set()
        gossip = self._decisions.gossip
        self.subscribe(KEYFRAMES, self._on_keyframe)
        self.subscribe(HEALTH, self._healths.append)
        self.subscribe(LOOP_EDGES, self._on_loop_edge)
        self.subscribe(GRAPH_UPDATES.incoming, self._on_update)
        self.subscribe(LOOP_CLUSTERS.incoming, gossip.take_clusters)
        self.subscribe(CLUSTER_HOLDINGS.incoming, lambda holdings: self._send(gossip.take_holdings(holdings)))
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

    def needs_ticks(self) -> bool:
        """Alone, the tick that follows each keyframe is enough."""
        return bool(self._in_reach)

    def on_tick(self) -> None:
        """Algorithm 5, with the coarse graph in place of its outlier rejection and its initialisation."""
        if not len(self._flight.keyframes):
            return
        decisions, neighbours = self._decisions, self._in_reach or []
        self._send(decisions.share(self.now_ns, len(neighbours)) + decisions.gossip.compare(self.now_ns, neighbours))
        if decisions.is_due(self.now_ns, len(neighbours), self._pacer.is_resting(self.now_ns)):
            self._decide()
        self._update_use()
        if due := self._pacer.next_round(self.now_ns, len(self.graph.nodes)):
            self._optimise(due)
        self._send_updates()
        if abs(self.now_ns - self._summary_ns) >= max(
            _SUMMARY_NS, _SUMMARY_NS_PER_KEYFRAME * len(self._flight.keyframes)
        ):
            self._publish_summary()

    def on_finish(self) -> None:
        if not len(self._flight.keyframes):
            return
        if self._decisions.is_behind:
            self._decide()
        self._update_use()
        for _ in range(_FINAL_STEPS):
            if self._agent.solve_locally(self._pacer.whole_round(len(self.graph.nodes)).first) < 1e-4:
                break
        self._publish_map_frame()
        self._publish_summary()
        self.publish(GRAPH_SNAPSHOTS, stored.snapshot(self.graph))
        if self.settings.pgo.save_map:
            self.publish(ARTIFACTS, stored.map_part(self.graph, self._flight))
        if strays := np.count_nonzero(self.graph.nodes.map_id[self._flight.keyframes.node] != self._map_id):
            self._warn_once(f"No loop edges join the map to the {strays} keyframes from before a restart or a loss.")
        if self._loaded and self._map_id > 0:
            self._warn_once("No place of the loaded map was recognised, so this flight has a frame of its own.")

    def _on_keyframe(self, keyframe: Keyframe) -> None:
        if not (np.isfinite(keyframe.T_odom_imu).all() and np.isfinite(keyframe.recent_T_odom_imu).all()):
            self._warn_once("A keyframe's pose is not finite. Such keyframes are left out of the map.")
        elif self._flight.is_new(keyframe):
            if not len(self._flight.keyframes):
                self._start(keyframe)
            self._flight.add(keyframe, self._worst_health(keyframe.id))
            self._pacer.saw_keyframe(self.now_ns)
            self._swarm.keyframes_came(self.drone_id, [keyframe.id])
            if len(self._flight.keyframes) > 1 and self.graph.nodes.starts_segment[self._flight.last]:
                text = "The odometry broke off. A new map begins, until loop edges join it to the old one."
                self.report("map", text, Level.WARNING)
            self._sparsify()
            self._publish_map_frame()

    def _worst_health(self, until_ns: int) -> int:
        """Since the keyframe before."""
        worst = max((health.state for health in self._healths if health.t_ns <= until_ns), default=HealthState.GOOD)
        while len(self._healths) > 1 and self._healths[1].t_ns <= until_ns:
            self._healths.popleft()
        return worst

    def _sparsify(self) -> None:
        keyframes = self._flight.keyframes
        if len(keyframes) > _WHOLE_KEYFRAMES and len(keyframes) % _SPARSIFYING_PERIOD == 0:
            self._swarm.sparsify(int(keyframes.node[-_WHOLE_KEYFRAMES]))

    def _start(self, first: Keyframe) -> None:
        self._swarm.boot, self._decisions.gossip.origin = first.id or 1, new_map_id(self.drone_id, first.id)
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
            self._add_loop(edge)

    def _add_loop(self, edge: LoopEdge) -> None:
        self._loops_found += 1
        self._swarm.add_loop(replace(edge, covariance=noise.of_loop(edge.covariance)))

    def _can_have(self, drone: int, keyframe_id: int) -> bool:
        if drone >= FIRST_SAVED_DRONE:
            return bool(self._loaded and self._loaded.bring_in(self._swarm, drone, keyframe_id))
        if drone == self.drone_id:
            return True
        map_ids = self._swarm.coarse.map_ids
        newest = max((segment for segment in map_ids if segment > 0 and founder(segment) == drone), default=0)
        return self._partners.admit(drone, self.now_ns, len(self._in_reach or []), map_ids.get(newest) == self._map_id)

    def _on_update(self, update: GraphUpdate) -> None:
        if update.receiver == self.drone_id and len(self._flight.keyframes):
            self._swarm.receive(update)

    def _on_neighbours(self, neighbours: Neighbours) -> None:
        self._in_reach = neighbours.ids.tolist()

    def _decide(self) -> None:
        """The graph may have made some of the coarse graph's move by itself, so a round follows at once."""
        nodes, last = self.graph.nodes, self._flight.last
        position, map_id = nodes.T[last, :3, 3].copy(), self._map_id
        for kind, text, level in self._decisions.decide(self.now_ns):
            self.report(kind, text, level)
        self._update_use()
        self._agent.forget_factorisation()
        moved_m = float(np.linalg.norm(nodes.T[last, :3, 3] - position))
        if nodes.map_id[last] == map_id and moved_m > self._recent_move_m():
            self._moved_m, self._moved_ns = moved_m, self.now_ns
        self._optimise(self._pacer.whole_round(len(nodes)))

    def _recent_move_m(self) -> float:
        return self._moved_m if abs(self.now_ns - self._moved_ns) < _CATCHING_UP_NS else 0.0

    def _update_use(self) -> None:
        if self._swarm.is_disturbed:
            self._swarm.update_use()
            self._pacer.disturb()

    def _send(self, outputs: list[Output]) -> None:
        for topic, message in outputs if self._swarm.tuning.shares_keyframes else ():
            self.publish(topic, message)

    def _optimise(self, due: Round) -> None:
        change = self._agent.pose_round(due.first, fixed_for_good=due.whole)
        self._pacer.round_done(self.now_ns, due, change < self._swarm.tolerance_m / 4, self._agent.work)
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
        """Its sigma also covers what the drones have yet to agree on."""
        flight = self._flight
        self._map_id = int(self.graph.nodes.map_id[flight.last])
        sigma_m = math.hypot(flight.sigma_m(), self._agent.disagreement_m, self._recent_move_m())
        self.publish(MAP_FRAME, MapFrame(int(flight.keyframes.session[-1]), self._map_id, flight.T_map_odom, sigma_m))

    def _publish_summary(self) -> None:
        self._summary_ns, flight, placed = self.now_ns, self._flight, self._flight.placed()
        trajectory = Trajectory(self.drone_id, self._map_id, flight.keyframes.id[placed], flight.poses(placed))
        self.publish(TRAJECTORIES, trajectory)
        edges = self.graph.edges
        used = int(np.count_nonzero(edges.used & (edges.cluster != ODOMETRY)))
        if used != self._loops_reported:
            self._loops_reported = used
            self.report("loop", f"The map uses {used} of {self._loops_found} loop edges.")

    def _warn_once(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            self.report("map", text, Level.WARNING)

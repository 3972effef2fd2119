"""The map on thin links: each drone solves the whole swarm's graph, from map packets, and sends no updates."""

from collections import deque
from dataclasses import replace

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.messages.graph import TRAJECTORIES, GraphUpdate, LoopEdge, Trajectory
from d2swarm_core.messages.odometry import Keyframe
from d2swarm_core.messages.packets import REBUILT_PATHS, RELAYED_LOOPS, RebuiltPath
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_pgo import noise
from d2swarm_pgo.flight import Flight
from d2swarm_pgo.swarm_map import SwarmMap

_NO_IDS, _NO_POSES, _NO_POINTS = np.zeros(0, np.int64), np.zeros((0, 4, 4)), np.zeros((0, 3))


class _OwnFlight(Flight):
    def tie(self, nodes: Array) -> None:
        """The graph may also hold this drone's keyframes from before a restart, as teammates passed them back."""
        super().tie(np.intersect1d(nodes, self.keyframes.node))


class PacketMap(SwarmMap):
    """Drones that hold the same packets have the same keyframes, edges and map ids, and so the same map."""

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        self._flight = _OwnFlight(self._graph, drone_id)
        self._flights: dict[tuple[int, int], Flight] = {}  # the rebuilt ones, by drone and session
        self._paths: deque[RebuiltPath] = deque()  # they wait for the first own keyframe
        self._joined: set[frozenset[tuple[int, int]]] = set()
        self.subscribe(REBUILT_PATHS, self._paths.append)
        self.subscribe(RELAYED_LOOPS, self._on_relayed_loop)

    def on_tick(self) -> None:
        while self._paths and len(self._flight.keyframes):
            self._add_path(self._paths.popleft())
        self._swarm.links.clear()  # missing keyframes come in packets, so nobody is asked for them
        super().on_tick()

    def _add_path(self, path: RebuiltPath) -> None:
        flight = self._flights.setdefault((path.drone, path.session), Flight(self._graph, path.drone))
        for id_, T, covariance in zip(path.keyframe_ids.tolist(), path.T_odom_imu, path.step_covariances, strict=True):
            keyframe = Keyframe(id_, path.session, T, covariance, _NO_IDS, _NO_POSES, _NO_IDS, _NO_POINTS)
            if (path.drone, id_) not in self._graph.index and flight.is_new(keyframe):
                flight.add(keyframe)
        self._swarm.keyframes_came(path.drone, path.keyframe_ids.tolist())
        self._take_news()

    def _on_loop_edge(self, edge: LoopEdge) -> None:
        if self._is_first(edge):
            super()._on_loop_edge(edge)

    def _on_relayed_loop(self, edge: LoopEdge) -> None:
        if self._is_first(edge):
            self._loops_found += 1
            self._swarm.add_loops([replace(edge, covariance=noise.of_loop(edge.covariance))])
            self._take_news()

    def _is_first(self, edge: LoopEdge) -> bool:
        """Two drones may both match the same two keyframes."""
        ends = frozenset({(edge.drone_a, edge.keyframe_a), (edge.drone_b, edge.keyframe_b)})
        is_first = ends not in self._joined
        self._joined.add(ends)
        return is_first

    def _on_update(self, update: GraphUpdate) -> None:
        self._warn_once(f"uav{update.sender} sends no map packets, so our maps cannot merge. Give both one comm.mode.")

    def _publish_summary(self) -> None:
        super()._publish_summary()
        nodes = self._graph.nodes
        for drone in sorted({drone for drone, _ in self._flights} - {self.drone_id}):
            placed = np.flatnonzero((nodes.drone == drone) & (nodes.map_id == self._map_id))
            if len(placed):
                self.publish(TRAJECTORIES, Trajectory(drone, self._map_id, nodes.id[placed], nodes.T[placed]))

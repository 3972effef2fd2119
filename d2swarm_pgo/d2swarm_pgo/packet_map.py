"""The map on thin links: each drone solves the whole swarm's graph, from map packets, and sends no updates."""

from collections import deque
from dataclasses import replace

import numpy as np

from d2swarm_core.messages.graph import TRAJECTORIES, GraphUpdate, LoopEdge, Trajectory
from d2swarm_core.messages.packets import REBUILT_PATHS, RELAYED_LOOPS, RebuiltPath
from d2swarm_core.messages.radio import Neighbours
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_pgo.flight import Flight, bare_keyframe
from d2swarm_pgo.swarm_map import SwarmMap
from d2swarm_pgo.tuning import in_flight


class PacketMap(SwarmMap):
    """Drones that hold the same packets have the same keyframes, edges and map ids, and so the same map."""

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings, replace(in_flight(settings.pgo), shares_keyframes=False))
        self._flights: dict[tuple[int, int], Flight] = {}  # the rebuilt ones, by drone and session
        self._paths: deque[RebuiltPath] = deque()  # they wait for the first own keyframe
        self._joined: set[frozenset[tuple[int, int]]] = set()
        self.subscribe(REBUILT_PATHS, self._paths.append)
        self.subscribe(RELAYED_LOOPS, self._on_relayed_loop)

    def on_tick(self) -> None:
        while self._paths and len(self._flight.keyframes):
            self._add_path(self._paths.popleft())
        super().on_tick()

    def _add_path(self, path: RebuiltPath) -> None:
        flight = self._flights.setdefault((path.drone, path.session), Flight(self.graph, path.drone))
        for id_, T, covariance in zip(path.keyframe_ids.tolist(), path.T_odom_imu, path.step_covariances, strict=True):
            keyframe = bare_keyframe(id_, path.session, T, covariance)
            if (path.drone, id_) not in self.graph.index and flight.is_new(keyframe):
                flight.add(keyframe)
        self._swarm.keyframes_came(path.drone, path.keyframe_ids.tolist())

    def _on_loop_edge(self, edge: LoopEdge) -> None:
        if self._is_first(edge):
            super()._on_loop_edge(edge)

    def _on_relayed_loop(self, edge: LoopEdge) -> None:
        if self._is_first(edge):
            self._add_loop(edge)

    def _is_first(self, edge: LoopEdge) -> bool:
        """Two drones may both match the same two keyframes."""
        ends = frozenset({(edge.drone_a, edge.keyframe_a), (edge.drone_b, edge.keyframe_b)})
        is_first = ends not in self._joined
        self._joined.add(ends)
        return is_first

    def _sparsify(self) -> None:
        """Drones would contract different nodes, and their maps would part."""

    def _on_neighbours(self, neighbours: Neighbours) -> None:
        """Nothing is exchanged with them, and this drone holds the clusters of all."""

    def _on_update(self, update: GraphUpdate) -> None:
        self._warn_once(f"uav{update.sender} sends no map packets, so our maps cannot merge. Give both one comm.mode.")

    def _publish_summary(self) -> None:
        super()._publish_summary()
        nodes = self.graph.nodes
        for drone in sorted({drone for drone, _ in self._flights} - {self.drone_id}):
            placed = np.flatnonzero((nodes.drone == drone) & (nodes.map_id == self._map_id))
            if len(placed):
                self.publish(TRAJECTORIES, Trajectory(drone, self._map_id, nodes.id[placed], nodes.T[placed]))

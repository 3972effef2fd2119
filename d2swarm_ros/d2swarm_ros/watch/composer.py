"""Composes a drone's beacons from its own topics. Each is small, so the path and the edges go a piece at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.drone import ESTIMATORS
from d2swarm_core.messages.beacon import MAX_PATH_POINTS, MAX_REASON_BYTES, STARTING, Beacon
from d2swarm_core.messages.graph import LOOP_EDGES, TRAJECTORIES, LoopEdge, Trajectory
from d2swarm_core.messages.health import HEALTH, Health, HealthState
from d2swarm_core.messages.nodes import NODE_STATUS, NodeStatus
from d2swarm_core.messages.odometry import ODOMETRY, Odometry
from d2swarm_core.messages.radio import NEIGHBOURS, Neighbours
from d2swarm_core.messages.teammates import MAP_FRAME, TEAMMATE_POSES, MapFrame, TeammatePoses
from d2swarm_core.topics import Topic

_STALE_NS = NS_PER_S  # a pose that is older is no longer called good
_STATUS_STALE_S = 3.0
_PATH_POINTS, _SHORTEST_STEP_NS = 240, NS_PER_S // 2
_EDGE_SLOTS, _EDGES_PER_BEACON = 64, 3
# A node waits for those before it, so the first one's reason is the cause.
_ORDER = {part.name: number for parts in ESTIMATORS.values() for number, part in enumerate(parts)}

Handlers = dict[Topic[Any], Callable[[Any], None]]


class BeaconComposer:
    """`clock_s` is the wall clock, by which CPU and traffic are measured."""

    def __init__(self, drone_id: int, clock_s: Callable[[], float]) -> None:
        self._drone_id, self._clock_s = drone_id, clock_s
        self._state: Odometry | None = None
        self._frame: MapFrame | None = None
        self._health: Health | None = None
        self._trajectory: Trajectory | None = None
        self._teammates: TeammatePoses | None = None
        self._heard = 0
        self._statuses: dict[str, tuple[float, NodeStatus, Array]] = {}  # when, what, and its rates
        self._edges: dict[int, LoopEdge] = {}
        self._edge_count = self._next_slot = self._path_ns = 0
        # The first are rare, and cannot be had later. The others cost CPU, and are heard only while a station listens.
        self.always: Handlers = {MAP_FRAME: self._setter("_frame"), LOOP_EDGES: self._on_edge}
        self.when_watched: Handlers = {
            ODOMETRY: self._setter("_state"),
            HEALTH: self._setter("_health"),
            TEAMMATE_POSES: self._setter("_teammates"),
            TRAJECTORIES: self._on_trajectory,
            NEIGHBOURS: self._on_neighbours,
            NODE_STATUS: self._on_status,
        }

    def compose(self, now_ns: int) -> Beacon:
        state, frame, teammates = self._state, self._frame, self._teammates
        t_ns, map_id, T = 0, 0, np.eye(4)
        if state and np.isfinite(state.T_odom_imu).all():
            t_ns, T = max(state.t_ns, 1), state.T_odom_imu
            if frame and frame.session == state.session:
                map_id, T = frame.map_id, frame.T_map_odom @ T
        trajectory = self._trajectory if self._trajectory and self._trajectory.map_id == map_id else None
        from_ns, to_ns, path = self._next_stretch(trajectory) if trajectory else (0, 0, np.zeros((0, 3)))
        slots, edges = self._next_edges(trajectory) if trajectory else ([], np.zeros((0, 2, 3)))
        path, edges = path - T[:3, 3], edges - T[:3, 3]
        unit_m = max(np.abs(path).max(initial=1.0), np.abs(edges).max(initial=1.0)) / 32000
        recent = [rates for at_s, _, rates in self._statuses.values() if self._clock_s() - at_s < _STATUS_STALE_S]
        cpu_cores, sent_bytes_per_s = sum(recent, np.zeros(2))
        health, reason = self._condition(now_ns, has_pose=t_ns > 0)
        return Beacon(
            t_ns=t_ns,
            map_id=map_id,
            T_map_imu=T,
            health=health,
            reason=reason.encode()[:MAX_REASON_BYTES].decode(errors="ignore"),
            heard=min(self._heard, 255),
            localised=min(len(teammates.ids), 255) if teammates and now_ns - teammates.t_ns < _STALE_NS else 0,
            cpu_cores=float(cpu_cores),
            sent_bytes_per_s=float(sent_bytes_per_s),
            path_from_ns=from_ns,
            path_to_ns=to_ns,
            unit_m=float(unit_m),
            path=np.round(path / unit_m).astype(np.int16),
            edge_slots=np.array(slots, np.uint8),
            edges=np.round(edges / unit_m).astype(np.int16),
        )

    def _condition(self, now_ns: int, has_pose: bool) -> tuple[int, str]:
        """The estimator's own word holds only while its poses come: one that has died says nothing more."""
        if self._state is None and self._frame is None:
            nodes = sorted(self._statuses.keys() & _ORDER.keys(), key=lambda node: _ORDER[node])
            waits = (self._statuses[node][1].waiting_for for node in nodes)
            return STARTING, next(filter(None, waits), "It has no pose yet.").partition("\n")[0]
        if self._state is None or not has_pose:
            return HealthState.LOST, "The estimator gives no pose."
        if now_ns - self._state.t_ns > _STALE_NS:
            return (
                HealthState.LOST,
                f"The estimator has given no pose for {(now_ns - self._state.t_ns) / NS_PER_S:.0f} s.",
            )
        if self._health is None:
            return HealthState.DEGRADED, "The estimator has not said how healthy it is."
        silent = [node for node, (at_s, _, _) in self._statuses.items() if self._clock_s() - at_s > _STATUS_STALE_S]
        return self._health.state, self._health.reason or (f"Silent nodes: {', '.join(silent)}." if silent else "")

    def _next_stretch(self, trajectory: Trajectory) -> tuple[int, int, Array]:
        ids = trajectory.keyframe_ids
        first_ns, last_ns = int(ids[0]), int(ids[-1])
        step_ns = max(_SHORTEST_STEP_NS, (last_ns - first_ns) // _PATH_POINTS)
        from_ns = self._path_ns if first_ns <= self._path_ns < last_ns else first_ns
        to_ns = self._path_ns = min(from_ns + step_ns * (MAX_PATH_POINTS - 1), last_ns)
        times = np.linspace(from_ns - first_ns, to_ns - first_ns, 1 + -(-(to_ns - from_ns) // step_ns))
        axes = trajectory.T_map_imu[:, :3, 3].T
        return from_ns, to_ns, np.column_stack([np.interp(times, ids - first_ns, axis) for axis in axes])

    def _next_edges(self, trajectory: Trajectory) -> tuple[list[int], Array]:
        """Each runs from this drone's keyframe to where the edge measures the other one."""
        slots, ends = [], []
        for _ in range(min(_EDGES_PER_BEACON, len(self._edges))):
            slot = self._next_slot = (self._next_slot + 1) % len(self._edges)
            edge = self._edges[slot]
            is_first = edge.drone_a == self._drone_id
            other = edge.T_a_b[:3, 3] if is_first else -edge.T_a_b[:3, 3] @ edge.T_a_b[:3, :3]
            for T in trajectory.T_map_imu[
                trajectory.keyframe_ids == (edge.keyframe_a if is_first else edge.keyframe_b)
            ]:
                slots.append(slot)
                ends.append([T[:3, 3], T[:3, 3] + T[:3, :3] @ other])
        return slots, np.reshape(ends, (-1, 2, 3))

    def _setter(self, name: str) -> Callable[[Any], None]:
        return lambda message: setattr(self, name, message)

    def _on_edge(self, edge: LoopEdge) -> None:
        if np.isfinite(edge.T_a_b).all():
            self._edges[self._edge_count % _EDGE_SLOTS] = edge
            self._edge_count += 1

    def _on_trajectory(self, trajectory: Trajectory) -> None:
        ids = trajectory.keyframe_ids
        if trajectory.drone == self._drone_id and len(ids) and ids[0] >= 0 and (np.diff(ids) > 0).all():
            self._trajectory = trajectory

    def _on_neighbours(self, neighbours: Neighbours) -> None:
        self._heard = len(neighbours.ids)

    def _on_status(self, status: NodeStatus) -> None:
        now_s = self._clock_s()
        before_s, before, rates = self._statuses.get(status.node, (now_s, status, np.zeros(2)))
        if now_s - before_s > 0.5:
            rates = np.maximum([status.cpu_s - before.cpu_s, status.bytes_sent - before.bytes_sent], 0) / (
                now_s - before_s
            )
        self._statuses[status.node] = now_s, status, rates

"""Where teammates are now, from their broadcast odometry and what is known of how their odom frames lie in ours."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.component import Component
from d2swarm_core.messages.health import HealthState
from d2swarm_core.messages.odometry import Odometry
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.teammates import (
    ALIGNMENTS,
    DRONE_STATES,
    HEALTH_REPORTS,
    MAP_FRAME,
    TEAMMATE_POSES,
    Alignment,
    DroneState,
    HealthReport,
    MapFrame,
    TeammatePoses,
)
from d2swarm_estimation import extrapolation
from d2swarm_estimation.alignment import UncertainPose, is_moderate
from d2swarm_estimation.alignment_graph import AgeingAlignment, AlignmentGraph, Member
from d2swarm_estimation.health import DRIFT_RATES
from d2swarm_estimation.map_gate import MapGate

SILENT_NS = 2 * NS_PER_S  # a state as old as this counts for nothing
_OVERDUE_NS = 2 * NS_PER_S // 5  # with no new state for this long, extrapolation is off by decimetres, and stops
_REVIEW_NS, _REVIEWS_PER_FRAME = NS_PER_S // 4, 2
_REPEAT_NS = NS_PER_S // 2  # one alignment, and the health, are broadcast this often, so that a loss is made good
_THIN_STATE_NS, _THIN_REPEAT_NS = 190_000_000, 2 * NS_PER_S  # the periods on a thin link; the first also when alone
_STATE_NS_PER_LISTENER = 7_000_000  # a large swarm speaks less often, so that no drone hears much more than in a small
_CONTRADICTION = 6.0  # Mahalanobis distance
_DETECTION_DELAY_S = 1.0  # a fault may have lasted this long before health shows it


class TeammateTracker:
    """Lives in an estimator of any kind, and subscribes and publishes through it.

    An alignment comes from the estimator (`align`), from the teammate itself, along a chain of teammates, or through
    the map. With `on_demand`, the tracker sends nothing until it hears a drone that is not in `exclude`.
    """

    publishes = (DRONE_STATES.outgoing, ALIGNMENTS.outgoing, HEALTH_REPORTS.outgoing, TEAMMATE_POSES)

    def __init__(self, host: Component, on_demand: bool = False) -> None:
        self._host, self._id, self._on_demand = host, host.drone_id, on_demand
        self.exclude: set[int] = set()
        self.is_active = not on_demand
        self._graph = AlignmentGraph()
        self._members = self._graph.members  # this drone too
        self._reports: dict[int, HealthReport] = {}  # also of drones that only the estimator follows
        self._best: dict[int, UncertainPose] = {}
        self._gates: dict[int, MapGate] = defaultdict(MapGate)
        self._review_ns: dict[int, int] = defaultdict(int)
        self._map: MapFrame | None = None
        self._unsent: list[int] = []
        self._repeat_ns = self._state_ns = 0
        self._is_thin = host.settings.comm.mode.endswith("_vip")
        host.subscribe(DRONE_STATES.incoming, self._on_state)
        host.subscribe(HEALTH_REPORTS.incoming, self._on_health)
        host.subscribe(ALIGNMENTS.incoming, self._on_alignment)
        host.subscribe(MAP_FRAME, self.set_map_frame)

    def update(
        self, odometry: Odometry, health: HealthState = HealthState.GOOD, observed: TeammatePoses | None = None
    ) -> None:
        """Broadcast the own state, and publish every localised teammate's pose at that instant.

        `observed` are poses that the estimator has itself. They go out as they are, but for the drones' health.
        """
        own, heard = self._follow(odometry, health), self._heard(odometry.t_ns)
        self.is_active = not (self._on_demand and self.exclude.issuperset(heard))
        period_ns = max(_THIN_STATE_NS * (self._is_thin or not heard), _STATE_NS_PER_LISTENER * len(heard))
        self._broadcast(own, heard, period_ns)
        others = heard if observed is None else sorted(set(heard) - set(observed.ids.tolist()))
        for teammate in sorted(others, key=self._review_ns.__getitem__)[:_REVIEWS_PER_FRAME]:
            if odometry.t_ns >= self._review_ns[teammate]:
                self._review_ns[teammate] = odometry.t_ns + _REVIEW_NS
                self._review(teammate)
        since_ns = self._host.now_ns - _OVERDUE_NS - 2 * period_ns
        located = [drone for drone in others if drone in self._best and self._members[drone].arrived_ns > since_ns]
        if poses := self._poses(own, located, observed):
            self._host.publish(TEAMMATE_POSES, self._widened_by_health(poses))

    def align(self, teammate: int, session: int, T_odom_teammate_odom: UncertainPose) -> None:
        """Take the estimator's present belief of where a teammate's odom frame is."""
        if self._id in self._members and self._graph.member(teammate, session) and T_odom_teammate_odom.is_sound():
            self._fuse(teammate, T_odom_teammate_odom)
            self._gates[teammate].measured_ns = self._members[self._id].state.t_ns

    def alignment(self, teammate: int) -> UncertainPose | None:
        """The best belief of where a teammate's odom frame is, if it is localised."""
        return self._best.get(teammate)

    @property
    def localised(self) -> int:
        """How many teammates are."""
        return len(self._best)

    def health(self, teammate: int) -> HealthState:
        return self._members[teammate].health if teammate in self._members else HealthState.LOST

    def set_map_frame(self, frame: MapFrame) -> None:
        self._map = frame

    def waiting_for(self) -> list[str]:
        if self._id not in self._members:
            return []
        return [
            f"uav{teammate} is heard but not localised: we have seen nothing in common yet, and our maps are not merged"
            for teammate in self._heard(self._members[self._id].state.t_ns)
            if teammate not in self._best and teammate not in self.exclude
        ]

    # What comes in.

    def _on_state(self, state: DroneState) -> None:
        fields = state.T_odom_imu, state.velocity, state.acceleration, state.angular_velocity, state.T_map_odom
        if state.sender == self._id or not is_moderate(*fields, state.travelled_m, state.map_sigma_m):
            return
        if (member := self._graph.member(state.sender, state.session)) is None:
            self._graph.admit(state, self._host.now_ns)
            self._best.pop(state.sender, None)
            self._gates.pop(state.sender, None)
            self._reports.pop(state.sender, None)
        elif not state.t_ns <= member.state.t_ns < state.t_ns + SILENT_NS:  # else it was overtaken on the way
            member.state, member.arrived_ns = state, self._host.now_ns

    def _on_health(self, report: HealthReport) -> None:
        last = self._reports.get(report.sender)
        is_overtaken = last is not None and report.t_ns < last.t_ns < report.t_ns + SILENT_NS
        if is_overtaken or report.state not in DRIFT_RATES or not is_moderate(report.drift_rad, report.drift_m):
            return
        self._reports[report.sender] = report
        if member := self._graph.member(report.sender, report.session):
            member.report = report

    def _on_alignment(self, message: Alignment) -> None:
        first = self._graph.member(message.sender, message.session)
        second = self._graph.member(message.teammate, message.teammate_session)
        pose = UncertainPose(message.T_odom_teammate_odom, (message.covariance + message.covariance.T) / 2)
        lengths = message.travelled_m, message.teammate_travelled_m
        if first is None or second is None or first is second or not (pose.is_sound() and is_moderate(*lengths)):
            return
        alignment = AgeingAlignment(pose, first.mark(lengths[0]), second.mark(lengths[1]))
        if message.teammate != self._id:
            self._graph.put(message.sender, message.teammate, alignment)
        elif (theirs := alignment.now().inverse()).is_sound():
            self._fuse(message.sender, theirs)

    def _fuse(self, teammate: int, new: UncertainPose) -> None:
        edge = self._graph.edges.get((self._id, teammate))
        if edge and (old := edge.now()).is_sound() and old.distance(new) < _CONTRADICTION:
            new = old.intersect(new)
        else:
            self._review_ns[teammate] = self._repeat_ns = 0
            self._unsent = [*(drone for drone in self._unsent if drone != teammate), teammate]
        marks = self._members[self._id].mark(), self._members[teammate].mark()
        self._graph.put(self._id, teammate, AgeingAlignment(new, *marks))

    def _heard(self, t_ns: int) -> list[int]:
        members = self._members.items()
        return sorted(drone for drone, it in members if drone != self._id and abs(t_ns - it.state.t_ns) < SILENT_NS)

    # The own state.

    def _follow(self, odometry: Odometry, health: HealthState) -> Member:
        own = self._graph.member(self._id, odometry.session)
        if self._map is None or self._map.session != odometry.session:
            self._map = MapFrame(odometry.session, 0, np.eye(4), 0.0)
        step_m = float(np.linalg.norm(odometry.T_odom_imu[:3, 3] - own.position)) if own else 0.0
        state = DroneState(
            sender=self._id,
            session=odometry.session,
            t_ns=odometry.t_ns,
            T_odom_imu=odometry.T_odom_imu,
            velocity=odometry.velocity,
            angular_velocity=odometry.angular_velocity,
            acceleration=odometry.acceleration,
            travelled_m=own.state.travelled_m + step_m if own else 0.0,
            map_id=self._map.map_id,
            T_map_odom=self._map.T_map_odom,
            map_sigma_m=self._map.sigma_m,
        )
        if own is None:
            self._graph.admit(state, self._host.now_ns)
            self._best.clear()
            self._gates.clear()
            self._reports.pop(self._id, None)
            own = self._members[self._id]
        if own.report or health != HealthState.GOOD:
            if health != own.health:
                self._repeat_ns = 0
            elapsed_s = (state.t_ns - own.state.t_ns) / NS_PER_S + _DETECTION_DELAY_S * (health > own.health)
            before, (rad_per_s, m_per_s) = own.mark(), DRIFT_RATES[health]
            drifts = before.drift_rad + elapsed_s * rad_per_s, before.drift_m + elapsed_s * m_per_s
            own.report = self._reports[self._id] = HealthReport(
                self._id, state.session, state.t_ns, int(health), *drifts
            )
        own.state = state
        return own

    def _broadcast(self, own: Member, heard: list[int], period_ns: int) -> None:
        t_ns = own.state.t_ns
        is_state_due, is_repeat_due = t_ns >= self._state_ns, t_ns >= self._repeat_ns
        if own.report and (is_repeat_due or (is_state_due and own.health != HealthState.GOOD)):
            self._host.publish(HEALTH_REPORTS.outgoing, own.report)
        if is_state_due and self.is_active:
            self._state_ns = t_ns + period_ns
            self._host.publish(DRONE_STATES.outgoing, own.state)
        if is_repeat_due:
            self._repeat_ns = t_ns + (_THIN_REPEAT_NS if self._is_thin else _REPEAT_NS)
            self._unsent = self._unsent or [drone for drone in heard if (self._id, drone) in self._graph.edges]
            if self.is_active and self._unsent:
                self._broadcast_alignment(own.state, self._members[self._unsent.pop()].state)

    def _broadcast_alignment(self, own: DroneState, other: DroneState) -> None:
        if edge := self._graph.edges.get((self._id, other.sender)):
            pose, ends = edge.now(), (self._id, own.session, other.sender, other.session)
            message = Alignment(*ends, pose.T, pose.covariance, own.travelled_m, other.travelled_m)
            self._host.publish(ALIGNMENTS.outgoing, message)

    # Teammates' poses.

    def _review(self, teammate: int) -> None:
        """Choose a teammate's best alignment."""
        gate, measured = self._gates[teammate], self._graph.best_chain(self._id, teammate)
        was_disputed = gate.disputed_since_ns is not None
        measured = measured if measured is not None and measured.is_sound() else None
        best = gate.combine(measured, self._members[self._id], self._members[teammate])
        if gate.disputed_since_ns is not None and not was_disputed:
            text = f"The map contradicts where uav{teammate} was measured to be, and is not used for its pose."
            self._host.report("teammate", text, Level.WARNING)
        if best is None or not best.is_sound():
            self._best.pop(teammate, None)
            return
        if teammate not in self._best:
            self._host.report("teammate", f"Localised uav{teammate}.")
        self._best[teammate] = best

    def _poses(self, own: Member, ids: list[int], observed: TeammatePoses | None) -> TeammatePoses | None:
        if not ids:
            return observed
        states, alignments = [self._members[drone].state for drone in ids], [self._best[drone] for drone in ids]
        columns = [np.array(ids, np.uint16), *extrapolation.locate(own.state, states, alignments)]
        if observed is not None:
            given = observed.ids, observed.T_imu_teammate, observed.covariances
            columns = [np.concatenate(pair) for pair in zip(given, columns, strict=True)]
        return TeammatePoses(own.state.t_ns, *columns)

    def _widened_by_health(self, poses: TeammatePoses) -> TeammatePoses:
        states = {
            drone: HealthState(report.state)
            for drone, report in self._reports.items()
            if report.state != HealthState.GOOD and abs(poses.t_ns - report.t_ns) < SILENT_NS
        }
        if not states:
            return poses
        rates = [DRIFT_RATES[states.get(drone, HealthState.GOOD)] for drone in (self._id, *poses.ids.tolist())]
        variances, covariances = (_DETECTION_DELAY_S * np.array(rates)) ** 2, poses.covariances.copy()
        own_turn, own_shift = variances[0]
        turns, shifts = variances[1:, :1], variances[1:, 1:] + own_shift
        extrapolation.add_errors(covariances, poses.T_imu_teammate, own_turn, turns, shifts)
        return replace(poses, covariances=covariances)


def warm_up() -> None:
    lie.warm_up()

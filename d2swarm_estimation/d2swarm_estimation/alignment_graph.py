"""The alignments that drones have measured between their odom frames, how they age, and chains of them."""

import heapq
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.health import HealthState
from d2swarm_core.messages.teammates import DroneState, HealthReport
from d2swarm_estimation.alignment import UncertainPose, around

_DRIFT_PER_METRE = np.array([4e-4, 4e-4, 1e-3, 4e-3, 4e-3, 4e-3]) ** 2  # variances that healthy odometry gains
_POSITION_DRIFT_PER_METRE = float(_DRIFT_PER_METRE[3:].sum())


@dataclass(eq=False)
class Member:
    """What is known of one session of a drone."""

    state: DroneState
    arrived_ns: int
    report: HealthReport | None = None

    @property
    def health(self) -> HealthState:
        return HealthState(self.report.state) if self.report else HealthState.GOOD

    @property
    def position(self) -> Array:
        return self.state.T_odom_imu[:3, 3]

    def mark(self, travelled_m: float | None = None) -> "Mark":
        drifts = (self.report.drift_rad, self.report.drift_m) if self.report else (0.0, 0.0)
        return Mark(self, self.state.travelled_m if travelled_m is None else travelled_m, *drifts)


@dataclass(frozen=True, eq=False)
class Mark:
    """A moment of a drone's flight, from which its odometry's drift is counted."""

    member: Member
    travelled_m: float
    drift_rad: float
    drift_m: float

    def since(self) -> tuple[float, float, float]:
        """The length flown since, and the angle and length that it may have drifted by in bad health."""
        length_m, report = max(self.member.state.travelled_m - self.travelled_m, 0.0), self.member.report
        if report is None:
            return length_m, 0.0, 0.0
        return length_m, report.drift_rad - self.drift_rad, report.drift_m - self.drift_m


class AgeingAlignment:
    """An alignment that was good at one moment of each drone's flight."""

    def __init__(self, pose: UncertainPose, first: Mark, second: Mark) -> None:
        self.pose, self._marks = pose, (first, second)
        self._variance_m2 = pose.position_variance(lie.transform(pose.T, second.member.position))

    def now(self) -> UncertainPose:
        """Widened by the drift of both drones since."""
        first, second = (mark.member.position for mark in self._marks)
        covariance = self.pose.covariance
        for mark, position in zip(self._marks, (first, lie.transform(self.pose.T, second)), strict=True):
            length_m, *faulty = mark.since()
            covariance = covariance + around(position, length_m * _DRIFT_PER_METRE + np.repeat(faulty, 3) ** 2)
        return UncertainPose(self.pose.T, covariance)

    def variance_m2(self) -> float:
        """Roughly that of the second drone's position now. It is cheap enough to rank chains by."""
        drifts = (mark.since() for mark in self._marks)
        return self._variance_m2 + sum(m * _POSITION_DRIFT_PER_METRE + 3 * faulty_m**2 for m, _, faulty_m in drifts)


class AlignmentGraph:
    """Its nodes are the drones' present sessions. An edge is what one of them measured of another."""

    def __init__(self) -> None:
        self.members: dict[int, Member] = {}
        self.edges: dict[tuple[int, int], AgeingAlignment] = {}
        self._neighbours: dict[int, dict[int, tuple[int, int]]] = defaultdict(dict)  # with the newer of the two edges

    def admit(self, state: DroneState, now_ns: int) -> None:
        """A drone is new, or has started again: nothing that was measured of it holds."""
        drone = state.sender
        self.members[drone] = Member(state, now_ns)
        for other in self._neighbours.pop(drone, {}):
            del self._neighbours[other][drone]
            self.edges.pop((drone, other), None)
            self.edges.pop((other, drone), None)

    def member(self, drone: int, session: int) -> Member | None:
        member = self.members.get(drone)
        return member if member is not None and member.state.session == session else None

    def put(self, a: int, b: int, alignment: AgeingAlignment) -> None:
        self.edges[a, b] = alignment
        self._neighbours[a][b] = self._neighbours[b][a] = a, b

    def best_chain(self, start: int, goal: int) -> UncertainPose | None:
        """T_start_goal along the edges whose variances add up to least, by Dijkstra's search."""
        queue: list[tuple[float, int, int]] = [(0.0, start, start)]
        before: dict[int, int] = {}
        while queue and goal not in before:
            cost, drone, previous = heapq.heappop(queue)
            if drone not in before:
                before[drone] = previous
                for other, pair in self._neighbours[drone].items():
                    if other not in before:
                        heapq.heappush(queue, (cost + self.edges[pair].variance_m2(), other, drone))
        chain, drone = None, goal
        while drone in before and drone != start:
            pair = self._neighbours[before[drone]][drone]
            step = self.edges[pair].now() if pair[1] == drone else self.edges[pair].now().inverse()
            chain, drone = step if chain is None else step @ chain, before[drone]
        return chain

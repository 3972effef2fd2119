"""A drone's health over its whole flight: what health.csv says, and `lost` wherever there is no pose."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.health import HealthState
from d2swarm_io.run_folder.loader import DroneRun, Run

_START_UP_NS = 5 * NS_PER_S  # so much before the first pose is no part of the flight
_POSE_LASTS_NS = 3 * NS_PER_S // 2


class Span(NamedTuple):
    """On the clock of the drone's recording."""

    start_ns: int
    end_ns: int
    state: HealthState
    reason: str

    @property
    def seconds(self) -> float:
        return (self.end_ns - self.start_ns) / NS_PER_S


def health_spans(run: Run, drone: DroneRun) -> list[Span]:
    """In order. There are none for a run from before health was written."""
    t_ns, changes = np.sort(drone.odometry.t_ns), sorted(drone.health, key=lambda health: health.t_ns)
    start_ns = drone.summary.get("start_ns", 0)
    end_ns = start_ns + round(drone.summary.get("seconds", 0) * NS_PER_S) if run.summary.get("complete") else start_ns
    if not len(t_ns):
        return [Span(start_ns, end_ns, HealthState.LOST, "It gave no pose.")]
    if not changes:
        return []
    start_ns, end_ns = min(start_ns + _START_UP_NS if start_ns else t_ns[0], t_ns[0]), max(end_ns, t_ns[-1])
    gaps = np.flatnonzero(np.diff(t_ns) > _POSE_LASTS_NS)
    change_ns, expiries = [health.t_ns for health in changes], t_ns[[*gaps, -1]] + _POSE_LASTS_NS
    cuts = np.unique(np.clip([start_ns, t_ns[0], *change_ns, *expiries, *t_ns[gaps + 1], end_ns], start_ns, end_ns))
    spans: list[Span] = []
    for from_ns, to_ns in pairwise(cuts.tolist()):
        health = changes[max(np.searchsorted(change_ns, from_ns, "right") - 1, 0)]
        state, reason = HealthState(health.state), health.reason
        if from_ns < t_ns[0]:
            state, reason = HealthState.LOST, "Odometry had not started."
        elif state != HealthState.LOST and from_ns - t_ns[t_ns.searchsorted(from_ns, "right") - 1] >= _POSE_LASTS_NS:
            state, reason = HealthState.LOST, "There was no pose."
        if spans and (spans[-1].state, spans[-1].reason) == (state, reason):
            from_ns = spans.pop().start_ns
        spans.append(Span(from_ns, to_ns, state, reason))
    return spans


def share(spans: list[Span], state: HealthState) -> float:
    """Of the flight's time."""
    total_s = sum(span.seconds for span in spans)
    return sum(span.seconds for span in spans if span.state == state) / total_s if total_s else 0.0


def mostly_lost(run: Run) -> list[int]:
    """The ids of the drones that were lost for most of their flight."""
    return [
        drone.id
        for drone in run.drones
        if not len(drone.odometry.t_ns) or share(health_spans(run, drone), HealthState.LOST) > 0.5
    ]

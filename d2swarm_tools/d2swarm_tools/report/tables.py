"""The figures of a run in words and rows, the same for the terminal and the page."""

import math
from typing import Any

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.health import HealthState
from d2swarm_core.messages.status import Level
from d2swarm_io.run_folder.loader import DroneRun, Run
from d2swarm_tools.flight_health import Span, health_spans, share

_NONE = "–"
_BRIEFLY_DEGRADED_S = 2.0  # no more than this in a flight is worth no warning


def drone_rows(run: Run, figures: dict[str, Any]) -> list[dict[str, str]]:
    """One row for each drone, by column title. Columns with nothing in them are left out."""
    rows = [
        {
            "drone": f"uav{drone.id}",
            "recording": str(drone.summary.get("recording", _NONE)),
            "poses": f"{len(drone.odometry.t_ns)}/{drone.summary.get('frames', 0)}",
            "health": _health(health_spans(run, drone)),
            "odometry ATE": _metres(figures["odometry_ate_m"].get(drone.id)),
            "final ATE": _metres(figures["final_ate_m"].get(drone.id)),
            "CPU a frame": _cpu_per_frame(drone),
            "sent": _traffic(drone),
        }
        for drone in run.drones
    ]
    titles = [title for title in rows[0] if any(row[title] != _NONE for row in rows)]
    return [{title: row[title] for title in titles} for row in rows]


def headline(run: Run, figures: dict[str, Any]) -> dict[str, str]:
    flown_m = sum(np.linalg.norm(np.diff(drone.final.positions, axis=0), axis=1).sum() for drone in run.drones)
    ates = list(figures["odometry_ate_m"].values())
    return {"Flown": f"{flown_m:.1f} m"} | ({"Mean odometry ATE": _metres(sum(ates) / len(ates))} if ates else {})


def swarm_figures(run: Run, figures: dict[str, Any]) -> dict[str, str]:
    if not _swarm_expected(run):
        return {}
    lines = {"Teammates localised": f"{figures['coverage']:.0%} of frames"}
    if figures["relative_m"] is not None:
        lines["Relative error"] = f"{_metres(figures['relative_m'])}, {figures['relative_deg']:.2f}°"
    if len(run.maps) > 1:
        lines["Maps"] = f"{len(run.maps)}, not merged"
    elif figures["swarm_final_ate_m"] is not None:
        lines["Final ATE in one map"] = _metres(figures["swarm_final_ate_m"])
    return lines


def truth_note(figures: dict[str, Any]) -> str:
    """Nothing where ground truth covers the flights."""
    parts = [f"{part:.0%} of uav{drone}'s poses" for drone, part in figures["scored_share"].items() if part < 0.99]
    return f"Errors are scored only where there is ground truth: for {', '.join(parts)}." if parts else ""


def problems(run: Run) -> list[str]:
    """What the user must know before trusting the run."""
    found = ["The run was stopped before the recordings ended."] if run.summary.get("complete") is False else []
    for drone in run.drones:
        texts = [*drone.summary.get("warnings", [])]
        if not len(drone.odometry.t_ns):
            texts.append("It gave no pose.")
        else:
            texts += _health_problems(health_spans(run, drone), run.start_ns - drone.offset_ns)
        if not (len(drone.odometry.t_ns) and (drone.teammates or not _swarm_expected(run))):
            texts += drone.summary.get("waiting_for", [])
        by_kind: dict[str, list[str]] = {}
        for event in drone.records("event"):
            if event["level"] >= Level.WARNING and event["kind"] != "input":  # those are counted in `warnings`
                by_kind.setdefault(event["kind"], []).append(event["text"])
        texts += [first + (f" ({len(more)} more like it)" if more else "") for first, *more in by_kind.values()]
        found += [f"uav{drone.id}: {text}" for text in texts]
    return found


def _health_problems(spans: list[Span], start_ns: int) -> list[str]:
    texts = []
    for state, least_s in ((HealthState.LOST, 0.0), (HealthState.DEGRADED, _BRIEFLY_DEGRADED_S)):
        chosen = [span for span in spans if span.state == state]
        if (seconds := sum(span.seconds for span in chosen)) > least_s:
            longest = max(chosen, key=lambda span: span.seconds)
            texts.append(
                f"{state.name.capitalize()} for {seconds:.1f} s, {share(spans, state):.0%} of the flight. "
                f"{'Longest from' if len(chosen) > 1 else 'From'} {(longest.start_ns - start_ns) / NS_PER_S:.1f} s: "
                f"{longest.reason}"
            )
    return texts


def _health(spans: list[Span]) -> str:
    if len(states := {span.state for span in spans}) < 2:
        return states.pop().name.lower() if states else _NONE
    return f"{math.floor(100 * share(spans, HealthState.GOOD))}% good"


def _swarm_expected(run: Run) -> bool:
    return len(run.drones) > 1 and not run.summary.get("solo")


def _metres(value: float | None) -> str:
    return _NONE if value is None else f"{value:.3f} m"


def _cpu_per_frame(drone: DroneRun) -> str:
    frames, cpu_s = drone.summary.get("frames"), drone.summary.get("cpu_s")
    return f"{1e3 * cpu_s / frames:.1f} ms" if frames and cpu_s else _NONE


def _traffic(drone: DroneRun) -> str:
    t_ns, sent = drone.odometry.t_ns, drone.summary.get("bytes_sent")
    seconds = (t_ns[-1] - t_ns[0]) / NS_PER_S if len(t_ns) else 0
    return f"{sent / seconds / 1e3:.1f} kB/s" if sent and seconds > 0 else _NONE

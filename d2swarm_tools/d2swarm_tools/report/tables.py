"""The figures of a run in words and rows, the same for the terminal and the page."""

from typing import Any

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.status import Level
from d2swarm_io.run_folder.loader import DroneRun, Run

_NONE = "–"


def drone_rows(run: Run, figures: dict[str, Any]) -> list[dict[str, str]]:
    """One row for each drone, by column title. Columns with nothing in them are left out."""
    rows = [
        {
            "drone": f"uav{drone.id}",
            "recording": str(drone.summary.get("recording", _NONE)),
            "poses": f"{len(drone.odometry.t_ns)}/{drone.summary.get('frames', 0)}",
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


def problems(run: Run) -> list[str]:
    """What the user must know before trusting the run."""
    found = ["The run was stopped before the recordings ended."] if run.summary.get("complete") is False else []
    for drone in run.drones:
        texts = [*drone.summary.get("warnings", [])]
        if not len(drone.odometry.t_ns):
            texts.append("It gave no pose.")
        if not (len(drone.odometry.t_ns) and (drone.teammates or not _swarm_expected(run))):
            texts += drone.summary.get("waiting_for", [])
        by_kind: dict[str, list[str]] = {}
        for event in drone.records("event"):
            if event["level"] >= Level.WARNING and event["kind"] != "input":  # those are counted in `warnings`
                by_kind.setdefault(event["kind"], []).append(event["text"])
        texts += [first + (f" ({len(more)} more like it)" if more else "") for first, *more in by_kind.values()]
        found += [f"uav{drone.id}: {text}" for text in texts]
    return found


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

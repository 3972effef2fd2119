"""The report's charts over time, and its bars."""

from collections.abc import Callable

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_io.run_folder.loader import DroneRun, Run
from d2swarm_tools.evaluation import Evaluation
from d2swarm_tools.report.health_chart import health_chart
from d2swarm_tools.report.map_chart import trajectory_charts
from d2swarm_tools.report.mesh_chart import mesh_charts
from d2swarm_tools.report.plotting import Chart, Trace, axes, colour, label, line, numbers

_Curve = tuple[Array, Array]  # stamps in replay time, and values
_MOST_EVENT_MARKS = 500  # of each kind and drone


def sections(run: Run, evaluation: Evaluation) -> dict[str, list[Chart]]:
    """The charts that have something to show, by heading."""
    start_ns = run.start_ns

    def over_time(title: str, unit: str, curve: Callable[[DroneRun], _Curve | None], note: str = "") -> Chart:
        curves = {drone.id: points for drone in run.drones if (points := curve(drone)) and points[1].any()}
        traces = [line(drone, (t_ns - start_ns) / NS_PER_S, values) for drone, (t_ns, values) in curves.items()]
        values = np.concatenate([values for _, values in curves.values()] or [np.zeros(1)])
        scale = {"type": "log"} if 0 < 1e3 * np.nanmin(values) < np.nanmax(values) else {"rangemode": "tozero"}
        return Chart(title, traces, axes("time (s)", unit, **scale), note)

    def errors(drone: DroneRun, kind: str) -> _Curve | None:
        aligned = getattr(evaluation, kind).get(drone.id)
        if aligned is None:
            return None
        t_ns = (drone.odometry if kind == "odometry" else drone.final).t_ns
        errors_m = np.full(len(t_ns), np.nan)  # the curve breaks where there is no ground truth
        errors_m[np.isin(t_ns, aligned.t_ns)] = aligned.errors_m
        return t_ns + drone.offset_ns, errors_m

    def relative(title: str, unit: str, field: str) -> Chart:
        note = "As each drone knew them at the time; RMS over its teammates."
        return over_time(title, unit, lambda drone: _relative_errors(drone, evaluation, field), note)

    def metric(name: str) -> Chart:
        return over_time(name, "", lambda drone: _logged(drone, "metric", "value", name=name))

    metrics = sorted({record["name"] for drone in run.drones for record in drone.records("metric")})
    everything = {
        "Health": [health_chart(run)],
        "Trajectories": trajectory_charts(run, start_ns),
        "Dense map": mesh_charts(run),
        "Errors": [
            over_time(
                "Odometry", "m", lambda drone: errors(drone, "odometry"), "After a rigid alignment of each drone."
            ),
            over_time("Final keyframes", "m", lambda drone: errors(drone, "final"), "Each drone aligned by itself."),
            relative("Teammates' positions", "m", "metres"),
            relative("Teammates' rotations", "degrees", "degrees"),
        ],
        "Swarm": [
            over_time("Teammates localised", "teammates", _teammate_counts),
            over_time("Traffic", "kB/s sent", _traffic),
            _bars(run, "Traffic by channel", "kB sent", "bytes_by_channel", lambda drone: 1e-3),
        ],
        "Convergence": [metric(name) for name in metrics],
        "Timing": [
            over_time("CPU time", "ms a frame", _cpu_per_frame, "Without reading the recording."),
            _bars(run, "CPU time by component", "ms a frame", "cpu_s_by_component", _per_frame_ms),
            over_time(
                "Memory", "MB", lambda d: _logged(d, "totals", "memory_mb"), "Of the process that hosted the drone."
            ),
        ],
        "Events": [_timeline(run, start_ns)],
    }
    shown = {heading: [chart for chart in charts if chart.traces] for heading, charts in everything.items()}
    return {heading: charts for heading, charts in shown.items() if charts}


def _logged(drone: DroneRun, record_type: str, field: str, **wanted: str) -> _Curve:
    records = [r for r in drone.records(record_type) if wanted.items() <= r.items() and r.get(field) is not None]
    return np.array([r["t_ns"] for r in records], np.int64), np.array([r[field] for r in records], float)


def _relative_errors(drone: DroneRun, evaluation: Evaluation, field: str) -> _Curve | None:
    pairs = [errors for (own, _), errors in evaluation.relative.items() if own == drone.id]
    if not pairs:
        return None
    t_ns, frames = np.unique(np.concatenate([pair.t_ns for pair in pairs]), return_inverse=True)
    squares = np.concatenate([getattr(pair, field) for pair in pairs]) ** 2
    return t_ns + drone.offset_ns, np.sqrt(np.bincount(frames, squares) / np.bincount(frames))


def _teammate_counts(drone: DroneRun) -> _Curve:
    t_ns = drone.odometry.t_ns
    counts = sum((np.isin(t_ns, poses.t_ns) for poses in drone.teammates.values()), np.zeros(len(t_ns)))
    return t_ns + drone.offset_ns, counts


def _traffic(drone: DroneRun) -> _Curve:
    t_ns, sent = _logged(drone, "totals", "bytes_sent")
    return t_ns[1:], np.diff(sent) / np.maximum(np.diff(t_ns), 1) * NS_PER_S / 1e3


def _cpu_per_frame(drone: DroneRun) -> _Curve:
    (t_ns, cpu_s), (_, frames) = _logged(drone, "totals", "cpu_s"), _logged(drone, "totals", "frames")
    busy = np.diff(frames) > 0
    return t_ns[1:][busy], 1e3 * np.diff(cpu_s)[busy] / np.diff(frames)[busy]


def _per_frame_ms(drone: DroneRun) -> float:
    return 1e3 / max(drone.summary["frames"], 1)


def _bars(run: Run, title: str, unit: str, field: str, scale: Callable[[DroneRun], float]) -> Chart:
    shares = [drone.summary.get(field, {}) for drone in run.drones]
    traces: list[Trace] = [
        {
            "type": "bar",
            "name": label(name),
            "x": [f"uav{drone.id}" for drone in run.drones],
            "y": numbers(np.array([s.get(name, 0) * scale(d) for s, d in zip(shares, run.drones, strict=True)])),
            "marker": {"color": colour(number), "opacity": 0.7},
        }
        for number, name in enumerate(dict.fromkeys(name for share in shares for name in share), 1)
    ]
    legend = {"orientation": "v", "x": 1.02, "y": 1, "yanchor": "top", "traceorder": "reversed"}
    return Chart(title, traces, axes("", unit) | {"barmode": "stack", "bargap": 0.35, "legend": legend})


def _timeline(run: Run, start_ns: int) -> Chart:
    traces = []
    for drone in run.drones:
        by_kind: dict[str, list[dict]] = {}
        for event in drone.records("event"):
            by_kind.setdefault(event["kind"], []).append(event)
        events = [event for kind in by_kind.values() for event in kind[:: -(-len(kind) // _MOST_EVENT_MARKS)]]
        if events:
            traces.append(
                {
                    "name": f"uav{drone.id}",
                    "mode": "markers",
                    "x": [(event["t_ns"] - start_ns) / NS_PER_S for event in events],
                    "y": [label(event["kind"]) for event in events],
                    "text": [label(event["text"]) for event in events],
                    "hoverinfo": "text+name",
                    "marker": {"color": colour(drone.id), "size": 8, "opacity": 0.75},
                }
            )
    return Chart("Timeline", traces, axes("time (s)", "", type="category") | {"scattermode": "group"}, size="wide")

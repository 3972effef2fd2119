"""Each drone's health over time, as a band of colours."""

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.health import HealthState
from d2swarm_io.run_folder.loader import Run
from d2swarm_tools.flight_health import health_spans
from d2swarm_tools.report.plotting import Chart, Trace, axes, label

_COLOURS = {HealthState.GOOD: "#86d3b0", HealthState.DEGRADED: "#f59e0b", HealthState.LOST: "#b91c1c"}


def health_chart(run: Run) -> Chart:
    spans = [(drone, span) for drone in run.drones for span in health_spans(run, drone) if span.seconds]
    traces: list[Trace] = [
        {
            "type": "bar",
            "orientation": "h",
            "name": state.name.lower(),
            "y": [f"uav{drone.id}" for drone, _ in chosen],
            "base": [(span.start_ns + drone.offset_ns - run.start_ns) / NS_PER_S for drone, span in chosen],
            "x": [span.seconds for _, span in chosen],
            "hovertext": [f"{span.seconds:.1f} s {label(span.reason)}" for _, span in chosen],
            "hoverinfo": "text+name",
            "marker": {"color": colour},
        }
        for state, colour in _COLOURS.items()
        if (chosen := [(drone, span) for drone, span in spans if span.state == state])
    ]
    order = [f"uav{drone.id}" for drone in reversed(run.drones)]
    layout = axes("time (s)", "", categoryorder="array", categoryarray=order) | {"barmode": "overlay", "bargap": 0.35}
    note = "As each drone judged it at the time. Point at a stretch for its reason."
    return Chart("Odometry", traces, layout, note, "band" if len(run.drones) < 5 else "wide")

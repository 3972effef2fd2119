"""Charts as the plain data that plotly.js draws."""

import html
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from d2swarm_core.arrays import Array

Trace = dict[str, Any]
_COLOURS = (
    "#2563eb",
    "#ea580c",
    "#059669",
    "#c026d3",
    "#ca8a04",
    "#0891b2",
    "#dc2626",
    "#7c3aed",
    "#65a30d",
    "#78716c",
)
_MOST_POINTS = 2000


@dataclass(frozen=True)
class Chart:
    title: str
    traces: list[Trace]
    layout: dict[str, Any] = field(default_factory=dict)
    note: str = ""
    size: str = "half"  # a class of the page's style sheet


def colour(number: int) -> str:
    """For a drone's id, or any count from 1."""
    return _COLOURS[(number - 1) % len(_COLOURS)]


def label(text: object) -> str:
    """Plotly reads tags in its labels, and users' text must stay text."""
    return html.escape(str(text), quote=False)


def numbers(values: Array, most: int = _MOST_POINTS) -> list[float | None]:
    """Thinned, and short enough for a small file. NaN becomes a gap."""
    thinned = np.asarray(values, float)[:: max(1, -(-len(values) // most))]
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in thinned]


def line(drone: int, x: Array, y: Array, **style: Any) -> Trace:
    return {
        "name": f"uav{drone}",
        "legendgroup": drone,
        "mode": "lines",
        "x": numbers(x),
        "y": numbers(y),
        "line": {"color": colour(drone), "width": 1.6, **style},
    }


def axes(x: str, y: str, **y_options: Any) -> dict[str, Any]:
    return {"xaxis": {"title": {"text": label(x)}}, "yaxis": {"title": {"text": label(y)}, **y_options}}

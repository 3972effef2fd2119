"""The trajectories, with their loop edges and merges."""

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_io.run_folder.loader import DroneRun, Run
from d2swarm_io.run_folder.tum import Poses
from d2swarm_tools.evaluation import align, gaps
from d2swarm_tools.report.plotting import Chart, Trace, axes, colour, label, line, numbers

_MOST_EDGES = 400  # of each kind; more would hide the paths
_MOST_GAPS = 50


def trajectory_charts(run: Run, start_ns: int) -> list[Chart]:
    paths, truths = _paths(run)
    above: list[Trace] = []
    heights = []
    for drone, truth in truths.items():
        for piece in np.split(truth.positions, np.flatnonzero(gaps(truth.t_ns))[:_MOST_GAPS] + 1):
            style = {"name": "ground truth", "legendgroup": "truth", "showlegend": not above}
            above.append(line(drone, *piece.T[:2], color="#94a3b8", width=1, dash="dot") | style)
    above += _loop_edges(run, paths)
    for drone, path in paths.items():
        above.append(line(drone, *path.positions.T[:2], width=2.2))
        heights.append(line(drone, (path.t_ns - start_ns) / 1e9, path.positions[:, 2]))
    above += _marks(run, paths)
    note = "Keyframes after the last optimisation. " + ("Each map is aligned to the ground truth. " if truths else "")
    if len(run.maps) > 1 and not truths:
        note += f"There are {len(run.maps)} separate maps, each drawn from its own origin."
    return [
        Chart("From above", above, axes("x (m)", "y (m)", scaleanchor="x"), note, "map"),
        Chart("Height", heights, axes("time (s)", "z (m)"), size="wide"),
    ]


def _paths(run: Run) -> tuple[dict[int, Poses], dict[int, Poses]]:
    """Estimates and truths by drone, in replay time and, where there is truth, in its frame."""
    paths, truths = {}, {}
    for members in run.maps:
        flown = [(drone, _best_poses(drone)) for drone in members if len(_best_poses(drone).t_ns)]
        known = [(poses, drone.ground_truth) for drone, poses in flown if drone.ground_truth]
        aligned = align(known) if known else None
        for drone, (t_ns, T) in flown:
            paths[drone.id] = Poses(t_ns + drone.offset_ns, aligned.T_truth_estimate @ T if aligned else T)
            if aligned and (truth := drone.ground_truth):
                rows = (truth.t_ns >= t_ns[0]) & (truth.t_ns <= t_ns[-1])
                truths[drone.id] = Poses(truth.t_ns[rows], truth.T[rows])
    return dict(sorted(paths.items())), truths


def _best_poses(drone: DroneRun) -> Poses:
    return drone.final if len(drone.final.t_ns) > 2 else drone.odometry


def _place(path: Poses, t_ns: int) -> Array:
    return path.positions[np.abs(path.t_ns - t_ns).argmin(), :2]


def _loop_edges(run: Run, paths: dict[int, Poses]) -> list[Trace]:
    edges = [(loop["a"], loop["b"]) for drone in run.drones for loop in drone.records("loop")]
    edges = [(a, b) for a, b in edges if a[0] in paths and b[0] in paths]
    traces = []
    for name, is_own, tint in (("between drones", False, "#8b5cf640"), ("within a drone", True, "#0f172a50")):
        if chosen := [(a, b) for a, b in edges if (a[0] == b[0]) == is_own]:
            drawn = chosen[:: -(-len(chosen) // _MOST_EDGES)]
            ends = [(_place(paths[a[0]], a[1]), _place(paths[b[0]], b[1]), (np.nan, np.nan)) for a, b in drawn]
            style = {"name": f"{len(chosen)} loop edges {name}", "legendgroup": name, "hoverinfo": "skip"}
            traces.append(line(1, *np.array(ends).reshape(-1, 2).T, color=tint, width=1) | style)
    return traces


def _marks(run: Run, paths: dict[int, Poses]) -> list[Trace]:
    starts = [(drone, path.positions[0, :2], f"uav{drone} starts") for drone, path in paths.items()]
    merges = [
        (drone.id, _place(paths[drone.id], event["t_ns"]), event["text"])
        for drone in run.drones
        for event in drone.records("event")
        if event["kind"] == "merge" and drone.id in paths
    ]
    return [
        {
            "name": name,
            "mode": "markers",
            "x": numbers(np.array([place[0] for _, place, _ in marks])),
            "y": numbers(np.array([place[1] for _, place, _ in marks])),
            "text": [label(text) for _, _, text in marks],
            "hoverinfo": "text",
            "marker": {"symbol": symbol, "size": size, "color": [colour(drone) for drone, _, _ in marks]},
        }
        for name, symbol, size, marks in (("start", "circle", 10, starts), ("merge", "star", 14, merges))
        if marks
    ]

"""The distributed pose graph: graph files, wrong edges, long flights and saved maps."""

import functools
import resource
import sys
import time
from pathlib import Path

import numpy as np

from harness import DATA, SHARED, Figure, case, d2swarm, named_set, run, scratch, shared_tool

sys.path.append(str(Path(__file__).resolve().parents[1] / "test"))  # for the simulated drones of the tests
sys.path.append(str(SHARED / "tools"))  # score_graph imports score

_GRAPHS = DATA / "pose_graphs"


def _children_cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


@functools.cache
def _compile():
    d2swarm("pgo", _GRAPHS / "tinyGrid3D.g2o.gz", "--out", scratch("pgo"))


def _g2o_figures(percent, *options, garage_cpu_s=None):
    _compile()
    for graph in sorted(_GRAPHS.glob("*.g2o.gz")):
        name, out, before_s = graph.name.split(".")[0], scratch("pgo"), _children_cpu_s()
        d2swarm("pgo", graph, "--out", out, "--robots", 5, *options)
        excess = shared_tool("score_graph").score(graph, out)["excess_percent"]
        yield Figure(f"{name}: cost over the optimum", excess, "%", at_most=percent)
        if name == "parking-garage":
            yield Figure(f"{name}: CPU", _children_cpu_s() - before_s, "s", at_most=garage_cpu_s)


@case
def g2o():
    """The standard g2o graphs, real and simulated, on 5 robots for 300 rounds."""
    return list(_g2o_figures(0.2, "--rounds", 300, garage_cpu_s=30))


@case
def g2o_lossy():
    """The same graphs with 30% loss and 50 ms of delay, for 600 rounds."""
    return list(_g2o_figures(0.5, "--rounds", 600, "--loss", 0.3, "--delay", 0.05))


@case
def cosmo():
    """COSMO-Bench (McGann, Potokar, Kaess): three real robots, with wrong loop closures and without priors."""
    figures, scorer = [], shared_tool("score_graph")
    for name, limit_m in (("kth", 2.3), ("tuhh", 4.6)):
        graph, out = next(_GRAPHS.glob(f"cosmo/{name}*.jrl.gz")), scratch("pgo")
        scorer.blind(graph, out / "blind.jrl")
        d2swarm("pgo", out / "blind.jrl", "--out", out)
        figures.append(Figure(f"{name}: ATE", scorer.score(graph, out)["ate_m"], "m", at_most=limit_m))
    return figures


@case
def wrong_edges():
    """Three drones with simulated keyframes and loop edges, clean and with 30% of the edges wrong."""
    from graph_swarm import Flight, Run, central_ate, messages

    flights = [Flight(drone, 300) for drone in (1, 2, 3)]
    clean, spoilt = Run(flights), Run(flights, wrong=0.3)
    return [
        Figure("final ATE, clean", clean.final_ate, "m"),
        Figure("the same over a central solver's", clean.final_ate / central_ate(flights, messages(flights))),
        Figure("with wrong edges over clean", spoilt.final_ate / clean.final_ate, at_most=1.5),
    ]


@case
def many_keyframes():
    """Two drones that circle one room for 10,000 simulated keyframes each, with a loop edge at most of them."""
    from d2swarm_core.messages.odometry import KEYFRAMES
    from graph_swarm import Flight, Run

    clock_s = []
    listeners = {KEYFRAMES: lambda _: clock_s.append(time.process_time())}
    result = Run([Flight(drone, 10_000) for drone in (1, 2)], listeners=listeners)
    early_ms, late_ms = (1e3 * np.diff(clock_s)[2 * (end - 1000) : 2 * end].mean() for end in (1500, 10_000))
    return [
        Figure("CPU per keyframe around 1,000", early_ms, "ms"),
        Figure("the last 1,000 over that", late_ms / early_ms, at_most=3),
        Figure("final ATE", result.final_ate, "m"),
    ]


@case
def loaded_map():
    """A rendered flight in the room localises in the map that another has saved."""
    first, second, _ = named_set("room")
    path = scratch("map") / "room.map"
    earlier = run([f"{first}@0:40"], "--set", f"pgo.save_map={path}")
    later = run([f"{second}@0:30"], "--set", f"pgo.load_map={path}")
    scorer = shared_tool("score")
    pairs = [
        (scorer.read_tum(result.run.folder / "uav1/final.tum"), scorer.read_tum(Path(flight) / "groundtruth.tum"))
        for result, flight in ((earlier, first), (later, second))
    ]
    return [
        Figure("ATE of both flights under one alignment", scorer.ate(pairs), "m", at_most=0.025),
        Figure("size of the map", path.stat().st_size / 1e6, "MB"),
    ]

"""The distributed pose graph: graph files, wrong edges, long flights and saved maps."""

import functools
import json
import resource
import sys
import time
from pathlib import Path

import numpy as np

from harness import DATA, SHARED, Figure, case, d2swarm, named_set, run, scratch, shared_tool

sys.path.append(str(Path(__file__).resolve().parents[1] / "test"))  # for the simulated drones of the tests
sys.path.append(str(SHARED / "tools"))  # score_graph imports score

_GRAPHS = DATA / "pose_graphs"
_COSMO = {  # each limit is 1.25 times the ATE of gtsam on one machine, told which edges are wrong
    "kth wifi": ("kth*wifi*", 2.35),
    "kth proradio": ("kth*proradio*", 1.76),
    "ntu": ("ntu*", 2.82),
    "tuhh": ("tuhh*", 4.9),
}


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


@functools.cache
def _cosmo_ate(name, *options, is_misleading=False):
    scorer, graph, out = shared_tool("score_graph"), next(_GRAPHS.glob(f"cosmo/{_COSMO[name][0]}")), scratch("pgo")
    scorer.blind(graph, out / "blind.jrl", is_misleading)
    d2swarm("pgo", out / "blind.jrl", "--out", out, *options)
    ate_m = scorer.score(graph, out)["ate_m"]
    print(f"    {name} {' '.join(options)}{', misled' * is_misleading}: {ate_m:.2f} m", flush=True)
    return ate_m


@case
def cosmo():
    """COSMO-Bench (McGann, Potokar, Kaess): three real robots, with wrong loop closures, without priors or labels."""
    return [Figure(f"{name}: ATE", _cosmo_ate(name), "m", at_most=limit_m) for name, (_, limit_m) in _COSMO.items()]


@case
def cosmo_online():
    """The same with `--online`."""
    for name, (_, limit_m) in _COSMO.items():
        yield Figure(f"{name}: ATE", _cosmo_ate(name, "--online"), "m", at_most=limit_m)


@case
def cosmo_misled():
    """The same with `--online`, where two robots' first ten edges agree with each other, but are 30 m off."""
    for name in _COSMO:
        ratio = _cosmo_ate(name, "--online", is_misleading=True) / _cosmo_ate(name, "--online")
        yield Figure(f"{name}: ATE over the clean one", ratio, at_most=1.2)
        yield Figure(f"{name}: the same for gtsam, told which edges are wrong", _told_ratio(name))


def _told_ratio(name):
    """What the loss of those ten edges costs by itself."""
    peer, scorer = shared_tool("peer_graph"), shared_tool("score_graph")
    data = json.loads(scorer.read_text(next(_GRAPHS.glob(f"cosmo/{_COSMO[name][0]}"))))
    chains, start, loops = peer.read(data)
    scorer.mislead(data)
    pairs = [(loop, it) for loop, it in zip(loops, peer.read(data)[2], strict=True) if not loop[3]]
    subsets = [loop for loop, _ in pairs], [loop for loop, it in pairs if loop[1].equals(it[1], 1e-6)]
    clean, misled = (peer.ate(data, peer.solve(chains, start, subset)) for subset in subsets)
    return misled / clean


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

    class Watched(Run):
        def __init__(self, flights):
            self.samples = []
            super().__init__(flights, listeners={KEYFRAMES: self._sample})

        def _sample(self, _):
            start_s = time.process_time()
            for _ in range(20):  # steady work, which is the yardstick of that stretch
                np.linalg.inv(np.eye(6) + 1)
            poses = sum(len(it.graph.nodes) for it in self.maps.values()) / 2
            self.samples.append((start_s, poses, time.process_time() - start_s))

    result = Watched([Flight(drone, 10_000) for drone in (1, 2)])
    early, late = (np.array(result.samples[2 * (end - 500) : 2 * end]) for end in (2250, 10_000))
    early_cpu, late_cpu = (np.diff(samples[:, 0]).mean() / samples[:, 2].mean() - 1 for samples in (early, late))
    return [
        Figure("poses in a drone's graph around 2,000", early[:, 1].mean()),
        Figure("in the last 500 over that", late[:, 1].mean() / early[:, 1].mean(), at_most=1.2),
        Figure("CPU per keyframe in the last 500 over that around 2,000", late_cpu / early_cpu, at_most=1.2),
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

"""Map packets: how well teammates are rebuilt, and for how many bytes."""

import sys
from pathlib import Path

import numpy as np

from harness import Figure, case, named_set, run, scratch, shared_tool
from harness.hosting import drones_of

_TARGETS = {"mkcs_vip": (2, 15), "fs_vip": (3, 8)}  # times the solo ATE, and kB/s
_PAIRS = [(i, j) for i in range(3) for j in range(3) if i != j]
_TESTS = Path(__file__).resolve().parents[1] / "test"


def _rebuilt(folder, holder, drone):
    return shared_tool("score").read_tum(folder / f"uav{holder + 1}/teammates/uav{drone + 1}_final.tum")


def _truths(flights):
    return [shared_tool("score").read_tum(flight / "groundtruth.tum") for flight in flights]


def _rebuilt_ate(folder, holder, drone, truths):
    ate = shared_tool("score").ate([(_rebuilt(folder, holder, drone), truths[drone])])
    return np.nan if ate is None else ate


def _least_coverage(folder):
    """The span of a rebuilt trajectory over that of the drone's own, for the worst pair."""
    own = [shared_tool("score").read_tum(folder / f"uav{j + 1}/final.tum")[:, 0] for j in range(3)]
    rebuilt = {(i, j): _rebuilt(folder, i, j)[:, 0] for i, j in _PAIRS}
    return min(np.ptp(stamps) / np.ptp(own[j]) if len(stamps) else 0.0 for (_, j), stamps in rebuilt.items())


def _run_room(mode):
    return run(named_set("room"), *(() if mode == "compact" else ("--set", f"comm.mode={mode}")))


def _room(mode):
    result, solo, truths = _run_room(mode), run(named_set("room"), "--solo"), _truths(named_set("room"))
    ratios = [_rebuilt_ate(result.run.folder, i, j, truths) / solo.ates[j] for i, j in _PAIRS]
    return [
        Figure("rebuilt ATE over the solo odometry's, worst pair", np.max(ratios), at_most=_TARGETS[mode][0]),
        Figure("share of a flight that is rebuilt, worst pair", _least_coverage(result.run.folder), at_least=0.99),
        Figure("sent by the busiest drone", max(result.kilobytes_per_s), "kB/s", at_most=_TARGETS[mode][1]),
        Figure("CPU per frame for packets", result.yardsticks("packets"), "yardsticks"),
    ]


@case
def room_mkcs_vip():
    """Three drones of room, rendered, `comm.mode=mkcs_vip`."""
    return _room("mkcs_vip")


@case
def room_fs_vip():
    """Three drones of room, rendered, `comm.mode=fs_vip`."""
    return _room("fs_vip")


@case
def bytes_against_accuracy():
    """Three drones of room, rendered, in each `comm.mode`."""
    for mode in ("greedy", "compact", "mkcs_vip", "fs_vip"):
        result = _run_room(mode)
        yield Figure(f"{mode}: sent by the busiest drone", max(result.kilobytes_per_s), "kB/s")
        yield Figure(f"{mode}: final ATE, one alignment for all", result.final_ate, "m")
        yield Figure(f"{mode}: relative error", result.relative("m"), "m")
        yield Figure(f"{mode}: coverage", result.relative("coverage"))


@case
def packet_covariance():
    """Variance from packets over the full problem's by gtsam, in the direction where that is least; simulated."""
    sys.path.append(str(_TESTS))
    from packet_full_problem import least_variance_ratio
    from packet_swarm import flight_cuts, received

    for mode in _TARGETS:
        flights = [flight_cuts(9.0, seed, cameras) for seed in range(3) for cameras in (1, 2)]
        ratios = [
            least_variance_ratio(drone, tracker, [received(cut, mode) for cut in cuts])
            for drone, tracker, cuts in flights
        ]
        yield Figure(f"{mode}: least of three stereo and three mono flights", min(ratios), at_least=1)


@case
def packet_chain():
    """The first 20 s of room's three drones, rendered, at 30% loss. The outer two are never in range."""
    for mode in _TARGETS:
        flights, out = named_set("room"), scratch("chain")
        hosts, truths = _fly_chain(flights, mode, out), _truths(flights)
        yield Figure(f"{mode}: share of a flight that is rebuilt, worst pair", _least_coverage(out), at_least=0.99)
        yield Figure(f"{mode}: rebuilt ATE, worst pair", np.max([_rebuilt_ate(out, *it, truths) for it in _PAIRS]), "m")
        sent = [host.bytes_sent.total() / np.ptp(_rebuilt(out, 0, 1)[:, 0]) / 1e3 for host in hosts]
        yield Figure(f"{mode}: sent by the middle drone", sent[1], "kB/s")
        yield Figure(f"{mode}: sent by the busier outer drone", max(sent[::2]), "kB/s")


def _fly_chain(flights, mode, out):
    """For the radio, the drones stand in a row. The command line cannot say that: it goes by their true positions."""
    from d2swarm_core.settings import Settings
    from d2swarm_io.recordings import open_recording
    from d2swarm_tools.replay import replay

    settings = Settings(comm={"mode": mode}, radio={"loss": 0.3, "range_m": 1.5})
    recordings = [open_recording(f"{flight}@0:20", None, settings) for flight in flights]
    drones = drones_of(recordings, "admm", settings)
    return replay(drones, settings.radio, out, locate=lambda number, t_ns: (number, 0, 0))

"""Camera swarms in the field: teammates' poses and their sigmas, consensus, coupling, and merges."""

from unittest import mock

import numpy as np

from harness import Figure, Result, case, named_set, run, scratch, shared_tool, variants

_NO_CONSENSUS, _COUPLED = ("--set", "vins.consensus=false"), ("--set", "vins.coupled=true")
_DRIFT_M_PER_S, _DRIFT_FROM_S = 0.2, 15


def _sigmas(result):
    return [
        Figure("share of errors within 3 sigma", result.relative("within_3_sigma"), at_least=0.95),
        Figure("median sigma over the relative error", result.relative("sigma_m") / result.relative("m"), at_most=2),
    ]


def _consensus(recordings, at_most=None):
    on, off = run(recordings), run(recordings, *_NO_CONSENSUS)
    sent = np.mean([d["bytes_by_channel"].get("consensus", 0) / d["seconds"] for d in on.run.summary["drones"]])
    return [
        Figure("relative error without consensus", off.relative("m"), "m"),
        Figure("relative error with it over that without", on.relative("m") / off.relative("m"), at_most=at_most),
        Figure("ADMM rounds sent by a drone", sent / 1e3, "kB/s"),
        Figure("CPU per frame", on.yardsticks(), "yardsticks"),
        Figure("CPU per frame without consensus", off.yardsticks(), "yardsticks"),
    ]


@case
def rough_swarm():
    """Three drones of rough, rendered."""
    result = run(named_set("rough"))
    return [
        Figure("relative error", result.relative("m"), "m", at_most=0.04),
        Figure("coverage", result.relative("coverage"), at_least=0.9),
        Figure("final ATE, one alignment for all", result.final_ate, "m", at_most=0.025),
        *_sigmas(result),
        *_consensus(named_set("rough"), at_most=0.75),
    ]


@case
def rolling_swarm():
    """The stereo and the mono drone of rolling, rendered."""
    return [Figure("relative error", run(named_set("rolling")).relative("m"), "m", at_most=0.08)]


@case
def posters_swarm():
    """Two drones of posters, rendered, in different halls."""
    drones = run(named_set("posters")).run.drones
    merges = sum(event["kind"] == "merge" for drone in drones for event in drone.records("event"))
    poses = sum(len(poses.t_ns) for drone in drones for poses in drone.teammates.values())
    return [Figure("merges", merges, at_most=0), Figure("teammate poses", poses, at_most=0)]


@case
def outdoor_swarm():
    """Two drones of outdoor, rendered. They are 70 m apart, and know each other through the map alone."""
    result = run(named_set("outdoor"))
    return [
        Figure("final ATE, one alignment for all", result.final_ate, "m", at_most=0.4),
        Figure("coverage", result.relative("coverage"), at_least=0.5),
        Figure("relative error", result.relative("m"), "m"),
        *_sigmas(result),
    ]


@case
def coupled():
    """Room, rendered, where the first drone has one camera, with `vins.coupled=true`."""
    first, *others = named_set("room")
    mono = variants.without_cam1(first)
    solo = np.array([*run([mono], "--solo").ates, *run(named_set("room")).ates[1:]])  # teammates change nothing there
    ratios, drifting = run([mono, *others], *_COUPLED).ates / solo, _with_last_drifting([mono, *others]).ates / solo
    return [
        Figure("ATE of the mono drone alone", solo[0], "m"),
        Figure("its ATE over the solo one", ratios[0], at_most=0.7),
        Figure("the same for the worse of the stereo drones, which are not corrected", ratios[1:].max(), at_most=1.1),
        Figure("the worse of the others, while uav3 drifts by 0.2 m/s in good health", drifting[:2].max(), at_most=1.5),
    ]


@case
def room_consensus():
    """Three drones of room, rendered."""
    result = run(named_set("room"))
    return [
        Figure("relative error", result.relative("m"), "m"),
        Figure("final ATE, one alignment for all", result.final_ate, "m"),
        *_consensus(named_set("room"), at_most=0.75),
    ]


@case
def room_lossy_sigmas():
    """Three drones of room, rendered, `--loss 0.3 --delay 0.1`."""
    result = run(named_set("room"), "--loss", 0.3, "--delay", 0.1)
    return [Figure("relative error", result.relative("m"), "m"), *_sigmas(result)]


@case
def other_sets_without_consensus():
    """The other camera sets whose drones share views, rendered."""
    figures = []
    for name in ("rolling", "bare", "hall"):
        for label, options in (("with consensus", ()), ("without", _NO_CONSENSUS)):
            figures.append(Figure(f"{name}: relative error {label}", run(named_set(name), *options).relative("m"), "m"))
    return figures


def _with_last_drifting(recordings):
    """From a moment when its teammates trust it, the last drone's odom frame slides away, unknown to its health."""
    from d2swarm_core.settings import Settings
    from d2swarm_io.run_folder.loader import load_run
    from d2swarm_tools.replay.recorded import replay_recordings
    from d2swarm_vins.admm.estimator import SwarmVins

    estimate, out = SwarmVins._estimate, scratch("drifting")

    def drifting(vins, odometer, tracks):
        if vins.drone_id == len(recordings) and tracks.t_ns > vins.session.id + _DRIFT_FROM_S * 1e9:
            step_m = _DRIFT_M_PER_S * (tracks.t_ns - int(odometer.frame[0]["id"])) / 1e9
            odometer.window.origin = odometer.window.origin + np.array([step_m, 0, 0])
        estimate(vins, odometer, tracks)

    with mock.patch.object(SwarmVins, "_estimate", drifting):
        replay_recordings([str(path) for path in recordings], out, Settings(vins={"coupled": True}), workers=3)
    score = shared_tool("score").score(out, [path / "groundtruth.tum" for path in recordings])
    return Result(load_run(out), score, float("nan"))

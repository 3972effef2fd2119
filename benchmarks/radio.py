"""A radio that cannot be trusted."""

import sys
from pathlib import Path

from d2swarm_core.settings.loading import load_settings
from d2swarm_io.recordings import open_recording
from d2swarm_tools.replay import replay
from harness import Figure, case, named_set, scratch, shared_tool, simulated_set
from harness.hosting import drones_of

sys.path.append(str(Path(__file__).resolve().parents[1] / "test"))  # for the garbler

_DAMAGED = 10_000


@case
def damaged_radio_messages():
    """Two drones, real (lio: rendered; the pair: simulated). One gets 10,000 damaged copies with good checksums."""
    (clip,), lidar = named_set("clip"), named_set("lidar")
    cameras = [(clip, "@0:8"), (clip, "@8:16")]
    for name, estimator, slices, *assignments in (
        ("admm with `--dense`", "admm", cameras, "dense.enabled=true"),
        ("admm with mkcs_vip", "admm", cameras, "comm.mode=mkcs_vip"),
        ("disc", "disc", cameras),
        ("cec", "cec", cameras),
        ("lio", "lio", [(flight, "@0:20") for flight in lidar[1:]]),
        ("variable_baseline", "variable_baseline", [(flight, "") for flight in simulated_set("climb", 2, 10)]),
    ):
        clean, counter = _fly(estimator, slices, assignments, copies=0)
        spoilt, _ = _fly(estimator, slices, assignments, copies=-(-_DAMAGED // counter.heard))
        yield Figure(f"own ATE over the clean run's, {name}", spoilt / clean, at_most=1.1)


def _fly(estimator, slices, assignments, copies):
    """The first drone's ATE, and its garbler."""
    from garbling import Garbler

    settings, out = load_settings(None, assignments), scratch("garbled")
    recordings = [open_recording(f"{path}{times}", None, settings) for path, times in slices]
    garbler = Garbler(1, recordings[0].rig, settings, copies)
    replay(drones_of(recordings, estimator, settings, {"garbler": garbler}), settings.radio, out)
    score = shared_tool("score").score(out, [path / "groundtruth.tum" for path, _ in slices])
    return score["odometry"][0]["ate_m"], garbler

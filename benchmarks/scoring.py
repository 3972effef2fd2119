"""The report's own errors."""

import json

import numpy as np

from harness import Figure, case, d2swarm, named_set, run, scratch


@case
def truth_with_a_gap():
    """The real clip, scored against its ground truth without the part from 3 s to 12 s."""
    (clip,) = named_set("clip")
    flown, truth, file = run([clip]).run, np.loadtxt(clip / "groundtruth.tum"), scratch() / "truth.tum"
    seconds = truth[:, 0] - flown.start_ns / 1e9
    np.savetxt(file, truth[(seconds < 3) | (seconds > 12)], "%.9f")
    figures = json.loads(d2swarm("eval", flown.folder, file, "--json"))
    return [
        Figure("the report's ATE", figures["odometry_ate_m"]["1"], "m", at_most=0.005),
        Figure("share of the poses that it scores", figures["scored_share"]["1"]),
    ]

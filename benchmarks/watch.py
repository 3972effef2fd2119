"""The ground station."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist

from harness import Figure, case, named_set, scratch, shared_tool

_SCRIPT = Path(__file__).resolve().parents[1] / "test/ros/watched_swarm.py"


@case
def watch():
    """Three slices of the real clip as drones, and `d2swarm watch`, each in a network namespace."""
    out, isolated = scratch("watch"), ["unshare", "--net", *["--map-root-user"] * bool(os.geteuid())]
    environment = os.environ | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": "70"}
    environment["PATH"] += ":/usr/sbin"
    with (out / "drones.log").open("w") as log:
        command = [*isolated, sys.executable, _SCRIPT, *named_set("clip"), out]
        subprocess.run(command, env=environment, stdout=log, stderr=log, check=True)
    shown = json.loads((out / "watched.json").read_text())
    score, (clip,) = shared_tool("score"), named_set("clip")
    start_s = min(int(file.stem) for file in (clip / "mav0/cam0/data").iterdir()) / 1e9
    true_positions = score.pose_at(score.read_tum(clip / "groundtruth.tum"), start_s + np.array(shown["recorded_s"]))[0]
    drawn = [name for name, _, frame, points in shown["markers"] if frame == "map" and points > 1]
    return [
        Figure("drones in the table", len(re.findall(r"uav\d +good", shown["once"])), at_least=3),
        Figure("drones in the frame map", shown["frames"].count("map"), at_least=3),
        Figure(
            "worst error of the distances between them there",
            np.abs(pdist(shown["positions"]) - pdist(true_positions)).max(),
            "m",
            at_most=0.1,
        ),
        Figure("paths drawn there", drawn.count("paths"), at_least=3),
        Figure("drones with loop edges drawn there", drawn.count("loop_edges"), at_least=1),
        Figure("most teammates that one hears", max(map(int, re.findall(r"\d/(\d+) ", shown["once"]))), at_most=2),
        Figure("a killed drone is shown as silent after", shown["silent_after_s"], "s", at_most=3),
        Figure(
            "most sent to the station by one drone, with DDS and IP", max(shown["bytes_per_s"]) / 1e3, "kB/s", at_most=1
        ),
    ]

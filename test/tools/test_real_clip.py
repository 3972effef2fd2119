"""The whole product on real images, run as a user would and scored by code that is not ours."""

import json
import subprocess
import sys

import numpy as np
import pytest

from toy_swarm import contents


@pytest.fixture(scope="module")
def fly(shared, tmp_path_factory):
    clip = shared / "data/euroc_MH_01_30s"

    def fly(slices, *options):
        out = tmp_path_factory.mktemp("clip")
        recordings = [f"{clip}{times}" for times in slices]
        subprocess.run([sys.executable, "-m", "d2swarm_tools", "run", *recordings, "--out", out, *options], check=True)
        truths = [clip / "groundtruth.tum"] * len(slices)
        return out, json.loads(subprocess.check_output([sys.executable, shared / "tools/score.py", out, *truths]))

    return fly


def test_one_drone(fly):
    out, score = fly([""])
    (drone,) = json.loads((out / "run.json").read_text())["drones"]
    stamps = np.loadtxt(out / "uav1/odometry.tum")[:, 0]
    assert score["odometry"][0]["ate_m"] <= 0.010
    assert stamps[0] - drone["start_ns"] / 1e9 <= 1.0
    assert len(stamps) >= drone["frames"] - 20
    assert (out / "report.html").exists()


def test_two_drones_find_each_other_whatever_follows_and_however_many_workers(fly):
    out, score = fly(["@0:8", "@8:16"], "--workers", "2")
    assert score["relative"]["m"] <= 0.03
    assert score["relative"]["deg"] <= 1.0
    assert score["relative"]["coverage"] >= 0.6

    whole, start = contents(out), contents(fly(["@0:5", "@8:13"], "--workers", "1")[0])
    for name in ("uav1/odometry.tum", "uav2/odometry.tum", "uav1/teammates/uav2.tum", "uav2/teammates/uav1.tum"):
        assert start[name].count(b"\n") > 10
        assert whole[name].startswith(start[name]), name

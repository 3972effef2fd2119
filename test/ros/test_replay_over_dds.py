import json
import runpy
import time

import numpy as np


def test_the_clip_as_two_drones_is_as_good_as_in_replay(ros, clip, shared, tmp_path):
    recordings = (f"{clip}@0:8", f"{clip}@8:16")
    ros.d2swarm("run", *recordings, "--out", tmp_path / "replay").end()
    output = ros.d2swarm("up", *recordings, "--out", tmp_path / "dds").end()

    score = runpy.run_path(str(shared / "tools/score.py"))["score"]
    replay, dds = (score(tmp_path / name, [clip / "groundtruth.tum"] * 2) for name in ("replay", "dds"))
    print(replay, dds, sep="\n")
    assert "[ERROR]" not in output and (tmp_path / "dds/report.html").is_file()
    for drone in json.loads((tmp_path / "dds/run.json").read_text())["drones"]:
        assert (drone["frames"], drone["dropped_frames"]) == (160, 0) and drone["bytes_sent"] > 0
    for ours, theirs in zip(dds["odometry"], replay["odometry"], strict=True):
        assert ours["ate_m"] <= 1.5 * theirs["ate_m"]
    assert dds["relative"]["m"] <= 1.5 * replay["relative"]["m"]
    assert dds["relative"]["deg"] <= 1.5 * replay["relative"]["deg"]
    assert dds["relative"]["coverage"] >= replay["relative"]["coverage"] / 1.5


def test_ctrl_c_ends_a_composed_drone_and_saves_the_results(ros, clip, tmp_path):
    up = ros.d2swarm(
        "up", clip, "--composed", "--out", tmp_path / "out", "--set", f"pgo.save_map={tmp_path / 'site.map'}"
    )
    up.wait_for("Odometry has started")
    odometry = tmp_path / "out/uav1/odometry.tum"
    while len(odometry.read_text().splitlines()) < 20:
        assert up.popen.poll() is None
        time.sleep(0.1)
    up.press_ctrl_c()
    output = up.end(status=130, timeout_s=60)
    assert "is killed" not in output and "Report:" in output
    assert 19 <= len(np.loadtxt(odometry)) < 500
    assert len(np.loadtxt(tmp_path / "out/uav1/final.tum")) >= 2
    assert (tmp_path / "site.map").stat().st_size > 1000


def test_a_lidar_drone_flies_over_dds_as_in_replay(ros, tmp_path):
    ros.d2swarm("sim", "forest", "--out", tmp_path / "recordings", "--drones", 1, "--seconds", 4).end()
    for command in ("run", "up"):
        output = ros.d2swarm(command, tmp_path / "recordings/uav1", "--out", tmp_path / command).end()
    replay, dds = (np.loadtxt(tmp_path / name / "uav1/odometry.tum") for name in ("run", "up"))
    assert "[ERROR]" not in output and len(dds) >= len(replay) - 1 > 20
    np.testing.assert_allclose(dds[-20:, :4], replay[-20:, :4], rtol=0, atol=0.02)

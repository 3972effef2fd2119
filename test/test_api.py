import logging
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import d2swarm
from d2swarm_core import lie
from d2swarm_core.rig import Rig
from d2swarm_io.calibration import save_rig
from d2swarm_sim.camera_drone import stereo_rig
from d2swarm_sim.rendering import Renderer, make_room

PAGE = Path(__file__).parents[1] / "docs/reference/api.md"


def test_the_examples_in_the_docs_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = PAGE.read_text(), {}
    subprocess.run(
        [sys.executable, "-m", "d2swarm_tools", *re.search(r"`d2swarm (sim .*?)`", text)[1].split()], check=True
    )
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, names)
    fed, replayed = names["state"], names["results"][1].odometry
    assert fed.t_ns == replayed.t_ns[-1]
    assert (fed.health, fed.reason) == names["results"][1].health[-1][1:] == ("good", "")
    np.testing.assert_allclose(fed.T_odom_imu, replayed.poses[-1], atol=0.05)
    assert Path("out/report.html").is_file()
    assert d2swarm.Drone("out/uav1/calibration.yaml").waiting_for()


@pytest.mark.parametrize(
    ("has_cameras", "fed"), [(False, ["scans"]), (True, ["scans", "images"]), (True, ["images"])], ids=str
)
def test_a_drone_at_rest_gives_a_good_pose_for_each_scan_and_frame(tmp_path, caplog, has_cameras, fed):
    """The last case is a program from before a LiDAR in a calibration with cameras was used."""
    rig = replace(stereo_rig() if has_cameras else Rig(), T_imu_lidar=np.eye(4))
    save_rig(rig, tmp_path / "rig.yaml")
    drone, rng, states = d2swarm.Drone(tmp_path / "rig.yaml"), np.random.default_rng(0), {}
    T_room_imu, room = lie.pose(np.eye(3), np.array([2.0, 0.0, 1.5])), make_room(0)
    views = [Renderer(room, camera).render(T_room_imu) for camera in rig.cameras]
    for k in range(500):
        t_ns = 10**12 + k * 5_000_000
        drone.add_imu(t_ns, rng.normal(0, 1e-3, 3), rng.normal([0, 0, 9.81], 1e-2))
        if k % 20 == 19 and "scans" in fed:
            rays = rng.normal(size=(5000, 3))
            walls = rays / np.abs(rays / [4, 3, 2]).max(axis=1, keepdims=True)
            walls[0] = np.nan
            states[t_ns] = drone.add_scan(t_ns, walls, np.linspace(-0.1, 0, len(walls)))
        if k % 20 == 9 and "images" in fed:
            images = [(view.clip(0, 250) + rng.integers(0, 3, view.shape)).astype(np.uint8) for view in views]
            states[t_ns] = drone.add_images(t_ns, images)
    for t_ns, state in list(states.items())[-2:]:
        assert (state.t_ns, state.health, state.reason) == (t_ns, "good", "")
        assert np.linalg.norm(state.T_odom_imu[:3, 3]) < 0.01
    assert "skipped" not in caplog.text


def test_bad_input_is_named(tmp_path, caplog):
    save_rig(stereo_rig(), tmp_path / "rig.yaml")
    drone, grey = d2swarm.Drone(tmp_path / "rig.yaml"), np.zeros((400, 640), np.uint8)
    for call, words in [
        (lambda: drone.add_images(1, [grey]), "has 2 cameras"),
        (lambda: drone.add_images(1, [grey, np.dstack([grey] * 3)]), r"Image 1 is uint8 of shape \(400, 640, 3\)"),
        (lambda: drone.add_imu(1.5, [0, 0, 0], [0, 0, 9.8]), "Give nanoseconds"),
        (lambda: drone.add_imu(1, [0, 0], [0, 0, 9.8]), "gyro has the shape"),
        (lambda: drone.add_scan(1, np.zeros((5, 3))), "no LiDAR"),
        (lambda: d2swarm.load_run(tmp_path), "holds no run"),
    ]:
        with pytest.raises(d2swarm.InputError, match=words):
            call()
    with caplog.at_level(logging.WARNING, "d2swarm"):
        assert drone.add_imu(1, [np.nan, 0, 0], [0, 0, 9.8]) is None
    assert "not a number" in caplog.text


def test_the_earlier_name_of_variable_baseline_works(tmp_path):
    save_rig(stereo_rig(), tmp_path / "rig.yaml")
    drone = d2swarm.Drone(tmp_path / "rig.yaml", estimator="baseline")
    for t_ns in range(10**12, 10**12 + 10**9, 10**7):
        drone.add_imu(t_ns, [0, 0, 0], [0, 0, 9.8])
        if t_ns % 10**8 == 0:
            drone.add_images(t_ns, [np.random.default_rng(0).integers(0, 255, (400, 640), np.uint8)] * 2)
    assert "'variable_baseline' needs one" in " ".join(drone.waiting_for())

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import yaml

from d2swarm_core.messages.sensors import Scan
from d2swarm_core.settings import Settings
from d2swarm_io.recordings import open_recording
from d2swarm_sim.camera_drone import camera_drones
from d2swarm_sim.flights import START_NS
from d2swarm_sim.lidar.scenarios import forest
from d2swarm_tools.simulation.scenarios import simulate
from toy_swarm import contents

D2SWARM = (sys.executable, "-m", "d2swarm_tools")


def d2swarm(*arguments, encoding="utf-8"):
    command, environment = [*D2SWARM, *map(str, arguments)], os.environ | {"PYTHONIOENCODING": encoding}
    return subprocess.run(command, capture_output=True, encoding=encoding, env=environment)


def test_help_loads_no_numerical_library():
    process = subprocess.run(
        [sys.executable, "-X", "importtime", *D2SWARM[1:], "--help"], capture_output=True, text=True
    )
    assert "Replay recordings" in process.stdout
    assert not {"numpy", "pydantic", "cv2"} & set(process.stderr.split())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "nowhere"], "no recording at nowhere"),
        (["run", "nowhere", "--loss", "30"], "radio.loss cannot be 30"),
        (["sim", "moon"], "no scenario 'moon'"),
    ],
)
def test_bad_input_is_one_line_and_nothing_is_written(tmp_path, arguments, words):
    process = d2swarm(*arguments, "--out", tmp_path / "out")
    assert process.returncode == 1
    (line,) = process.stderr.splitlines()
    assert words in line
    assert not (tmp_path / "out").exists()


def test_a_console_that_is_not_utf_8_gets_the_same_settings():
    process = d2swarm("config", encoding="cp1252")
    assert (process.returncode, process.stderr) == (0, "")
    assert (
        Settings.model_validate({k: v for k, v in yaml.safe_load(process.stdout).items() if k != "format"})
        == Settings()
    )
    assert "sqrt Hz" in process.stdout


def test_drones_without_a_pose_end_the_run_with_status_3_after_its_report(tmp_path):
    """Also with an estimator's earlier name, and on an ASCII console."""
    recordings = simulate("room", tmp_path / "vol à deux", 2, 0.2)
    (recordings[0] / "mav0/uwb0").mkdir()
    (recordings[0] / "mav0/uwb0/data.csv").write_text(f"#timestamp [ns],range [m]\n{START_NS},2.0\n")
    process = d2swarm("run", *recordings, "--estimator", "baseline", "--out", tmp_path / "vol à deux", encoding="ascii")
    assert process.returncode == 3, process.stderr
    assert "Lost for most of the flight: uav1, uav2." in process.stderr
    assert process.stdout.endswith("vol a deux/report.html\n")
    drones = json.loads((tmp_path / "vol à deux/run.json").read_text())["drones"]
    assert [drone["estimator"] for drone in drones] == ["variable_baseline"] * 2


def test_a_simulated_room_reads_back_and_replaces_only_itself(tmp_path):
    simulate("room", tmp_path, 2, 0.3)
    (tmp_path / "uav2/mav0/notes.txt").write_text("mine")
    (path,) = simulate("room", tmp_path, 1, 0.2)
    assert contents(tmp_path / "uav2", "*") == {"mav0/notes.txt": b"mine"}
    assert len(contents(path, "*.jpg")) == 8

    recording, (drone,) = open_recording(str(path), None, Settings()), camera_drones(1, 0.2, rest_s=1.0)
    accel = np.concatenate([message.accel for message in recording.messages() if hasattr(message, "accel")])
    np.testing.assert_allclose(accel, drone.imu.samples.accel, atol=1e-7)
    np.testing.assert_allclose(recording.rig.cameras[1].T_imu_camera, drone.rig.cameras[1].T_imu_camera, atol=1e-12)
    t_ns, poses = recording.ground_truth()
    np.testing.assert_allclose(poses, drone.flight.poses(t_ns), atol=1e-6)
    assert (recording.frame_count, recording.warnings) == (4, [])


def test_a_simulated_lidar_bag_reads_back_even_when_stopped_early(tmp_path):
    (path,) = simulate("forest", tmp_path, 1, 3.0, proceed=lambda scans, total: scans < 10)
    recording, (drone,) = open_recording(str(path), None, Settings()), forest(1, 3.0)
    np.testing.assert_allclose(recording.rig.T_imu_lidar, drone.rig.T_imu_lidar, atol=1e-12)
    read, simulated = ([m for m in source.messages() if isinstance(m, Scan)] for source in (recording, drone))
    assert len(read) == 10
    for ours, true in zip(read, simulated, strict=False):
        np.testing.assert_array_equal(ours.points, true.points)
        np.testing.assert_allclose(ours.reflectivity, true.reflectivity, atol=1e-3)
        np.testing.assert_allclose(ours.offsets_s + (ours.t_ns - true.t_ns) / 1e9, true.offsets_s, atol=1e-7)


def test_ctrl_c_keeps_the_results_so_far(tmp_path, shared):
    clip = shared / "data/euroc_MH_01_30s"
    command = [*D2SWARM, "run", clip, clip, "--out", tmp_path, "--workers", "2"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True, text=True
    ) as run:
        log = tmp_path / "uav2/log.jsonl"
        while run.poll() is None and not (log.exists() and log.read_text().count('"totals"') > 2):
            time.sleep(0.02)
        os.killpg(run.pid, signal.SIGINT)  # as a terminal does
        printed, errors = run.communicate()
    assert (run.returncode, errors) == (130, "")
    assert "stopped before the recordings ended" in printed
    assert printed.endswith(f"Report: {tmp_path / 'report.html'}\n")
    for drone in json.loads((tmp_path / "run.json").read_text())["drones"]:
        assert 40 <= drone["frames"] < 600
        assert (tmp_path / f"uav{drone['id']}/odometry.tum").read_text().count("\n") == 1 + drone["poses"]

    swapped = d2swarm("eval", tmp_path, clip / "groundtruth.tum")
    assert "one truth file for each drone" in swapped.stderr

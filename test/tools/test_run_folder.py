import json
import resource
import signal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from d2swarm_core import lie
from d2swarm_core.errors import InputError
from d2swarm_core.messages.artifacts import ARTIFACTS, Artifact
from d2swarm_core.messages.graph import TRAJECTORIES, Trajectory
from d2swarm_core.messages.odometry import KEYFRAMES, Keyframe
from d2swarm_core.settings.radio import RadioSettings
from d2swarm_io.run_folder import tum
from d2swarm_io.run_folder.loader import load_run
from d2swarm_io.run_folder.summary import start_run, write_summary
from d2swarm_io.run_folder.writer import DroneWriter
from d2swarm_tools.replay import replay
from toy_swarm import contents, toy_drones


def fly(out, count, seconds=0.5):
    replay(toy_drones(count, seconds), RadioSettings(), out, settle_s=0.0)


def at(*xs):
    return lie.pose(np.eye(3), np.array([[x, 0.0, 0.0] for x in xs]).reshape(-1, 3))


def test_a_new_run_removes_all_of_the_old_one_and_nothing_else(tmp_path):
    out = tmp_path / "out"
    fly(out, 3)
    theirs = {"notes.txt": b"a", "uav1/mine.tum": b"b", "uav3/teammates/uav9.tum": b"c", "uav7/odometry.tum": b"d"}
    for name, content in theirs.items():
        (out / name).parent.mkdir(exist_ok=True)
        (out / name).write_bytes(content)
    fly(out, 1)
    fly(tmp_path / "fresh", 1)
    assert contents(out, "*").keys() == contents(tmp_path / "fresh", "*").keys() | theirs.keys()
    assert theirs.items() <= contents(out, "*").items()
    assert not (out / "uav2").exists()


@pytest.mark.parametrize(
    "name", ["report.html", "uav2/health.csv", "uav2/teammates/uav1.tum", "uav2/teammates/uav1_sigma.csv"]
)
def test_a_users_file_in_the_way_stops_the_run_before_anything_is_lost(tmp_path, name):
    fly(tmp_path, 1)
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path, "*")
    with pytest.raises(InputError, match=f"{name} was not written by d2swarm"):
        fly(tmp_path, 2)
    assert contents(tmp_path, "*") == before


def test_health_and_teammates_sigmas_are_on_the_clock_of_the_poses(tmp_path):
    fly(tmp_path, 2)
    odometry, teammate = (
        map(tum.stamp, tum.read(tmp_path / "uav2" / name).t_ns.tolist())
        for name in ("odometry.tum", "teammates/uav1.tum")
    )
    assert (tmp_path / "uav2/health.csv").read_text() == f"t,state,reason\n{next(odometry)},good,\n"
    sigmas = (tmp_path / "uav2/teammates/uav1_sigma.csv").read_text().splitlines()
    assert sigmas == ["t,sigma_m", *(f"{t},0.03" for t in teammate)]


def test_a_result_that_the_new_run_reads_is_kept(tmp_path):
    fly(tmp_path, 1)
    start_run(tmp_path, [1], keep={(tmp_path / "uav1/frames.txt").resolve()})
    assert list(contents(tmp_path, "[!.]*")) == ["uav1/frames.txt"]


def test_an_artifact_neither_leaves_its_folder_nor_replaces_a_users_file(tmp_path):
    writer = DroneWriter(tmp_path, 1)
    (tmp_path / "uav1/a.bin").write_text("mine")
    for name in ("a.bin", "../b.bin", "b.bin/"):
        writer.subscriptions[ARTIFACTS](Artifact(name, b"new"))
    writer.close()
    assert contents(tmp_path, "*.bin") == {"uav1/a.bin": b"mine", "uav1/new_a.bin": b"new"}
    assert len(load_run(tmp_path).drones[0].records("event")) == 3


def test_final_poses_are_the_newest_and_teammates_keep_their_own_stamps(tmp_path):
    writer = DroneWriter(tmp_path, 1, {1: 100, 2: 500})
    for t_ns, recent in ((1000, []), (2000, [1000])):
        keyframe = Keyframe(t_ns, 1, at(1)[0], None, np.array(recent, int), at(*[2] * len(recent)), None, None)
        writer.subscriptions[KEYFRAMES](keyframe)
    writer.close()
    assert tum.read(tmp_path / "uav1/final.tum").positions[:, 0].tolist() == [2, 1]
    for drone in (1, 2):
        writer.subscriptions[TRAJECTORIES](Trajectory(drone, 1, np.array([1000, 2000]), at(7, 8)))
    writer.close()
    own, other = (tum.read(tmp_path / "uav1" / name) for name in ("final.tum", "teammates/uav2_final.tum"))
    assert (own.t_ns.tolist(), other.t_ns.tolist(), own.positions[:, 0].tolist()) == ([900, 1900], [500, 1500], [7, 8])


def test_a_pose_that_is_not_finite_is_reported_and_not_written(tmp_path):
    writer = DroneWriter(tmp_path, 1)
    writer.subscriptions[TRAJECTORIES](Trajectory(1, 1, np.array([1000, 2000]), at(np.nan, 8)))
    writer.close()
    (drone,) = load_run(tmp_path).drones
    assert drone.final.t_ns.tolist() == [2000]
    assert "not finite" in drone.records("event")[0]["text"]


def test_folders_that_were_written_separately_make_one_run(tmp_path):
    for drone in (10, 2):
        DroneWriter(tmp_path, drone).close(cpu_s=drone)
    content = json.loads(write_summary(tmp_path).read_text())
    assert [(drone["id"], drone["cpu_s"]) for drone in content["drones"]] == [(2, 2), (10, 10)]


def test_a_full_disk_is_named_and_leaves_whole_rows(tmp_path):
    fly(tmp_path, 1)  # numba may write its cache
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"odometry\.tum"):
            fly(tmp_path, 1, 5.0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert (tmp_path / "uav1/odometry.tum").stat().st_size > 2900
    assert np.loadtxt(tmp_path / "uav1/odometry.tum").shape[1] == 8


def test_a_newer_or_damaged_run_is_refused_by_name(tmp_path):
    fly(tmp_path, 1)
    with (tmp_path / "uav1/odometry.tum").open("a") as file:
        file.write("1 2 3\n")
    with pytest.raises(InputError, match=r"odometry\.tum, line 12"):
        load_run(tmp_path)
    (tmp_path / "run.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        load_run(tmp_path)


@given(st.integers(-(2**62), 2**62), st.lists(st.floats(-3, 3), min_size=6, max_size=6))
def test_a_row_keeps_its_nanoseconds_and_its_pose(tmp_path_factory, t_ns, xi):
    file, T = tmp_path_factory.getbasetemp() / "row.tum", lie.se3_exp(np.array(xi))
    file.write_text(tum.row(t_ns, T))
    poses = tum.read(file)
    assert poses.t_ns.tolist() == [t_ns]
    np.testing.assert_allclose(poses.T[0], T, atol=1e-6)

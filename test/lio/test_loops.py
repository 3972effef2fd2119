import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_core.messages.artifacts import ARTIFACTS
from d2swarm_core.messages.graph import LOOP_EDGES, TRAJECTORIES, Trajectory
from d2swarm_core.messages.odometry import KEYFRAMES, Keyframe
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_lio.loops import places
from d2swarm_lio.loops.scan_loops import ScanLoops

ROOM = np.array([7.0, 6.0, 2.0])


def true_pose(keyframe_id):
    """Laps of 19 m and 20 s."""
    angle = 2 * np.pi * keyframe_id / 20e9
    return lie.pose(lie.yaw_rotation(angle), np.array([3 * np.cos(angle), 3 * np.sin(angle), 0.0]))


def keyframe(second, drift):
    rng, T = np.random.default_rng(second), true_pose(second * 10**9)
    points = rng.uniform(-1, 1, (3000, 3))
    points[np.arange(3000), rng.integers(3, size=3000)] = rng.choice([-1, 1], 3000)
    points = lie.transform(lie.inverse(T), points * ROOM + rng.normal(0, 0.02, (3000, 3))).astype(np.float32)
    T_odom_imu = lie.se3_exp(drift * second * np.array([0, 0, 0.001, 0.02, 0.01, 0.005])) @ T
    return Keyframe(second * 10**9, 1, T_odom_imu, np.eye(6), [], [], np.full(3000, -1), points)


def flown(seconds, drift):
    loops = ScanLoops(1, Rig(), Settings())
    return loops, [out for second in range(1, seconds) for out in loops.receive(KEYFRAMES, keyframe(second, drift), 0)]


def saved_points(loops):
    ((topic, artifact),) = loops.finish()
    header, _, data = artifact.data.partition(b"end_header\n")
    points = np.frombuffer(data, "<f4").reshape(-1, 3)
    assert topic is ARTIFACTS and artifact.name == "map.ply" and f"element vertex {len(points)}\n".encode() in header
    return points


def test_loops_are_closed_in_spite_of_drift():
    edges = [message for topic, message in flown(30, drift=1)[1] if topic is LOOP_EDGES]
    assert len(edges) >= 3
    for edge in edges:
        assert edge.keyframe_b - edge.keyframe_a > 15e9
        truth = lie.inverse(true_pose(edge.keyframe_a)) @ true_pose(edge.keyframe_b)
        error = lie.se3_log(lie.inverse(edge.T_a_b) @ truth)
        assert error @ np.linalg.solve(edge.covariance, error) < 6 and edge.covariance.max() < 0.03**2


def test_the_saved_map_is_placed_by_the_pose_graph():
    loops, ids, shift = flown(15, drift=1)[0], 10**9 * np.arange(1, 14), np.array([100.0, 0, 0])
    poses = lie.pose(np.eye(3), shift) @ np.array([true_pose(i) for i in ids])
    loops.receive(TRAJECTORIES, Trajectory(1, 1, ids, poses), 0)
    loops.receive(TRAJECTORIES, Trajectory(2, 1, ids, 0 * poses), 0)
    off_the_walls = (np.abs(saved_points(loops) - shift) - ROOM).max(axis=1)
    assert off_the_walls.std() < 0.025 and np.abs(off_the_walls).max() < 0.15


def test_more_laps_keep_no_more_points():
    assert len(saved_points(flown(45, drift=0)[0])) == len(saved_points(flown(21, drift=0)[0]))


@pytest.mark.parametrize("limit", [6, 7])
def test_a_full_store_thins_out_its_places(monkeypatch, limit):
    monkeypatch.setattr(places, "_MOST_PLACES", limit)
    store = places.Places()
    for second in range(1, 20):
        store.add(keyframe(second, 0), second)
        assert len(store.kept) <= limit and store.kept[0].id == 10**9
    np.testing.assert_allclose(store.T_map_imu, [true_pose(place.id) for place in store.kept], atol=1e-9)

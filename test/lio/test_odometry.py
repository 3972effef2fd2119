from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.messages.sensors import ImuSamples, Scan
from d2swarm_core.rig import ImuNoise
from d2swarm_core.settings import Settings
from d2swarm_core.settings.lio import LioSettings
from d2swarm_io.recordings import open_recording
from d2swarm_lio.estimator import SwarmLio
from d2swarm_lio.odometry.clusters import clear_of, find_clusters
from d2swarm_lio.odometry.state import State, corrected, predict
from d2swarm_lio.odometry.sweep import deskew, lidar_path, select
from d2swarm_ros import standard
from d2swarm_ros.imu_rate import Predictor
from d2swarm_sim.lidar.scenarios import forest
from d2swarm_tools.replay.sensors import timed
from lidar_support import fly, seconds
from support import numeric_jacobian


def fly_alone(edit=None, duration=5.0, **options):
    drones = forest(2, duration, points=4000, **options)[1:]
    return fly(drones, solo=True, edit=edit and (lambda _, messages: filter(None, map(edit, messages))))[0]


def test_covariance_spreads_as_finite_differences_say():
    rng = np.random.default_rng(0)
    steps = np.column_stack([np.full(20, 0.005), rng.normal(0, 1, (20, 3)), rng.normal(0, 5, (20, 3))])
    root = rng.normal(size=(18, 18))
    state = State(0, lie.so3_exp(rng.normal(size=3)), np.r_[0, 0, 0, rng.normal(size=15)], root @ root.T)
    after = predict(state, steps, 10**8, ImuNoise(0.0, 0.0, 0.0, 0.0))

    def error_after(error):
        moved = predict(state.plus(error), steps, 10**8, ImuNoise())
        return np.r_[Rotation.from_matrix(moved.R @ after.R.T).as_rotvec(), (moved.vector - after.vector)[3:]]

    F = numeric_jacobian(error_after, 18)
    np.testing.assert_allclose(after.covariance, F @ state.covariance @ F.T, atol=0.03)


def test_the_correction_equals_the_textbook_update():
    rng = np.random.default_rng(0)
    root, residual = rng.normal(size=(18, 18)), rng.normal(size=4)
    P, H = root @ root.T, np.pad(rng.normal(size=(4, 6)), ((0, 0), (0, 12)))
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(4))
    after = corrected(State(0, np.eye(3), np.zeros(18), P), np.eye(6), (H.T @ H)[:6, :6], (H.T @ residual)[:6])
    np.testing.assert_allclose(after.vector[3:], -(gain @ residual)[3:], atol=1e-9)
    np.testing.assert_allclose(after.covariance, P - gain @ H @ P, atol=1e-9)


def test_deskewing_undoes_a_screw_motion_for_points_in_any_order():
    rng, twist = np.random.default_rng(0), np.array([0.5, -1.0, 2.0, 4.0, 1.0, -2.0])
    start, T_imu_lidar = lie.se3_exp(rng.normal(size=6)), lie.se3_exp(rng.normal(size=6))
    path = np.array([start @ lie.se3_exp(t * twist) for t in np.linspace(-0.1, 0, 21)])[:, :3]
    truth, times = rng.normal(0, 5, (100, 3)), rng.uniform(-0.1, 0, 100)
    seen = [
        lie.transform(lie.inverse(lie.se3_exp(t * twist) @ T_imu_lidar), p) for t, p in zip(times, truth, strict=True)
    ]
    poses = lidar_path(path, np.full((20, 7), 0.005), T_imu_lidar, start[:3, :3], start[:3, 3])
    points = deskew(np.column_stack([seen, times]), *poses)
    np.testing.assert_allclose(points, truth, atol=1e-3)


def test_selection_keeps_the_budget_and_every_bright_point_beyond_the_body():
    points = np.random.default_rng(0).normal(0, 5, (20_000, 3))
    points[:100] *= 0.001
    sweep = select(Scan(0, points, np.zeros(20_000), np.where(np.arange(20_000) < 150, 255, 10)), LioSettings())
    assert 2990 <= len(sweep.surface) <= 3000 and np.linalg.norm(sweep.surface[:, :3], axis=1).min() > 0.4
    np.testing.assert_allclose(sweep.bright[:, :3], points[100:150], rtol=1e-6)


def test_drones_are_clustered_and_a_wide_sign_is_not():
    rng, centres = np.random.default_rng(0), np.array([[3.0, 0, 0], [3, 1.2, 0], [-8, 2, 1]])
    drones = np.repeat(centres, [40, 25, 1], axis=0) + rng.uniform(-0.1, 0.1, (66, 3))
    points = rng.permutation(np.concatenate([drones, rng.uniform(-1, 1, (400, 3)) * (1, 0, 0.5) + (0, 6, 0)]))
    clusters = find_clusters(points, np.full(len(points), -0.03))
    order = np.argsort(-clusters.counts)
    assert clusters.counts[order].tolist() == [40, 25, 1] and clusters.offsets_s == pytest.approx(-0.03)
    np.testing.assert_allclose(clusters.centroids[order], centres, atol=0.1)
    assert len(clear_of(points, clusters.centroids)) == 400


@pytest.mark.parametrize("options", [{}, {"one_flies": True}, {"view": "narrow"}], ids=["moving", "at rest", "narrow"])
def test_odometry_starts_level_and_follows_the_flight(options):
    flown = fly_alone(**options)
    first, last = flown.heard[ODOMETRY][0], flown.heard[ODOMETRY][-1]
    assert flown.ate() < 0.01 and len(flown.heard[ODOMETRY]) == flown.host.frames - 9
    assert first.T_odom_imu[2, :3] @ flown.drone.flight.pose(first.t_ns)[2, :3] > np.cos(np.radians(1.5))
    true_velocity = flown.drone.flight.velocities(np.array([last.t_ns]))[0] @ flown.drone.flight.pose(last.t_ns)[:3, :3]
    np.testing.assert_allclose(last.velocity @ last.T_odom_imu[:3, :3], true_velocity, atol=0.05)
    assert flown.heard[KEYFRAMES][0].id == first.t_ns and not flown.host.components["lio"].waiting_for()


def test_the_published_state_predicts_the_flight_from_the_imu():
    flown = fly_alone()
    samples = [m for m in flown.drone.messages() if isinstance(m, ImuSamples)]
    before, after = flown.heard[ODOMETRY][-6], flown.heard[ODOMETRY][-1]
    t_ns, gyro, accel = (np.concatenate([getattr(m, name) for m in samples]) for name in ("t_ns", "gyro", "accel"))
    used = t_ns <= after.t_ns
    predictor = Predictor("odom", "base_link")
    predictor.start_from(before)
    data = predictor.add(list(zip(t_ns[used].tolist(), np.hstack([gyro, accel])[used].tolist(), strict=True)))
    position = standard.read(data, "nav_msgs/msg/Odometry").pose.pose.position
    np.testing.assert_allclose([position.x, position.y, position.z], after.T_odom_imu[:3, 3], atol=0.03)


@pytest.mark.parametrize("kind", [ImuSamples, Scan])
def test_a_second_without_one_sensor_is_bridged(kind):
    flown = fly_alone(lambda m: None if isinstance(m, kind) and 2 < seconds(m) < 3 else m)
    assert flown.ate() < 0.02 and not flown.events("restart")


def test_scans_without_point_times_still_run():
    flown = fly_alone(lambda m: replace(m, offsets_s=0 * m.offsets_s) if isinstance(m, Scan) else m)
    assert flown.ate() < 0.05


def test_a_long_blackout_starts_a_new_session_and_says_so():
    def blind(message):
        is_blind = isinstance(message, Scan) and 2 < seconds(message) < 6
        return Scan(message.t_ns, np.empty((0, 3)), np.empty(0), np.empty(0)) if is_blind else message

    flown = fly_alone(blind, 9.0)
    assert len(flown.events("skipped")) == len(flown.events("restart")) == 1
    assert len({odometry.session for odometry in flown.heard[ODOMETRY]}) == 2 and flown.ate() < 0.01


@pytest.mark.parametrize(
    ("shift_s", "cause"), [(None, "no IMU"), (-50, "IMU's stamps are"), (50, "LiDAR's stamps are")]
)
def test_a_missing_or_unsynchronised_imu_is_named(shift_s, cause):
    (drone,) = forest(1, 2, points=1000)
    lio = SwarmLio(1, drone.rig, Settings())
    for message in drone.messages():
        if isinstance(message, Scan) or shift_s:
            _, topic, message = timed(message, 0 if isinstance(message, Scan) else shift_s * 10**9)
            assert ODOMETRY not in dict(lio.receive(topic, message, 0))
    assert cause in lio.waiting_for()[0]


def test_real_ouster_scans_are_registered(shared):
    recording = open_recording(str(shared / "data/lidar/ouster_os1_128"), None, Settings())
    lio = SwarmLio(1, recording.rig, Settings())
    for message in recording.messages():
        _, topic, message = timed(message, 0)
        if topic in lio.subscriptions:
            lio.receive(topic, message, 0)
    poses = np.array([message.T_odom_imu for topic, message in lio.finish() if topic is ODOMETRY])
    given = np.loadtxt(shared / "data/lidar/ouster_os1_128_poses_kitti.txt").reshape(3, 3, 4)
    np.testing.assert_allclose((np.linalg.inv(poses[0]) @ poses)[:, :3], given, atol=0.03)

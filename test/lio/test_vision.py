"""Cameras and a LiDAR in one filter."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from d2swarm_core.arrays import normalised
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.messages.sensors import ImuSamples, Scan
from d2swarm_core.messages.tracks import Tracks
from d2swarm_lio.mapping.plane_map import PlaneMap
from d2swarm_lio.vision import bearings, depths
from d2swarm_lio.visual_estimator import SwarmLivo
from d2swarm_sim.lidar.drones import WaypointFlight
from d2swarm_sim.lidar.scenarios import corridor
from lidar_support import drive, during, seconds, silent_seconds, with_cameras
from support import numeric_jacobian


def flight_from(start_x, seconds, cameras=2, view="full"):
    """Along the corridor, which begins at x = 0. Its pictures, and the lobby's, are points on the walls."""
    (drone,), rng, t = corridor(1, seconds, points=2500), np.random.default_rng(0), np.arange(-3.0, seconds + 3, 0.5)
    path = np.column_stack([start_x + 0.7 * t, 0.4 * np.sin(t), 2 + 0.2 * np.sin(1.3 * t), 0.3 * np.sin(0.8 * t)])
    x = rng.uniform(-1, 30, 1500).clip(0)
    y = rng.choice([-1, 1], len(x)) * np.where(x > 0, 2, rng.uniform(2, 7, len(x)))
    drone = replace(drone, flight=WaypointFlight(t, path), view=view)
    return with_cameras(drone, np.column_stack([x, y, rng.uniform(0, 4, len(x))]), cameras, outliers=0.01)


@pytest.fixture(scope="module")
def lobby():
    return flight_from(-7.0, 7)


def largest_jump_m(flown):
    ours = np.array([odometry.T_odom_imu for odometry in flown.heard[ODOMETRY]])
    true = flown.drone.flight.poses(np.array([odometry.t_ns for odometry in flown.heard[ODOMETRY]]))
    step, true_step = ((np.linalg.inv(T[:-1]) @ T[1:])[:, :3, 3] for T in (ours, true))
    return np.linalg.norm(step - true_step, axis=1).max()


@pytest.mark.parametrize("seed", range(3))
def test_bearing_jacobians_against_finite_differences(seed):
    rng = np.random.default_rng(seed)
    landmark, axes = np.r_[rng.normal(0, 0.3, 5), 0.4], bearings.axes_around(normalised(rng.normal(size=(1, 3))))
    position, lever = rng.normal(0, 0.3, (2, 3))
    point = landmark[:3] + np.r_[landmark[3:5], 1] @ axes[0] / landmark[5]
    seen = normalised(point - position - lever)
    across = bearings.axes_around(seen[None])[0, :2]

    def angles(error):
        turn, moved = Rotation.from_rotvec(error[:3]), landmark + error[9:]
        ray = moved[:3] + np.r_[moved[3:5], 1] @ axes[0] / moved[5] - position - error[3:6] - turn.apply(lever)
        return across @ normalised((Rotation.from_rotvec(error[6:9]) * turn).inv().apply(ray))

    residual, *jacobians = bearings.residuals(landmark[None], axes, position, lever[None], seen[None])
    np.testing.assert_allclose(residual, 0, atol=1e-12)
    np.testing.assert_allclose(np.concatenate(jacobians, axis=2)[0], numeric_jacobian(angles, 15), atol=1e-6)
    np.testing.assert_allclose(axes[0] @ axes[0].T, np.eye(3), atol=1e-12)


def test_a_ray_takes_its_depth_from_the_one_plane_that_it_meets():
    rng, surfaces = np.random.default_rng(0), PlaneMap(100_000)
    wall = np.column_stack([rng.normal(5, 0.02, 5000), rng.uniform(-4, 4, (5000, 2))])
    surfaces.add(wall)
    directions = normalised(np.array([[1, 0.3, 0.2], [1, -0.5, 0], [-1, 0, 0]]))
    found, sigmas = depths.inverse_depths(surfaces, wall, np.zeros((3, 3)), directions)
    np.testing.assert_allclose(found, directions[:, 0].clip(0) / 5, rtol=0.01)
    assert (sigmas[:2] > 0).all() and sigmas[2] == 0


@pytest.mark.parametrize("cameras", [1, 2])
def test_cameras_hold_what_a_corridor_hides(cameras):
    drone, messages = flight_from(8.0, 7, cameras, "narrow")
    bumped = during(3, 9, ImuSamples, lambda it: replace(it, accel=it.accel + np.array([0.05, 0, 0])), messages)
    both, alone = drive(drone, bumped, SwarmLivo), drive(drone, bumped)
    assert both.ate() < 0.03 and not any(both.causes()[1:]) and "cameras hold" in both.events("degenerate")[-1]
    assert alone.ate() > 0.2 and alone.causes()[-1] == "lidar_degenerate" and silent_seconds(alone) == 0


@pytest.mark.parametrize("kind", [Scan, Tracks])
def test_either_sensor_may_fail_and_return_without_a_jump(lobby, kind):
    drone, messages = lobby
    flown = drive(drone, during(2, 5.5, kind, lambda _: None, messages), SwarmLivo)
    assert flown.ate() < 0.04 and largest_jump_m(flown) < 0.04 and not flown.events("restart")
    assert silent_seconds(flown) == 0 and flown.causes()[-1] == "" and not flown.host.session.own.degenerate
    ids = np.array([keyframe.id for keyframe in flown.heard[KEYFRAMES]])
    assert (np.diff(ids) > 0).all() and any((keyframe.track_ids < 0).any() for keyframe in flown.heard[KEYFRAMES])


def test_a_stereo_pair_starts_without_the_lidar_and_takes_it_in_later():
    drone, messages = flight_from(-3.5, 4)
    flown = drive(drone, during(-1, 2.5, Scan, lambda _: None, messages), SwarmLivo)
    assert seconds(flown.heard[ODOMETRY][0]) < 2 and flown.ate() < 0.05 and silent_seconds(flown) == 0
    assert flown.events("degenerate")[-1] == "The LiDAR fixes the pose again."


def test_keyframes_carry_landmarks_and_scans_in_their_own_frame(lobby):
    drone, messages = lobby
    late = sorted(messages[:150], key=lambda message: seconds(message) + 0.08 * isinstance(message, Tracks))
    flown = drive(drone, late, SwarmLivo)
    assert flown.ate() < 0.01 and (np.diff([odometry.t_ns for odometry in flown.heard[ODOMETRY]]) > 0).all()
    frames = {message.t_ns for message in late if isinstance(message, Tracks)}
    for keyframe in flown.heard[KEYFRAMES][1:]:
        heights = lie.transform(drone.flight.pose(keyframe.id), keyframe.points)[keyframe.track_ids < 0, 2]
        assert keyframe.id in frames and len(keyframe.T_imu_cameras) == 2 and (heights < 4.15).all()
    assert (flown.heard[KEYFRAMES][-1].track_ids >= 0).any()


@pytest.mark.parametrize("seed", range(4))
def test_wrong_tracks_do_not_bend_the_lidar(lobby, seed):
    (drone, messages), rng = lobby, np.random.default_rng(seed)
    change = [
        lambda tracks: replace(tracks, bearings=normalised(rng.normal(size=tracks.bearings.shape))),
        lambda tracks: replace(tracks, bearings=tracks.bearings @ lie.yaw_rotation(0.2 * seconds(tracks))),
        lambda tracks: Tracks(tracks.t_ns, True, tracks.ids[:0], tracks.cameras[:0], tracks.bearings[:0]),
        lambda tracks: replace(tracks, ids=rng.permutation(tracks.ids)),
    ][seed]
    flown = drive(drone, during(0.5 * seed, 2.5, Tracks, change, messages[:160]), SwarmLivo)
    assert flown.ate() < 0.01 and not flown.events("restart")

"""One drone on simulated tracks."""

from dataclasses import replace

import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.odometry import ODOMETRY
from d2swarm_core.messages.tracks import TRACKS
from d2swarm_sim.camera_drone import camera_drones, stereo_rig
from visual_swarm import Pilot, blinded


@pytest.mark.parametrize("rest_s", [0.0, 2.0])
@pytest.mark.parametrize(("cameras", "max_ate", "max_start_s"), [(2, 0.02, 1.0), (1, 0.08, 3.0)])
def test_it_starts_at_rest_and_in_motion(cameras, max_ate, max_start_s, rest_s):
    pilot = Pilot(camera_drones(1, 8.0, rig=stereo_rig(cameras), rest_s=rest_s)[0], outliers=0.02).fly()
    assert pilot.published[ODOMETRY][0].t_ns - pilot.drone.frame_stamps[0] < max_start_s * NS_PER_S
    assert pilot.ate() < max_ate


@pytest.mark.parametrize("cameras", [1, 2])
def test_it_holds_still_at_rest(cameras):
    pilot = Pilot(camera_drones(1, 10.0, rig=stereo_rig(cameras), rest_s=20.0)[0], noise_px=0.1).fly()
    assert np.linalg.norm(pilot.positions - pilot.positions[0], axis=1).max() < 0.01


def test_the_covariance_covers_the_error():
    squared = []
    for seed in range(4):
        pilot = Pilot(camera_drones(1, 6.0, seed)[0]).fly()
        first, last = pilot.published[ODOMETRY][0], pilot.published[ODOMETRY][-1]
        start, end = pilot.drone.flight.pose(first.t_ns), pilot.drone.flight.pose(last.t_ns)
        turn = lie.yaw_rotation(lie.nearest_yaw(first.T_odom_imu[:3, :3] @ start[:3, :3].T))
        error = last.T_odom_imu[:3, 3] - first.T_odom_imu[:3, 3] - turn @ (end[:3, 3] - start[:3, 3])
        squared.append(error @ np.linalg.solve(last.covariance[3:, 3:], error))
    assert 0.3 < np.mean(squared) < 7  # 3 for a perfect filter


def test_a_wrong_calibration_is_refined():
    (drone,) = camera_drones(1, 12.0)
    wrong = lie.pose(lie.so3_exp(np.radians([1.2, -1.2, 1.0])), np.zeros(3))
    rig = replace(drone.rig, cameras=tuple(replace(c, T_imu_camera=wrong @ c.T_imu_camera) for c in drone.rig.cameras))
    pilot = Pilot(drone, rig=rig).fly(lambda tracks: replace(tracks, t_ns=tracks.t_ns - 15_000_000))
    refined = pilot.vins.odometer.window.calibration.applied_to(rig)
    error = lie.se3_log(refined.cameras[0].T_imu_camera @ lie.inverse(drone.rig.cameras[0].T_imu_camera))
    assert np.degrees(np.linalg.norm(error[:3])) < 0.4
    assert refined.camera_time_offset_s == pytest.approx(0.015, abs=0.003)


def test_a_dark_second_is_bridged():
    (drone,) = camera_drones(1, 8.0)
    pilot = Pilot(drone).fly(blinded(drone.frame_stamps[80], drone.frame_stamps[100]))
    assert not pilot.events("lost")
    assert pilot.ate() < 0.05


def test_lost_tracking_is_announced_and_odometry_goes_on_from_the_last_pose():
    (drone,) = camera_drones(1, 9.0)
    pilot = Pilot(drone).fly(blinded(drone.frame_stamps[60], drone.frame_stamps[140]))
    assert "no usable features for 3 s" in pilot.events("lost")[0]
    assert len({state.session for state in pilot.published[ODOMETRY]}) == 2
    seconds = np.diff([state.t_ns for state in pilot.published[ODOMETRY]]) / NS_PER_S
    assert (np.linalg.norm(np.diff(pilot.positions, axis=0), axis=1) / seconds).max() < 2.0  # m/s: flight, no jump


def test_it_says_what_it_waits_for():
    pilot = Pilot(camera_drones(1, 5.0)[0])
    assert "no IMU sample" in pilot.vins.waiting_for()[0]
    pilot.step()
    assert "half a second" in pilot.vins.waiting_for()[0]
    for tracks in list(pilot.tracker.frames())[1:]:
        pilot.give(TRACKS, tracks)
    assert "behind the images" in pilot.vins.waiting_for()[0]


def test_a_moving_object_does_not_drag_the_estimate():
    (drone,) = camera_drones(1, 8.0)

    def with_moving_object(tracks):
        drift = lie.so3_exp(np.array([0.0, 0.1, 0.0]) * np.sin((tracks.t_ns - drone.frame_stamps[0]) / NS_PER_S))
        on_object = (tracks.ids % 4 == 0)[:, None]
        return replace(tracks, bearings=np.where(on_object, tracks.bearings @ drift.T, tracks.bearings))

    assert Pilot(drone).fly(with_moving_object).ate() < 0.04

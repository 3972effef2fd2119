"""One drone's filter, on simulated tracks."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import null_space

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.health import HEALTH, HealthState
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.settings import Settings
from d2swarm_sim.camera_drone import camera_drones, stereo_rig
from d2swarm_vins.msckf import kalman, propagation, tracks
from d2swarm_vins.msckf.cec import CecVio
from d2swarm_vins.msckf.disc import DiscVio
from d2swarm_vins.msckf.filter import Msckf
from d2swarm_vins.msckf.kalman import Measurement
from visual_swarm import Pilot, blinded


def pilot_of(drone, kind=DiscVio, rig=None, settings=None, **tracking):
    pilot = Pilot(drone, **tracking)
    pilot.vins = kind(drone.id, rig or drone.rig, settings or Settings())
    return pilot


@pytest.fixture(scope="module")
def flown():
    return pilot_of(camera_drones(1, 5.0)[0]).fly()


@pytest.mark.parametrize("rest_s", [0.0, 2.0])
@pytest.mark.parametrize(("kind", "cameras", "max_ate"), [(DiscVio, 2, 0.02), (DiscVio, 1, 0.08), (CecVio, 2, 0.02)])
def test_it_starts_at_rest_and_in_motion_and_bears_outliers(kind, cameras, max_ate, rest_s):
    pilot = pilot_of(camera_drones(1, 7.0, rig=stereo_rig(cameras), rest_s=rest_s)[0], kind, outliers=0.02).fly()
    assert len(pilot.published[ODOMETRY]) > 80 and not pilot.events("lost")
    assert pilot.ate() < max_ate


@pytest.mark.parametrize("cameras", [1, 2])
def test_it_holds_still_at_rest_and_leaves_the_calibration_alone(cameras):
    pilot = pilot_of(camera_drones(1, 8.0, rig=stereo_rig(cameras), rest_s=20.0)[0], noise_px=0.1).fly()
    assert np.linalg.norm(pilot.positions - pilot.positions[0], axis=1).max() < 0.01
    assert np.sqrt(np.diag(pilot.vins.msckf.P)[:3]).min() > np.radians(0.5)  # rest says nothing of the extrinsics


def test_a_wrong_calibration_is_refined():
    (drone,) = camera_drones(1, 12.0)
    wrong = lie.pose(lie.so3_exp(np.radians([1.2, -1.2, 1.0])), np.zeros(3))
    rig = replace(drone.rig, cameras=tuple(replace(c, T_imu_camera=wrong @ c.T_imu_camera) for c in drone.rig.cameras))
    pilot = pilot_of(drone, rig=rig).fly(lambda tracks: replace(tracks, t_ns=tracks.t_ns - 15_000_000))
    refined = pilot.vins.msckf.window.calibration.applied_to(rig)
    error = lie.se3_log(refined.cameras[0].T_imu_camera @ lie.inverse(drone.rig.cameras[0].T_imu_camera))
    assert np.degrees(np.linalg.norm(error[:3])) < 0.4
    assert refined.camera_time_offset_s == pytest.approx(0.015, abs=0.003)


@pytest.mark.parametrize("kind", [DiscVio, CecVio])
def test_a_dark_second_is_bridged_and_a_longer_darkness_is_announced(kind):
    (drone,) = camera_drones(1, 8.0)
    start_ns = drone.frame_stamps[50]
    brief = pilot_of(drone, kind).fly(blinded(start_ns, start_ns + NS_PER_S))
    assert not brief.events("lost") and brief.ate() < 0.05
    long = pilot_of(drone, kind).fly(blinded(start_ns, start_ns + 4 * NS_PER_S))
    assert "no usable features" in long.events("lost")[0]
    assert len({state.session for state in long.published[ODOMETRY]}) == 2


def test_a_correction_of_the_whole_past_is_no_jump_and_no_fault(monkeypatch):
    pilot, update, shifts = pilot_of(camera_drones(1, 7.0)[0]), Msckf.update, [np.array([0.3, 0.0, 0.0])]

    def update_and_shift(msckf, measurement):
        correction = update(msckf, measurement)
        if msckf.number > 20 and shifts:
            shift, window = shifts.pop(), msckf.window
            for points in (window.frames["p"], window.landmarks["anchor"], msckf.first_positions):
                points += shift
            msckf.slam.points += shift
            msckf.slam.first_points += shift
        return correction

    monkeypatch.setattr(Msckf, "update", update_and_shift)
    pilot.fly()
    assert not shifts and np.linalg.norm(np.diff(pilot.positions, 2, axis=0), axis=1).max() < 0.05
    assert [health.state for health in pilot.published[HEALTH]] == [HealthState.GOOD]


def test_keyframes_carry_their_landmarks(flown):
    keyframe = flown.published[KEYFRAMES][-1]
    truth = flown.tracker.landmarks[flown.tracker.landmark_indices(keyframe.track_ids)]
    errors = lie.transform(flown.drone.flight.pose(keyframe.id), keyframe.points) - truth
    assert set(flown.vins.msckf.slam.ids[flown.vins.msckf.slam.slots]) < set(keyframe.track_ids)
    assert len(flown.vins.msckf.slam.slots) >= 5 and len(errors) > 80
    assert np.median(np.linalg.norm(errors, axis=1) / np.linalg.norm(keyframe.points, axis=1)) < 0.05
    assert len(keyframe.recent_ids) == 10 and np.linalg.eigvalsh(keyframe.step_covariance)[0] > 0


def test_no_update_sees_heading_or_position():
    """The point of first-estimate Jacobians: a filter with any uncertainty in those four flies just the same."""
    (drone,) = camera_drones(1, 5.0)
    plain, unsure = pilot_of(drone).fly(), pilot_of(drone)
    for frame in range(len(drone.frame_stamps)):
        unsure.step()
        if frame == 30:
            N = unsure.vins.msckf.gauge()
            unsure.vins.msckf.P += N @ N.T
    np.testing.assert_allclose(unsure.positions, plain.positions, atol=1e-5)
    N = unsure.vins.msckf.gauge()
    used = np.flatnonzero(N.any(axis=1))
    np.testing.assert_allclose(
        (unsure.vins.msckf.P - plain.vins.msckf.P)[used][:, used], (N @ N.T)[used][:, used], atol=1e-4
    )


def test_the_transition_against_finite_differences(flown):
    inertial, last = flown.vins.inertial, flown.vins.msckf.window.frames[-3:-2]
    t_ns = int(flown.vins.msckf.window.frames[-2]["id"])

    def after(error):
        (row,) = last.copy()
        row["R"], row["bias"] = lie.so3_exp(error[:3]) @ row["R"], row["bias"] + error[9:]
        row["p"], row["v"] = row["p"] + error[3:6], row["v"] + error[6:9]
        return propagation.predict(inertial, row, row["p"], row["v"], t_ns)

    def difference(a, b):
        return np.r_[lie.so3_log(a["R"] @ b["R"].T), a["p"] - b["p"], a["v"] - b["v"], a["bias"] - b["bias"]]

    numeric = [difference(after(step).frame[0], after(-step).frame[0]) / 2e-6 for step in 1e-6 * np.eye(15)]
    np.testing.assert_allclose(after(np.zeros(15)).transition, np.transpose(numeric), atol=2e-4)


def test_projected_tracks_against_finite_differences(flown):
    """The gradient's change with the clones and the calibration, landmarks refitted, is the information."""
    msckf = flown.vins.msckf
    window, frames, calibration = msckf.window, msckf.window.frames.copy(), msckf.window.calibration
    seen = np.bincount(window.indices(window.observations)[:, 1]) >= 6

    def constraints(step):
        poses = propagation.corrected(lie.pose(frames["R"], frames["p"]), step[calibration.size :])
        window.frames["R"], window.frames["p"] = poses[:, :3, :3], poses[:, :3, 3]
        window.calibration = calibration.stepped(step[: calibration.size])
        tracks.triangulate(window, window.views())
        return tracks.constrain(window, window.views(), seen, frames["p"])

    step = 2e-5 * np.random.default_rng(0).standard_normal(calibration.size + 6 * len(frames))
    change = (constraints(step).gradient - constraints(-step).gradient) / 2
    expected = constraints(0 * step).information @ step
    assert np.linalg.norm(change - expected) < 0.25 * np.linalg.norm(expected)  # Huber's weights move too


def test_a_new_slam_feature_moves_with_the_clones_that_placed_it(flown):
    msckf, window = flown.vins.msckf, flown.vins.msckf.window
    seen = np.bincount(window.indices(window.observations)[:, 1]) >= 6
    points, J, _ = tracks.constrain(window, window.views(), seen, msckf.first_positions).points(np.arange(seen.sum()))
    moved = J[..., window.calibration.size : -1] @ msckf.gauge()[msckf.layout.poses(msckf.numbers)]
    np.testing.assert_allclose(moved[..., 0], np.cross([0, 0, 1], points), atol=1e-6)
    np.testing.assert_allclose(moved[..., 1:], np.tile(np.eye(3), (len(points), 1, 1)), atol=1e-6)


def test_the_update_and_its_compression_against_the_textbook():
    rng = np.random.default_rng(0)
    root, columns = rng.normal(size=(12, 12)), np.array([7, 1, 3, 4, 9, 10])
    P, residual = root @ root.T, rng.normal(size=20)
    H = rng.normal(size=(20, 4)) @ null_space(rng.normal(size=(2, 6))).T
    wide = H @ np.eye(12)[columns]
    gain = P @ wide.T @ np.linalg.inv(wide @ P @ wide.T + np.eye(20))
    expected, measurement = P - gain @ wide @ P, Measurement.compressed(columns, H.T @ H, -H.T @ residual)
    assert len(measurement.H) == 4
    np.testing.assert_allclose(kalman.update(P, measurement), gain @ residual, atol=1e-9)
    np.testing.assert_allclose(P, expected, atol=1e-9)

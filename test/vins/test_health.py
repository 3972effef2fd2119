"""Every camera estimator says when it cannot be trusted, and why; and nothing that its tracks do can crash it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from d2swarm_core.arrays import NS_PER_S, normalised
from d2swarm_core.messages.health import HEALTH, IMAGE_HEALTH, Health, HealthState
from d2swarm_core.messages.odometry import ODOMETRY
from d2swarm_core.messages.sensors import IMU
from d2swarm_core.messages.tracks import TRACKS
from d2swarm_core.rig import ImuNoise
from d2swarm_core.settings import Settings
from d2swarm_sim.camera_drone import camera_drones, stereo_rig
from d2swarm_vins.admm.estimator import SwarmVins
from d2swarm_vins.msckf.cec import CecVio
from d2swarm_vins.msckf.disc import DiscVio
from visual_swarm import Pilot, blinded

GOOD, DEGRADED, LOST = HealthState


def pilot_of(kind, seconds, cameras=2, noise=None, **flight):
    (drone,) = camera_drones(1, seconds, rig=stereo_rig(cameras), **flight)
    pilot = Pilot(drone, features=50)
    pilot.vins = kind(1, replace(drone.rig, imu=noise or drone.rig.imu), Settings())
    return pilot


def states(pilot):
    return [health.state for health in pilot.published[HEALTH]]


def silent_frames(pilot):
    """Those that are called good, though their last second's step is off by 0.1 m and a tenth of its length."""
    t_ns = np.array([state.t_ns for state in pilot.published[ODOMETRY]])
    before = t_ns.searchsorted(t_ns - NS_PER_S)
    ours, truth = np.array([state.T_odom_imu for state in pilot.published[ODOMETRY]]), pilot.drone.flight.poses(t_ns)
    step, true_step = ((np.linalg.inv(T[before]) @ T)[:, :3, 3] for T in (ours, truth))
    is_wrong = np.linalg.norm(step - true_step, axis=1) > 0.1 + 0.1 * np.linalg.norm(true_step, axis=1)
    changes = np.searchsorted([health.t_ns for health in pilot.published[HEALTH]], t_ns, "right") - 1
    return np.count_nonzero(is_wrong & (np.array(states(pilot))[changes] == GOOD))


@pytest.mark.parametrize("kind", [SwarmVins, DiscVio])
def test_darkness_degrades_then_loses_and_the_front_end_names_it(kind):
    pilot = pilot_of(kind, 8.5)
    start_ns = pilot.drone.frame_stamps[30]
    pilot.give(IMAGE_HEALTH, Health(start_ns, DEGRADED, "dark_image", "the image is dark"))
    pilot.fly(blinded(start_ns, start_ns + 4 * NS_PER_S))
    first, degraded, lost, *_, last = pilot.published[HEALTH]
    assert (first.t_ns, first.state) == (pilot.published[ODOMETRY][0].t_ns, GOOD) and last.state == GOOD
    assert (degraded.state, lost.state) == (DEGRADED, LOST) and degraded.t_ns - start_ns < 0.5 * NS_PER_S
    assert degraded.cause == lost.cause == "dark_image" and "the image is dark" in lost.reason
    blind = [state for state in pilot.published[ODOMETRY] if degraded.t_ns <= state.t_ns < lost.t_ns]
    assert min(state.covariance[3, 3] for state in blind) > 0.1**2 and silent_frames(pilot) == 0


@pytest.mark.parametrize(("sensor", "axis", "words"), [("gyro", 2, "gyro z"), ("accel", 0, "accelerometer x")])
def test_a_stuck_imu_axis_is_named_and_the_cameras_carry_on(sensor, axis, words):
    pilot = pilot_of(SwarmVins, 5.0)
    for frame, message in enumerate(pilot.tracker.messages()):
        if hasattr(message, sensor) and frame > 60:
            readings = getattr(message, sensor).copy()
            readings[:, axis] = 0.3
            message = replace(message, **{sensor: readings})
        pilot.give(IMU if hasattr(message, sensor) else TRACKS, message)
    assert words in pilot.published[HEALTH][-1].reason and states(pilot)[-1] == DEGRADED
    assert silent_frames(pilot) == 0 and pilot.ate() < 0.1


@pytest.mark.parametrize("kind", [SwarmVins, DiscVio])
def test_an_accelerometer_that_the_cameras_contradict_is_not_called_good(kind):
    pilot = pilot_of(kind, 5.0)
    for frame, message in enumerate(pilot.tracker.messages()):
        if hasattr(message, "accel") and frame > 80:
            message = replace(message, accel=message.accel + np.array([1.5, 0.0, 0.0]))
        pilot.give(IMU if hasattr(message, "accel") else TRACKS, message)
    assert pilot.published[HEALTH][1].cause == "disagreement" and silent_frames(pilot) < 10


def test_a_camera_that_stops_is_lost():
    pilot = pilot_of(SwarmVins, 4.0)
    for frame, message in enumerate(pilot.tracker.messages()):
        if hasattr(message, "accel") or frame < 60:
            pilot.give(IMU if hasattr(message, "accel") else TRACKS, message)
    assert [(health.state, health.cause) for health in pilot.published[HEALTH]] == [(GOOD, ""), (LOST, "no_images")]


@pytest.mark.parametrize("noise", [ImuNoise(3.7e-5, 0.183, 2.6e-6, 0.0245), ImuNoise(0.017, 0.2, 0.002, 0.3)])
def test_implausible_imu_noise_is_bounded_and_reported(noise):
    pilot = pilot_of(SwarmVins, 5.0, cameras=1, noise=noise).fly()
    assert (
        "accelerometer noise" in pilot.events("calibration")[0] and "is taken as 0.03" in pilot.events("calibration")[0]
    )
    assert pilot.ate() < 0.08 and states(pilot)[-1] == GOOD


def vanish(tracks, rng):
    return np.zeros(len(tracks.ids), bool), tracks


def dwindle(tracks, rng):
    return tracks.ids % 25 == 0, tracks


def scatter(tracks, rng):
    bearings = normalised(rng.uniform([-1, -1, 1], [1, 1, 2], tracks.bearings.shape))
    return np.ones(len(tracks.ids), bool), replace(tracks, bearings=bearings)


def slip(tracks, rng):
    bearings = normalised(tracks.bearings + 0.05 * (tracks.ids[:, None] % 5 < 2))
    return np.ones(len(tracks.ids), bool), replace(tracks, bearings=bearings)


def renew(tracks, rng):
    return np.ones(len(tracks.ids), bool), replace(tracks, ids=tracks.ids + int(rng.integers(1, 10**6)) * 1000)


def collapse(tracks, rng):
    return np.ones(len(tracks.ids), bool), replace(tracks, bearings=np.tile([0.0, 0.0, 1.0], (len(tracks.ids), 1)))


MISHAPS = st.sampled_from([vanish, dwindle, scatter, slip, renew, collapse])


@pytest.mark.parametrize("kind", [SwarmVins, DiscVio, CecVio])
@settings(max_examples=8)
@given(
    st.sampled_from([1, 2]),
    st.lists(st.tuples(st.integers(0, 50), st.integers(1, 30), MISHAPS), min_size=1, max_size=3),
)
def test_tracks_may_vanish_return_or_be_wrong_at_any_stage(kind, cameras, mishaps):
    pilot, rng = pilot_of(kind, 4.0, cameras), np.random.default_rng(0)

    def change(tracks):
        frame = pilot.drone.frame_stamps.searchsorted(tracks.t_ns)
        for start, length, mishap in mishaps:
            if start <= frame < start + length:
                kept, tracks = mishap(tracks, rng)
                tracks = replace(
                    tracks, ids=tracks.ids[kept], cameras=tracks.cameras[kept], bearings=tracks.bearings[kept]
                )
        return tracks

    poses = pilot.fly(change).published[ODOMETRY]
    assert all(np.isfinite(state.T_odom_imu).all() and np.isfinite(state.covariance).all() for state in poses)
    assert silent_frames(pilot) <= 20 if poses else pilot.vins.waiting_for()


def test_a_slipped_track_whose_landmark_has_left_the_window_is_ignored():
    window = pilot_of(SwarmVins, 1.5).fly().vins.odometer.window
    ids = window.landmarks["id"].copy()
    window.detach(np.array([10**9]))
    np.testing.assert_array_equal(window.landmarks["id"], ids)
    window.keep_observations(np.zeros(len(window.observations), bool))
    window.detach(ids[:3])
    assert not len(window.landmarks)

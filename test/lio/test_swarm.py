"""Whole simulated swarms."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_core.messages.graph import LOOP_EDGES
from d2swarm_core.messages.lidar import LIDAR_FRAMES, LIDAR_STATES
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.messages.sensors import IMU, SCANS, Scan
from d2swarm_core.messages.teammates import TEAMMATE_POSES
from d2swarm_core.settings import Settings
from d2swarm_core.settings.lio import LioSettings
from d2swarm_core.settings.radio import RadioSettings
from d2swarm_lio.estimator import SwarmLio
from d2swarm_lio.warm_up import warm_up
from d2swarm_sim.flights import START_NS
from d2swarm_sim.lidar.scenarios import corridor, forest
from d2swarm_tools.replay.sensors import timed
from lidar_support import fly, relative_errors, rms

LIGHT = Settings(lio=LioSettings(points_per_scan=1500))


def compiled():
    modules = [module for name, module in sys.modules.items() if name.startswith("d2swarm_lio")]
    kernels = [it for module in modules for it in vars(module).values() if hasattr(it, "signatures")]
    return {it.__name__: len(it.signatures) for it in kernels}


def known_at_the_end(flown):
    return [sorted(it.heard[TEAMMATE_POSES][-1].ids.tolist()) for it in flown]


@pytest.fixture(scope="module")
def swarm():
    warm_up()
    before = compiled()
    flown = fly(forest(3, 10, seed=1), settings=LIGHT)
    assert compiled() == before, "a kernel was compiled in flight"
    return flown


def test_teammates_are_localised_among_decoys_with_honest_covariance(swarm):
    _, _, _, metres, degrees, nees = relative_errors(swarm).T
    assert known_at_the_end(swarm) == [[2, 3], [1, 3], [1, 2]]
    assert rms(metres) < 0.08 and metres.max() < 0.25 and rms(degrees) < 1.5 and 0.5 < nees.mean() < 6


def test_teammates_do_not_bend_the_own_odometry(swarm):
    (alone,) = fly([swarm[0].drone], solo=True, settings=LIGHT)
    together, apart = (it.heard[ODOMETRY][-1].T_odom_imu for it in (swarm[0], alone))
    np.testing.assert_allclose(together, apart, atol=0.002)


def test_teammates_stay_out_of_the_keyframes(swarm):
    for keyframe in swarm[0].heard[KEYFRAMES]:
        points = lie.transform(swarm[0].drone.flight.pose(keyframe.id), keyframe.points)
        for other in swarm[1:]:
            assert np.linalg.norm(points - other.drone.flight.pose(keyframe.id)[:3, 3], axis=1).min() > 0.35


def test_detections_become_edges_between_keyframes(swarm):
    edges = [edge for it in swarm for edge in it.heard[LOOP_EDGES]]
    assert len(edges) >= 6
    for edge in edges:
        a, b = swarm[edge.drone_a - 1], swarm[edge.drone_b - 1]
        assert edge.keyframe_b in [keyframe.id for keyframe in b.heard[KEYFRAMES]]
        truth = lie.inverse(a.drone.flight.pose(edge.keyframe_a)) @ b.drone.flight.pose(edge.keyframe_b)
        error = lie.se3_log(lie.inverse(edge.T_a_b) @ truth)
        assert error @ np.linalg.solve(edge.covariance, error) < 22


@pytest.mark.parametrize("seed", range(2))
def test_absurd_messages_from_a_teammate_break_nothing(swarm, seed):
    rng, drone = np.random.default_rng(seed), swarm[0].drone
    lio, outputs = SwarmLio(1, drone.rig, LIGHT), []

    def garbled(message):
        fields = [name for name, value in vars(message).items() if np.asarray(value).dtype.kind == "f"]
        name, factor = rng.choice(fields), rng.choice([0.0, 1e3, 1e9, 1e25])
        value = getattr(message, name) * factor
        if name.startswith("T_"):  # the radio lets only true rotations through
            value = lie.pose(getattr(message, name)[..., :3, :3], value[..., :3, 3])
        return replace(message, **{name: value}) if rng.random() < 0.1 else message

    heard = [
        (state.t_ns, LIDAR_STATES.incoming, state) for it in swarm[1:] for state in it.heard[LIDAR_STATES.outgoing]
    ]
    for it in swarm[1:]:
        frames = it.heard[LIDAR_FRAMES.outgoing]
        stamps = np.linspace(heard[0][0], heard[-1][0], len(frames)).astype(np.int64)
        heard += [(t_ns, LIDAR_FRAMES.incoming, message) for t_ns, message in zip(stamps, frames, strict=True)]
    sensed = [timed(message, 0) for message in drone.messages()]
    for t_ns, topic, message in sorted(sensed + heard, key=lambda item: item[0]):
        outputs += lio.receive(topic, message if topic in (IMU, SCANS) else garbled(message), t_ns)
    poses = [message for topic, message in outputs if topic is TEAMMATE_POSES]
    assert any(len(it.ids) for it in poses) and all(np.isfinite(it.covariances).all() for it in poses)
    np.testing.assert_allclose(dict(outputs)[ODOMETRY].T_odom_imu, swarm[0].heard[ODOMETRY][-1].T_odom_imu, atol=0.002)


def test_one_flight_calibrates_drones_that_see_nobody_else():
    def without_tape(drone, messages):
        for message in messages:
            is_blind = drone.id == 1 and isinstance(message, Scan)
            yield replace(message, reflectivity=0 * message.reflectivity) if is_blind else message

    flown = fly(forest(4, 12, one_flies=True), settings=LIGHT, edit=without_tape)
    assert [len(ids) for ids in known_at_the_end(flown)] == [3] * 4 and relative_errors(flown)[:, 3].max() < 0.4
    assert all("through what teammates have seen" in text for text in flown[0].events("calibrated"))


def test_hovering_drones_are_told_what_calibration_needs():
    flown = fly(forest(3, 4, one_flies=True, points=4000)[1:], settings=LIGHT)
    assert known_at_the_end(flown) == [[], []]
    assert "not calibrated: 3. One drone must fly" in flown[0].host.components["lio"].waiting_for()[0]


def test_a_drone_leaves_and_rejoins_in_a_new_frame_over_a_poor_radio():
    settings = LIGHT.model_copy(update={"radio": RadioSettings(loss=0.4, delay_s=0.05, reorder=0.1)})
    flown = fly(forest(3, 19, seed=2), settings=settings, outages={3: [(START_NS + 7 * 10**9, START_NS + 10 * 10**9)]})
    errors = relative_errors(flown)
    of_third = errors[errors[:, 1] == 3, 2] - START_NS / 1e9
    assert (of_third < 7).any() and not ((of_third > 9.1) & (of_third < 11)).any()
    assert known_at_the_end(flown) == [[2, 3], [1, 3], [1, 2]]
    assert rms(errors[errors[:, 2] > START_NS / 1e9 + 11, 3]) < 0.1


def with_a_bump(drone, messages):
    """The accelerometer's bias steps inside the corridor, where only teammates can tell."""
    for message in messages:
        is_bumped = drone.id == 1 and not isinstance(message, Scan) and message.t_ns[0] > START_NS + 18 * 10**9
        yield replace(message, accel=message.accel + np.array([0.05, 0, 0])) if is_bumped else message


def test_a_drone_that_is_detected_again_is_eased_back_without_a_jump():
    radio = RadioSettings(partitions=[{"start_s": 20, "end_s": 24, "drones": (1,)}])
    drones = corridor(2, 28, points=8000)
    odometry = fly(drones, settings=LIGHT.model_copy(update={"radio": radio}), edit=with_a_bump)[0].heard[ODOMETRY]
    true = drones[0].flight.poses(np.array([it.t_ns for it in odometry]))
    errors = (true[0] @ lie.inverse(odometry[0].T_odom_imu) @ [it.T_odom_imu for it in odometry] - true)[:, :3, 3]
    assert np.linalg.norm(np.diff(errors, axis=0), axis=1).max() < 0.08
    assert np.abs(errors[:, 0]).max() > 0.2 > 2 * abs(errors[-1, 0])


def test_a_teammate_holds_a_drone_in_a_smooth_corridor():
    drones = corridor(2, 28, points=8000)
    (alone,) = fly(drones[:1], solo=True, settings=LIGHT, edit=with_a_bump)
    held = fly(drones, settings=LIGHT, edit=with_a_bump)[0]
    assert alone.ate() > 0.3 and "It drifts" in alone.host.components["lio"].waiting_for()[0]
    assert alone.heard[ODOMETRY][-1].covariance[3, 3] > 0.5**2
    assert held.ate() < 0.06 and "Teammates hold it" in held.events("degenerate")[-1]

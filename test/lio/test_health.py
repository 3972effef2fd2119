"""Faults of the LiDAR, the IMU and the calibration: each is cured or named."""

from dataclasses import replace

import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_core.messages.health import HEALTH, HealthState
from d2swarm_core.messages.odometry import ODOMETRY
from d2swarm_core.messages.sensors import ImuSamples, Scan
from d2swarm_core.rig import ImuNoise
from d2swarm_sim.flights import START_NS
from d2swarm_sim.lidar.drones import WaypointFlight
from d2swarm_sim.lidar.scenarios import forest
from lidar_support import drive, during, seconds, silent_seconds


@pytest.fixture(scope="module")
def drone():
    """It yaws and banks enough to show its calibration."""
    (calm,), t = forest(1, 9, points=2500), np.arange(-3, 12, 0.25)
    path = np.column_stack([0.4 * np.sin(2.5 * t), 0.4 * np.sin(2.1 * t), 1.8 + 0.2 * np.sin(t), np.sin(1.3 * t)])
    path[:, :2] += calm.flight.pose(START_NS)[:2, 3]
    return replace(calm, flight=WaypointFlight(t, path))


@pytest.fixture(scope="module")
def messages(drone):
    return list(drone.messages())


def until(end_s, messages):
    return [message for message in messages if seconds(message) < end_s]


def noise(scan):
    return replace(scan, points=np.random.default_rng(scan.t_ns).normal(0, 5, scan.points.shape))


def empty(scan):
    return Scan(scan.t_ns, np.empty((0, 3)), np.empty(0), np.empty(0))


def stuck(samples):
    return replace(samples, gyro=samples.gyro * (1, 1, 0))


def turned(drone, *degrees):
    turn = lie.pose(lie.so3_exp(np.radians(degrees)), np.zeros(3))
    return replace(drone, rig=replace(drone.rig, T_imu_lidar=turn @ drone.rig.T_imu_lidar))


@pytest.mark.parametrize("scale", [1.0, 0.01, 100.0])
def test_a_sound_flight_is_good_whatever_noise_is_stated(drone, messages, scale):
    stated = ImuNoise(*scale * np.array([1.7e-4, 2e-3, 2e-5, 3e-3]))
    flown = drive(replace(drone, rig=replace(drone.rig, imu=stated)), until(4, messages))
    assert flown.causes() == [""] and flown.ate() < 0.01 and len(flown.events("imu_noise")) == (scale != 1)
    assert flown.heard[HEALTH][0].t_ns == flown.heard[ODOMETRY][0].t_ns
    np.testing.assert_array_equal(flown.host.session.own.T_imu_lidar, drone.rig.T_imu_lidar)


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        (Scan, lambda _: None, "no_scans"),
        (Scan, empty, "no_scans"),
        (Scan, "frozen", "frozen_scans"),
        (Scan, noise, "scan_mismatch"),
        (ImuSamples, stuck, "imu_stuck"),
        (ImuSamples, lambda _: None, "imu_gap"),
    ],
)
def test_a_fault_is_named_and_health_returns_after_it(drone, messages, kind, change, cause):
    last = next(message for message in reversed(until(2, messages)) if isinstance(message, Scan))
    change = (lambda scan: replace(last, t_ns=scan.t_ns)) if change == "frozen" else change
    flown = drive(drone, during(2, 3.5, kind, change, messages if change is stuck else until(6.5, messages)))
    assert flown.causes()[1] == cause and flown.causes()[-1] == "" and silent_seconds(flown) < 0.5
    assert change is stuck or not flown.events("restart")


@pytest.mark.parametrize("change", [empty, noise])
def test_after_a_long_fault_it_starts_again_from_the_last_pose(drone, messages, change):
    flown = drive(drone, during(1.5, 5.5, Scan, change, messages))
    odometry = flown.heard[ODOMETRY]
    first = next(k for k, it in enumerate(odometry) if it.session == odometry[-1].session)
    assert first > 0 and np.linalg.norm((odometry[first].T_odom_imu - odometry[first - 1].T_odom_imu)[:3, 3]) < 1.0
    assert HealthState.LOST in [health.state for health in flown.heard[HEALTH]] and flown.causes()[-1] == ""
    assert flown.ate() < 0.01 and silent_seconds(flown) == 0


@pytest.mark.parametrize("seed", range(8))
def test_nothing_crashes_whenever_scans_vanish_or_turn_wrong(drone, messages, seed):
    rng = np.random.default_rng(seed)
    changes = [
        empty,
        noise,
        lambda scan: replace(scan, points=scan.points * (1, 1, 0)),
        lambda scan: replace(scan, points=np.ones_like(scan.points)),
        lambda scan: replace(scan, points=scan.points[:, ::-1] * 3),
        lambda scan: replace(scan, offsets_s=scan.offsets_s * 1e3),
    ]
    edited = until(4, messages)
    for start_s in (0.15 * seed, rng.uniform(1, 3)):
        edited = during(start_s, start_s + rng.exponential(0.6), Scan, rng.choice(changes), edited)
    flown = drive(drone, edited)
    flown.host.finish()
    assert all(np.isfinite(it.T_odom_imu).all() and np.isfinite(it.covariance).all() for it in flown.heard[ODOMETRY])
    assert len(flown.heard[ODOMETRY]) < 2 or silent_seconds(flown) <= 1


@pytest.mark.parametrize("late_ms", [-30, 30])
def test_the_time_offset_is_found(drone, messages, late_ms):
    late = during(-1, 9, Scan, lambda scan: replace(scan, t_ns=scan.t_ns + late_ms * 10**6), until(6, messages))
    flown = drive(drone, sorted(late, key=seconds))
    assert flown.host.session.own.time_offset_s == pytest.approx(-late_ms / 1e3, abs=0.002) and flown.ate() < 0.01
    assert "ms off the IMU's" in flown.events("lidar_time_offset")[0]


def test_a_mount_that_is_slightly_off_is_refined(drone, messages):
    flown = drive(turned(drone, 2, -1.5, 1), messages)
    error = lie.se3_log(lie.inverse(drone.rig.T_imu_lidar) @ flown.host.session.own.T_imu_lidar)
    assert np.degrees(np.linalg.norm(error[:3])) < 0.5 and flown.events("lidar_mount") and flown.ate() < 0.01


@pytest.mark.parametrize("degrees", [25, 90])
def test_a_mount_that_is_far_off_is_named(drone, messages, degrees):
    flown = drive(turned(drone, 0, degrees, 0), until(3, messages))
    assert "mount" in flown.heard[HEALTH][-1].reason and silent_seconds(flown) < 0.5


def test_clipped_samples_count_for_little(drone, messages):
    def shaken(samples, marks):
        shake = 42 * np.sin(2 * np.pi * 83 * (samples.t_ns - START_NS) / 1e9)
        accel = samples.accel + np.outer(shake, (0, 0, 1))
        clipped = (np.abs(accel) > 39).any(axis=1) & marks
        return replace(samples, accel=accel.clip(-39, 39), clipped=clipped)

    marked, unmarked = (
        drive(drone, during(1.5, 9, ImuSamples, lambda it, marks=marks: shaken(it, marks), until(5, messages)))
        for marks in (True, False)
    )
    assert marked.ate() < min(0.01, unmarked.ate() / 2) and marked.causes() == [""]

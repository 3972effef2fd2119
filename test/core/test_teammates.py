import numpy as np
from numpy.testing import assert_allclose

from d2swarm_core import lie
from d2swarm_core.component import Component
from d2swarm_core.messages.health import HealthState
from d2swarm_core.messages.odometry import Odometry
from d2swarm_core.messages.teammates import (
    ALIGNMENTS,
    DRONE_STATES,
    HEALTH_REPORTS,
    MAP_FRAME,
    TEAMMATE_POSES,
    MapFrame,
    TeammatePoses,
)
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.alignment import UncertainPose
from d2swarm_estimation.teammates import TeammateTracker

TIGHT = 1e-6 * np.eye(6)


class Drone:
    """Flies a parabola while it turns, and keeps its odometry in a frame of its own."""

    def __init__(self, drone_id, **options):
        self.id, self.session, self.host = drone_id, 1, Component(drone_id, Rig(), Settings())
        self.tracker = TeammateTracker(self.host, **options)
        self.health, self.observed, self.sent = HealthState.GOOD, None, []
        self.T_world_odom = lie.se3_exp(drone_id * np.array([0, 0, 0.7, 1, -2, 0.5]))
        self._velocity, self._acceleration = np.array([1.0, drone_id, 0]), np.array([0, 1.0, -drone_id])

    def odom_pose(self, t):
        return lie.pose(lie.yaw_rotation(0.5 * t), self._velocity * t + 0.5 * self._acceleration * t**2)

    def seen_by(self, other, t):
        return lie.inverse(other.T_world_odom @ other.odom_pose(t)) @ self.T_world_odom @ self.odom_pose(t)

    def measure(self, other):
        T = lie.inverse(self.T_world_odom) @ other.T_world_odom
        self.tracker.align(other.id, other.session, UncertainPose(T, TIGHT))

    def step(self, t, *hearers):
        """Returns the teammates' poses, or None."""
        motion = self._velocity + self._acceleration * t, np.array([0, 0, 0.5]), self._acceleration
        zero = np.zeros(3)
        odometry = Odometry(round(t * 1e9), self.session, self.odom_pose(t), *motion, zero, zero, TIGHT, TIGHT)
        self.tracker.update(odometry, self.health, self.observed)
        outputs = self.host.tick(0)
        for channel in (HEALTH_REPORTS, DRONE_STATES, ALIGNMENTS):
            for message in [message for topic, message in outputs if topic == channel.outgoing]:
                self.sent.append(channel)
                for hearer in hearers:
                    hearer.host.receive(channel.incoming, message, 0)
        return dict(outputs).get(TEAMMATE_POSES)


def met(count):
    drones = [Drone(k + 1) for k in range(count)]
    step_all(drones, 0.0)
    return drones


def step_all(drones, t):
    return [drone.step(t, *(other for other in drones if other is not drone)) for drone in drones]


def fly(drones, start, end):
    """The first drone's last poses."""
    return [step_all(drones, t)[0] for t in np.arange(start, end, 0.1)][-1]


def sigma_m(poses):
    return np.sqrt(np.trace(poses.covariances[0, 3:, 3:]))


def merge(drones, error_m=0.0):
    """All in one map, where the last is off by some length."""
    for drone in drones:
        T_error = lie.pose(np.eye(3), np.array([error_m * (drone is drones[-1]), 0, 0]))
        drone.host.receive(MAP_FRAME, MapFrame(1, 7, T_error @ drone.T_world_odom, 0.02), 0)


def test_a_late_teammate_is_extrapolated_with_a_growing_covariance_and_then_dropped():
    a, b = met(2)
    a.measure(b)
    soon, later = a.step(0.05), a.step(0.2)
    assert_allclose(later.T_imu_teammate[0], b.seen_by(a, 0.2), atol=1e-9)
    assert np.all(np.diag(later.covariances[0]) > np.diag(soon.covariances[0]))
    assert a.step(2.1) is None


def test_a_teammate_that_falls_silent_is_not_guessed_at_but_one_on_a_slow_radio_is_reported():
    a, b = met(2)
    a.measure(b)
    a.host.tick(500_000_000)
    assert a.step(0.5) is None
    b.step(0.05, a)
    assert a.step(1.0).ids.tolist() == [2]


def test_alignments_spread_along_a_chain_whichever_end_of_each_link_measured_it():
    a, b, c, d, e = drones = met(5)
    for first, second in [(b, a), (b, c), (d, c), (d, e)]:
        first.measure(second)
    poses = fly(drones, 0.1, 1.45)
    assert poses.ids.tolist() == [2, 3, 4, 5]
    assert_allclose(poses.T_imu_teammate[3], e.seen_by(a, 1.4), atol=1e-9)


def test_the_covariance_is_that_of_sampled_alignments():
    a, b = met(2)
    rng, T = np.random.default_rng(0), lie.inverse(a.T_world_odom) @ b.T_world_odom
    root = 0.02 * rng.normal(size=(6, 6))
    a.tracker.align(2, 1, UncertainPose(T, root @ root.T))
    sampled = [lie.se3_exp(root @ xi) @ T for xi in rng.normal(size=(2000, 6))] @ b.odom_pose(0.01)
    expected = np.cov((lie.inverse(a.odom_pose(0.01)) @ sampled)[:, :3, 3].T)
    assert_allclose(a.step(0.01).covariances[0, 3:, 3:], expected, atol=0.08 * expected.max())


def test_a_shared_map_localises_after_a_probation_and_until_it_is_split():
    a, _, c = drones = met(3)
    merge([a, c])
    assert fly(drones, 0.1, 1.0) is None
    poses = fly(drones, 1.0, 1.75)
    assert poses.ids.tolist() == [3]
    assert_allclose(poses.T_imu_teammate[0], c.seen_by(a, 1.7), atol=1e-5)
    assert "uav2 is heard but not localised" in a.tracker.waiting_for()[0]
    c.host.receive(MAP_FRAME, MapFrame(1, 9, c.T_world_odom, 0.02), 0)
    assert fly(drones, 1.8, 2.3) is None


def test_a_wrong_merge_moves_no_measured_pose_and_widens_its_sigma_until_the_next_measurement():
    a, b = drones = met(2)
    a.measure(b)
    merge(drones, error_m=2.0)
    poses = fly(drones, 0.1, 0.85)
    assert_allclose(poses.T_imu_teammate[0], b.seen_by(a, 0.8), atol=1e-9)
    assert 3 * sigma_m(poses) > 2.0
    a.measure(b)
    assert sigma_m(fly(drones, 0.9, 1.4)) < 0.05


def test_bad_health_of_either_drone_widens_the_sigma_until_the_next_measurement():
    for ill in range(2):
        a, b = drones = met(2)
        a.measure(b)
        assert sigma_m(fly(drones, 0.1, 0.5)) < 0.05 and HEALTH_REPORTS not in b.sent
        drones[ill].health = HealthState.DEGRADED
        assert sigma_m(fly(drones, 0.5, 0.65)) > 0.2
        drones[ill].health = HealthState.GOOD
        assert sigma_m(fly(drones, 0.7, 1.2)) > 0.2
        a.measure(b)
        assert sigma_m(fly(drones, 1.2, 1.7)) < 0.05


def test_on_demand_nothing_is_sent_until_a_stranger_is_heard():
    a, c = Drone(1, on_demand=True), Drone(3)
    a.tracker.exclude, a.observed = {2}, TeammatePoses(0, np.array([2], np.uint16), np.eye(4)[None], TIGHT[None])
    assert a.step(0.0) is a.observed and not a.sent
    fly([a, c], 0.1, 0.3)
    c.measure(a)
    assert fly([a, c], 0.3, 0.7).ids.tolist() == [2, 3]


def test_a_restarted_teammate_must_be_found_again():
    a, b = drones = met(2)
    a.measure(b)
    assert step_all(drones, 0.1)[0] is not None
    b.session = 2
    b.step(0.2, a)
    assert a.step(0.2) is None and a.step(1.0) is None


def test_covariance_intersection_does_not_count_an_echo_twice():
    pose = UncertainPose(lie.se3_exp(np.ones(6)), np.diag(np.arange(1.0, 7)))
    assert_allclose(pose.intersect(pose.inverse().inverse()).covariance, pose.covariance, atol=1e-9)

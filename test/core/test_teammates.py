import numpy as np
from numpy.testing import assert_allclose

from d2swarm_core import lie
from d2swarm_core.component import Component
from d2swarm_core.messages.odometry import Odometry
from d2swarm_core.messages.teammates import ALIGNMENTS, DRONE_STATES, MAP_FRAME, TEAMMATE_POSES, MapFrame
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.alignment import UncertainPose
from d2swarm_estimation.teammates import TeammateTracker

TIGHT = 1e-6 * np.eye(6)


class Drone:
    """Flies a parabola while it turns, and keeps its odometry in a frame of its own."""

    def __init__(self, drone_id):
        self.id, self.session, self.host = drone_id, 1, Component(drone_id, Rig(), Settings())
        self.tracker = TeammateTracker(self.host)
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
        self.tracker.update(
            Odometry(round(t * 1e9), self.session, self.odom_pose(t), *motion, zero, zero, TIGHT, TIGHT)
        )
        outputs = self.host.tick(0)
        for channel in (DRONE_STATES, ALIGNMENTS):
            for message in [message for topic, message in outputs if topic == channel.outgoing]:
                for hearer in hearers:
                    hearer.host.receive(channel.incoming, message, 0)
        return dict(outputs).get(TEAMMATE_POSES)


def met(count):
    drones = [Drone(k + 1) for k in range(count)]
    step_all(drones, 0.0)
    return drones


def step_all(drones, t):
    return [drone.step(t, *(other for other in drones if other is not drone)) for drone in drones]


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


def test_alignments_spread_to_the_teammate_and_through_a_third():
    a, b, c = drones = met(3)
    b.measure(a)
    b.measure(c)
    for t in np.arange(0.1, 1.5, 0.1):
        poses = step_all(drones, t)[0]
    assert poses.ids.tolist() == [2, 3]
    assert_allclose(poses.T_imu_teammate[1], c.seen_by(a, t), atol=1e-9)


def test_a_shared_map_localises_and_separate_maps_do_not():
    a, _, c = drones = met(3)
    for drone, map_id in zip(drones, (7, 8, 7), strict=True):
        drone.host.receive(MAP_FRAME, MapFrame(1, map_id, drone.T_world_odom, 0.02), 0)
    step_all(drones, 0.3)
    step_all(drones, 0.5)
    poses = step_all(drones, 0.6)[0]
    assert poses.ids.tolist() == [3]
    assert_allclose(poses.T_imu_teammate[0], c.seen_by(a, 0.6), atol=1e-5)
    assert "uav2 is heard but not localised" in a.tracker.waiting_for()[0]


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

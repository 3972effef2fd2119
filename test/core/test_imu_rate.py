"""Odometry at the IMU's rate, read back by rosbags."""

import numpy as np
import pytest
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from d2swarm_core.messages.odometry import Odometry
from d2swarm_io.streams.stamps import stamp_ns
from d2swarm_ros import standard
from d2swarm_ros.imu_rate import Predictor
from d2swarm_sim.camera_drone import camera_drones

BIAS = np.array([0.01, -0.02, 0.03, 0.1, 0.2, -0.1])


def xyz(vector):
    return vector.x, vector.y, vector.z


@pytest.mark.parametrize("frame", ["odom", "uav12/odom"])  # names shift the padding in the message
def test_it_follows_a_flight_from_each_late_state_for_one_second(frame):
    (drone,) = camera_drones(1, 8)
    flight, predictor = drone.flight, Predictor(frame, "base_link")
    exact = flight.exact_imu(drone.imu.samples.t_ns[800:1100])
    samples = list(zip(exact.t_ns.tolist(), (np.hstack([exact.gyro, exact.accel]) + BIAS).tolist(), strict=True))
    for k, (t_ns, reading) in enumerate(samples):
        if k in (10, 40):
            then_ns = t_ns - 32_000_000
            motion = flight.velocities(np.array([then_ns]))[0], np.zeros(3), np.zeros(3)
            spread = np.diag([1.0, 2, 3, 4, 5, 6]), 7 * np.eye(3)
            predictor.start_from(Odometry(then_ns, 1, flight.pose(then_ns), *motion, BIAS[:3], BIAS[3:], *spread))
        data = predictor.add([(t_ns, reading)])
        if k < 10 or t_ns > then_ns + 10**9:
            assert data is None
            continue
        message, T = standard.read(data, "nav_msgs/msg/Odometry"), flight.pose(t_ns)
        pose, twist = message.pose.pose, message.twist.twist
        assert (stamp_ns(message), message.header.frame_id, message.child_frame_id) == (t_ns, frame, "base_link")
        np.testing.assert_allclose(xyz(pose.position), T[:3, 3], atol=1e-3)
        R = Rotation.from_quat([*xyz(pose.orientation), pose.orientation.w]).as_matrix()
        np.testing.assert_allclose(R, T[:3, :3], atol=1e-4)
        np.testing.assert_allclose(xyz(twist.linear), flight.velocities(np.array([t_ns]))[0] @ R, atol=2e-3)
        np.testing.assert_allclose(xyz(twist.angular), exact.gyro[k], atol=1e-9)
        grown = 7 * ((t_ns - then_ns) / 1e9) ** 2
        np.testing.assert_allclose(message.pose.covariance[::7], [4 + grown, 5 + grown, 6 + grown, 1, 2, 3])


@pytest.mark.parametrize("is_little_endian", [True, False])
def test_a_sample_is_read_from_its_bytes_whatever_the_length_of_its_frames_name(is_little_endian):
    store, kind = get_typestore(Stores.ROS2_HUMBLE), "sensor_msgs/msg/Imu"
    for length in range(18):
        message = standard.read(standard.imu(standard.header(5_000_000_007, "f" * length), (1, 2, 3), (4, 5, 6)), kind)
        data = bytes(store.serialize_cdr(message, kind, little_endian=is_little_endian))
        assert standard.imu_sample(data) == (5_000_000_007, (1, 2, 3, 4, 5, 6))

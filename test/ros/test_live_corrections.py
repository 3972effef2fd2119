"""A live drone whose drivers and calibration have several faults at once."""

import time

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rewrites import load_clip, write_folder
from ros_messages import NS, Messages

TURN = Rotation.from_rotvec([0.9, -1.7, 0.6])


def faulty_messages(clip):
    """When to send what on which topic: a split and turned IMU on its uptime, and images of half the size."""
    make, uptime_ns = Messages(), 77 * NS - int(clip.imu_ns[0])
    for t_ns, row in zip(clip.imu_ns.tolist(), clip.imu, strict=True):
        yield t_ns, "/a", make.serialised(make.imu(t_ns + uptime_ns, [*TURN.apply(row[:3]), 0.0, 0.0, 0.0]))
        yield t_ns, "/b", make.serialised(make.imu(t_ns + uptime_ns, [0.0, 0.0, 0.0, *TURN.apply(row[3:])]))
    for n, frames in enumerate(clip.frames):
        for t_ns, image in frames:
            small = cv2.resize(image, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
            yield t_ns, f"/cam{n}", make.serialised(make.image(t_ns, "", small))


class Driver:
    def __init__(self):
        import rclpy
        from nav_msgs.msg import Odometry
        from rclpy.executors import SingleThreadedExecutor
        from sensor_msgs.msg import Image, Imu

        from d2swarm_msgs.msg import FrameDone, Health

        self.context = rclpy.Context()
        self.context.init()
        self.node = rclpy.create_node("driver", context=self.context)
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.node)
        kinds = {"/a": Imu, "/b": Imu, "/cam0": Image, "/cam1": Image}
        self.publishers = {topic: self.node.create_publisher(kind, topic, 1000) for topic, kind in kinds.items()}
        self.poses, self.fast_poses, self.healths, self.done = [], [], [], []
        self.node.create_subscription(Odometry, "/uav1/odometry", self.poses.append, 500)
        self.node.create_subscription(Odometry, "/uav1/odometry/imu_rate", self.fast_poses.append, 500)
        self.node.create_subscription(Health, "/uav1/health", self.healths.append, 500)
        self.node.create_subscription(FrameDone, "/uav1/frames_done", self.done.append, 500)

    def fly(self, messages):
        """No faster than the drone takes the frames, but for those that it drops."""
        unconfirmed = 0
        for _, topic, data in messages:
            self.publishers[topic].publish(data)
            unconfirmed += topic == "/cam1"
            if topic == "/cam1" and unconfirmed == 2:
                unconfirmed, count, deadline_s = 0, len(self.done), time.monotonic() + 0.7
                while len(self.done) < count + 2 and time.monotonic() < deadline_s:
                    self.executor.spin_once(0.02)


@pytest.fixture
def driver(ros):
    driver = Driver()
    yield driver
    driver.executor.shutdown()
    driver.node.destroy_node()
    driver.context.shutdown()


def test_they_are_corrected_and_no_wrong_pose_is_good(ros, driver, clip, tmp_path):
    flight, truth = load_clip(clip, seconds=16), np.loadtxt(clip / "groundtruth.tum")
    messages = sorted(faulty_messages(flight), key=lambda message: message[0])
    calib = write_folder(load_clip(clip, seconds=1), tmp_path / "calibration", ".pgm")
    up = ros.d2swarm("up", "--solo", "--composed", "--calib", calib, "--out", tmp_path / "out")
    while "Using /a, /b, /cam0, /cam1" not in up.output or "Every node has started" not in up.output:
        driver.fly(messages[:2])
        assert up.popen.poll() is None, up.output
        time.sleep(0.2)
    driver.fly(messages[2:])
    up.press_ctrl_c()
    output = up.end(timeout_s=60)
    for words in ("are joined into one IMU", "intrinsics are scaled", "share no epoch", "turned by 115°"):
        assert words in output or words.replace("115", "116") in output, output

    # The nodes are not on the recording's clock, so the frames' stamps were moved onto the IMU's.
    t = np.array([it.header.stamp.sec + it.header.stamp.nanosec / NS for it in driver.poses])
    positions = np.array([[getattr(it.pose.pose.position, axis) for axis in "xyz"] for it in driver.poses])
    changes = np.searchsorted([it.t_ns / NS - 1e-3 for it in driver.healths], t) - 1
    is_good = np.array([it.state == 0 for it in driver.healths])[changes] & (changes >= 0)
    t, positions = t[is_good] - 77 + flight.imu_ns[0] / NS, positions[is_good]
    true = np.column_stack([np.interp(t, truth[:, 0], truth[:, axis]) for axis in (1, 2, 3)])
    turn, _ = Rotation.align_vectors(true - true.mean(0), positions - positions.mean(0))
    assert len(t) >= 20 and len(driver.fast_poses) >= 20
    assert np.abs(turn.apply(positions - positions.mean(0)) - (true - true.mean(0))).max() < 0.06

"""One drone as a user flies it. The driver and the listener use rclpy's own classes, and none of our ROS code."""

import array
import contextlib
import json
import socket
import time
from collections import defaultdict

import numpy as np
import pytest
import yaml
from pymavlink.dialects.v20 import common
from scipy.spatial.transform import Rotation

from d2swarm_ros.interfaces import require_px4_msgs

S = 1_000_000_000
R_AIRFRAME_IMU, IMU_IN_AIRFRAME = Rotation.from_euler("xyz", [0, -90, 180], degrees=True), np.array([0.2, 0.0, 0.0])


class Driver:
    """Best-effort JPEG images and IMU samples with their old stamps, CameraInfo and TF. It also hears the outputs."""

    def __init__(self, folder):
        import rclpy
        from diagnostic_msgs.msg import DiagnosticArray
        from nav_msgs.msg import Odometry, Path
        from px4_msgs.msg import VehicleOdometry
        from rclpy.executors import SingleThreadedExecutor
        from sensor_msgs.msg import Image, PointCloud2
        from tf2_msgs.msg import TFMessage

        from d2swarm_msgs.msg import Health, ImuBatch

        self.folder, self.context = folder, rclpy.Context()
        self.context.init()
        self.node = rclpy.create_node("driver", context=self.context)
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.node)
        self.heard = defaultdict(list)
        topics = {"odometry": Odometry, "odometry/imu_rate": Odometry, "path": Path, "map_path": Path}
        topics |= {"landmarks": PointCloud2, "debug_image": Image, "/tf": TFMessage, "/diagnostics": DiagnosticArray}
        topics |= {"/px4": VehicleOdometry, "/mavros": Odometry, "health": Health, "checked/imu": ImuBatch}
        self.mavlink, self.codec = socket.socket(type=socket.SOCK_DGRAM), common.MAVLink(None)
        self.mavlink.bind(("127.0.0.1", 0))
        self.mavlink.setblocking(False)
        for name, kind in topics.items():
            self.node.create_subscription(
                kind, name if name[0] == "/" else f"/uav4/{name}", self.heard[name].append, 200
            )
        rows = (folder / "imu0/data.csv").read_text().splitlines()[1:]
        self.samples = [(int(row.split(",")[0]), *map(float, row.split(",")[1:])) for row in rows]
        self.frames = {int(file.stem): file.name for file in (folder / "cam0/data").iterdir()}
        self.samples = [sample for sample in self.samples if sample[0] >= min(self.frames)]

    def offer(self, imu_topic):
        from geometry_msgs.msg import TransformStamped
        from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
        from sensor_msgs.msg import CameraInfo, CompressedImage, Imu
        from tf2_msgs.msg import TFMessage

        publisher, lossy = self.node.create_publisher, QoSProfile(depth=50, reliability=ReliabilityPolicy.BEST_EFFORT)
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.imu = publisher(Imu, imu_topic, lossy)
        self.cameras, links = [], []
        for n in range(2):
            sensor = yaml.safe_load((self.folder / f"cam{n}/sensor.yaml").read_text().removeprefix("%YAML:1.0"))
            (fx, fy, cx, cy), (width, height) = sensor["intrinsics"], sensor["resolution"]
            info = CameraInfo(width=width, height=height, distortion_model="plumb_bob")
            info.header.frame_id, info.d = f"cam{n}", [*sensor["distortion_coefficients"], 0.0]
            info.k = [fx, 0.0, cx, 0.0, fy, cy, 0.0, 0.0, 1.0]
            publisher(CameraInfo, f"/cam{n}/camera_info", latched).publish(info)
            self.cameras.append(publisher(CompressedImage, f"/cam{n}/image_raw/compressed", lossy))
            T, link = np.reshape(sensor["T_BS"]["data"], (4, 4)), TransformStamped(child_frame_id=f"cam{n}")
            link.header.frame_id, p, q = "imu", link.transform.translation, link.transform.rotation
            (p.x, p.y, p.z), (q.x, q.y, q.z, q.w) = T[:3, 3], Rotation.from_matrix(T[:3, :3]).as_quat()
            links.append(link)
        links.append(link := TransformStamped(child_frame_id="imu"))
        link.header.frame_id, p, q = "airframe", link.transform.translation, link.transform.rotation
        (p.x, p.y, p.z), (q.x, q.y, q.z, q.w) = IMU_IN_AIRFRAME, R_AIRFRAME_IMU.as_quat()
        publisher(TFMessage, "/tf_static", latched).publish(TFMessage(transforms=links))

    def send_sample(self, t_ns, *values):
        from sensor_msgs.msg import Imu

        message = Imu()
        gyro, accel = message.angular_velocity, message.linear_acceleration
        gyro.x, gyro.y, gyro.z, accel.x, accel.y, accel.z = values
        self.imu.publish(self._stamped(message, t_ns, "imu"))

    def fly(self, frames):
        """Each frame after the odometry of the one before, or a while later, so that a busy computer does no harm."""
        from sensor_msgs.msg import CompressedImage

        while frames:
            t_ns, *values = self.samples.pop(0)
            self.send_sample(t_ns, *values)
            if t_ns in self.frames:
                for n, camera in enumerate(self.cameras):
                    data = array.array("B", (self.folder / f"cam{n}/data" / self.frames[t_ns]).read_bytes())
                    camera.publish(self._stamped(CompressedImage(format="jpeg", data=data), t_ns, f"cam{n}"))
                frames, count = frames - 1, len(self.heard["odometry"])
                self.spin_until(lambda count=count: len(self.heard["odometry"]) > count, 0.15, required=False)

    def spin_until(self, condition, timeout_s=400.0, required=True):
        deadline_s = time.monotonic() + timeout_s
        while not condition() and time.monotonic() < deadline_s:
            self.executor.spin_once(0.02)
            with contextlib.suppress(BlockingIOError):
                self.heard["mavlink"] += self.codec.parse_buffer(self.mavlink.recv(4096))
        assert condition() or not required

    def call(self, service_type, name, **fields):
        client = self.node.create_client(service_type, name)
        assert client.wait_for_service(30)
        future = client.call_async(service_type.Request(**fields))
        self.spin_until(future.done, 30)
        return future.result()

    def diagnostics(self):
        return {status.name: status for message in self.heard["/diagnostics"][-1:] for status in message.status}

    def _stamped(self, message, t_ns, frame):
        message.header.frame_id = frame
        message.header.stamp.sec, message.header.stamp.nanosec = divmod(t_ns, S)
        return message


@pytest.fixture
def driver(ros, clip):
    require_px4_msgs()
    driver = Driver(clip / "mav0")
    yield driver
    driver.mavlink.close()
    driver.executor.shutdown()
    driver.node.destroy_node()
    driver.context.shutdown()


def stamp(message):
    return message.header.stamp.sec + message.header.stamp.nanosec / S


def xyz(vector):
    return np.array([vector.x, vector.y, vector.z])


def rotation(q):
    return Rotation.from_quat([q.x, q.y, q.z, q.w])


def test_a_live_drone_from_silence_to_ctrl_c(ros, driver, clip, tmp_path):
    from rcl_interfaces.srv import GetParameters
    from std_srvs.srv import Trigger

    out = tmp_path / "out"
    settings = ["comm.mode=greedy", "body.frame=airframe", "autopilot.px4_topic=/px4", "autopilot.mavros_topic=/mavros"]
    settings.append(f"autopilot.mavlink=udpout:127.0.0.1:{driver.mavlink.getsockname()[1]}")
    up = ros.d2swarm("up", "--id", 4, "--config", "euroc", "--out", out, *(f"--set={text}" for text in settings))
    driver.offer("/imu/data")
    up.wait_for("Waiting for /imu0, which nobody publishes. Similar topics: /imu/data.")
    up.wait_for("Waiting for /swarm/packets from a teammate")
    driver.spin_until(lambda: "/imu0" in getattr(driver.diagnostics().get("uav4: frontend"), "message", ""))

    driver.imu = driver.node.create_publisher(driver.imu.msg_type, "/imu0", driver.imu.qos_profile)
    up.wait_for("Waiting for /imu0: /driver offers it, but sends nothing.")
    while "Using /imu0" not in up.output:  # the rig is read from a sample's frame, CameraInfo and TF
        driver.send_sample(*driver.samples[0])
        assert up.popen.poll() is None
        time.sleep(0.1)
    up.wait_for("Every node has started")
    driver.fly(80)
    driver.spin_until(lambda: driver.heard["path"] and driver.heard["map_path"], 30)
    assert "so the nodes follow them" in up.output
    truth = np.loadtxt(clip / "groundtruth.tum")
    truth[:, 1:4] -= (Rotation.from_quat(truth[:, 4:]) * R_AIRFRAME_IMU.inv()).apply(IMU_IN_AIRFRAME)
    check_outputs(driver.heard, truth)
    check_autopilot_outputs(driver.heard)
    assert driver.heard["checked/imu"] and "uav4: health" in driver.diagnostics()
    assert "No autopilot's heartbeat" in driver.diagnostics()["uav4: autopilot"].message

    values = driver.call(GetParameters, "/uav4/vins/get_parameters", names=["comm.mode", "id"]).values
    assert (values[0].string_value, values[1].integer_value) == ("greedy", 4)
    assert driver.call(Trigger, "/uav4/save").success
    assert json.loads((out / "run.json").read_text())["drones"][0]["frames"] >= 60

    assert driver.call(Trigger, "/uav4/reset").success
    count = len(driver.heard["odometry"])
    while len(driver.heard["odometry"]) == count:
        driver.fly(1)
    assert np.linalg.norm(xyz(driver.heard["odometry"][count].pose.pose.position)) < 0.5
    assert up.output.count("Odometry has started") == 2
    driver.fly(3)
    driver.spin_until(lambda: driver.heard["/px4"][-1].reset_counter > driver.heard["/px4"][0].reset_counter, 10)

    up.press_ctrl_c()
    up.end(timeout_s=60)
    assert len(np.loadtxt(out / "uav4/odometry.tum")) >= len(driver.heard["odometry"])


def check_outputs(heard, truth):
    odometry, fast = heard["odometry"], heard["odometry/imu_rate"]
    assert len(odometry) >= 40 and len(fast) >= 5 * len(odometry)
    assert {(it.header.frame_id, it.child_frame_id) for it in odometry + fast} == {("uav4/odom", "uav4/base_link")}
    for messages in (odometry, fast):
        t, positions = (
            np.array([stamp(it) for it in messages]),
            np.array([xyz(it.pose.pose.position) for it in messages]),
        )
        true = np.column_stack([np.interp(t, truth[:, 0], truth[:, axis]) for axis in (1, 2, 3)])
        turn, _ = Rotation.align_vectors(true - true.mean(0), positions - positions.mean(0))
        assert np.abs(turn.apply(positions - positions.mean(0)) - (true - true.mean(0))).max() < 0.06
        assert (np.diff(t) > 0).all()

    t, positions = [stamp(it) for it in odometry], [xyz(it.pose.pose.position) for it in odometry]
    velocities = np.array([rotation(it.pose.pose.orientation).apply(xyz(it.twist.twist.linear)) for it in odometry])
    assert np.median(np.linalg.norm(np.gradient(positions, t, axis=0) - velocities, axis=1)) < 0.05
    assert (np.linalg.eigvalsh(odometry[-1].pose.covariance.reshape(6, 6)) > 0).all()

    to_odom, to_body = heard["/tf"][-1].transforms
    assert (to_odom.header.frame_id, to_odom.child_frame_id) == ("map", "uav4/odom")
    assert (to_body.header.frame_id, to_body.child_frame_id) == ("uav4/odom", "uav4/base_link")
    same_instant = next(it for it in odometry if it.header.stamp == to_body.header.stamp)
    np.testing.assert_allclose(xyz(to_body.transform.translation), xyz(same_instant.pose.pose.position))

    assert heard["path"][-1].header.frame_id == "uav4/odom" and heard["map_path"][-1].header.frame_id == "map"
    ranges = np.linalg.norm(np.frombuffer(heard["landmarks"][-1].data, np.float32).reshape(-1, 3), axis=1)
    assert len(ranges) > 20 and 0.5 < np.median(ranges) < 15
    picture = heard["debug_image"][-1]
    pixels = np.frombuffer(picture.data, np.uint8).reshape(picture.height, picture.width, 3)
    assert picture.width == 2 * 752 and (pixels == (0, 255, 0)).all(axis=2).sum() > 25 * 50


def check_autopilot_outputs(heard):
    """All three tell of one motion, each in its own convention. MAVROS's is that of odometry/imu_rate."""
    px4 = {it.timestamp_sample: it for it in heard["/px4"]}
    mavlink = {it.time_usec: it for it in heard["mavlink"] if it.get_type() == "ODOMETRY"}
    mavros = {it.header.stamp.sec * 10**6 + it.header.stamp.nanosec // 1000: it for it in heard["/mavros"]}
    stamps = sorted(set(px4) & set(mavlink) & set(mavros))
    assert len(stamps) > 80 and 20_000 <= np.median(np.diff(stamps)) <= 33_000
    assert abs(stamps[0] / 1e6 - time.time()) < 600  # on the computer's clock, though the sensors' is years behind
    fast = np.array([xyz(it.pose.pose.position) for it in heard["odometry/imu_rate"]])
    flip = Rotation.from_euler("x", 180, degrees=True)
    for t_us in stamps[:-4]:
        a, b, c = px4[t_us], mavlink[t_us], mavros[t_us]
        assert (a.pose_frame, a.velocity_frame, c.header.frame_id, c.child_frame_id) == (2, 3, "odom", "base_link")
        assert (a.quality, a.reset_counter) == (b.quality, b.reset_counter)
        vectors = flip.apply([xyz(it) for it in (c.pose.pose.position, c.twist.twist.linear, c.twist.twist.angular)])
        np.testing.assert_allclose([a.position, a.velocity, a.angular_velocity], vectors, atol=1e-5)
        speeds = [[b.vx, b.vy, b.vz], [b.rollspeed, b.pitchspeed, b.yawspeed]]
        np.testing.assert_allclose([xyz(b), *speeds], vectors, atol=1e-5)
        R = (flip * rotation(c.pose.pose.orientation) * flip).as_matrix()
        assert R[2, 2] > 0.7  # the right way up
        for q in (a.q, b.q):
            np.testing.assert_allclose(Rotation.from_quat(np.roll(q, -1)).as_matrix(), R, atol=1e-5)
        np.testing.assert_allclose(a.position_variance, c.pose.covariance[:15:7], rtol=1e-5)
        np.testing.assert_allclose(a.position_variance, np.array(b.pose_covariance)[[0, 6, 11]], rtol=1e-5)
        assert np.linalg.norm(fast - xyz(c.pose.pose.position), axis=1).min() < 0.01


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [(["--id", 0], "id cannot be 0"), (["--id", 2, "--id", 2], "given twice"), (["--calib", "nowhere"], "nowhere")],
)
def test_bad_options_are_refused_before_any_node_starts(ros, arguments, problem):
    assert problem in ros.d2swarm("up", *arguments).end(status=1)

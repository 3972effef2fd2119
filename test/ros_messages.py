"""ROS 1 and ROS 2 messages and bags, made with rosbags."""

import cv2
import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

NS = 1_000_000_000
_OTHER_TYPES = {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "livox_ros_driver/msg/CustomPoint": "uint32 offset_time;float32 x;float32 y;float32 z;uint8 reflectivity;"
    "uint8 tag;uint8 line",
    "livox_ros_driver/msg/CustomMsg": "std_msgs/Header header;uint64 timebase;uint32 point_num;uint8 lidar_id;"
    "uint8[3] rsvd;CustomPoint[] points",
    "px4_msgs/msg/SensorCombined": "uint64 timestamp;float32[3] gyro_rad;uint32 gyro_integral_dt;"
    "int32 accelerometer_timestamp_relative;float32[3] accelerometer_m_s2;uint32 accelerometer_integral_dt;"
    "uint8 accelerometer_clipping;uint8 gyro_clipping;uint8 accel_calibration_count;uint8 gyro_calibration_count",
}


class Messages:
    """Builds ROS 1 or ROS 2 messages."""

    def __init__(self, ros1=False):
        self.ros1, self.store = ros1, get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)
        for name, fields in _OTHER_TYPES.items():
            if name not in self.store.types:
                self.store.register(get_types_from_msg(fields.replace(";", "\n"), name))

    def serialised(self, message):
        return bytes(
            (self.store.serialize_ros1 if self.ros1 else self.store.serialize_cdr)(message, message.__msgtype__)
        )

    def make(self, name, *fields):
        return self.store.types[name.replace("/", "/msg/")](*fields)

    def header(self, t_ns, frame):
        stamp = self.make("builtin_interfaces/Time", *divmod(int(t_ns), NS))
        return self.make("std_msgs/Header", *[0] * self.ros1, stamp, frame)

    def imu(self, t_ns, row):
        gyro, accel = (self.make("geometry_msgs/Vector3", *part) for part in (row[:3], row[3:]))
        level, none = self.make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0), np.zeros(9)
        return self.make("sensor_msgs/Imu", self.header(t_ns, "imu"), level, none, gyro, none, accel, none)

    def px4_imu(self, t_ns, row, clipping=0):
        gyro, accel = np.split(np.asarray(row, "f4"), 2)
        return self.make("px4_msgs/SensorCombined", int(t_ns) // 1000, gyro, 5000, 0, accel, 5000, clipping, 0, 3, 2)

    def livox(self, t_ns, frame, rows):
        """Each row is a time after the stamp in ns, x, y, z and a reflectivity."""
        points = [self.make("livox_ros_driver/CustomPoint", *row, 0, 0) for row in rows]
        fields = (self.header(t_ns, frame), t_ns, len(points), 0, np.zeros(3, np.uint8), points)
        return self.make("livox_ros_driver/CustomMsg", *fields)

    def cloud(self, t_ns, frame, **columns):
        """Float32 fields."""
        data = np.column_stack(list(columns.values())).astype("<f4")
        fields = [self.make("sensor_msgs/PointField", name, 4 * n, 7, 1) for n, name in enumerate(columns)]
        layout = (1, len(data), fields, False, data[0].nbytes, data.nbytes, data.view(np.uint8).ravel(), True)
        return self.make("sensor_msgs/PointCloud2", self.header(t_ns, frame), *layout)

    def image(self, t_ns, frame, grey, encoding="mono8", padding=0, big_endian=False):
        pixels = grey.astype(">u2" if big_endian else "<u2") if encoding.endswith("16") else grey
        if encoding.endswith("16"):
            pixels[:] = pixels * 257
        if encoding in ("png", "jpeg"):
            data = cv2.imencode(f".{encoding}", pixels)[1].ravel()
            return self.make(
                "sensor_msgs/CompressedImage", self.header(t_ns, frame), f"mono8; {encoding} compressed", data
            )
        neutral = np.full_like(pixels, 128)
        channels = {"rgb": [pixels] * 3, "bgra": [pixels] * 3 + [neutral], "yuv422": [neutral, pixels]}
        rows = np.dstack(channels.get(encoding.removesuffix("8"), [pixels])).astype(pixels.dtype)
        rows = np.pad(rows.reshape(len(grey), -1).view(np.uint8), ((0, 0), (0, padding)), constant_values=77)
        fields = (*grey.shape, encoding, int(big_endian), rows.shape[1], rows.ravel())
        return self.make("sensor_msgs/Image", self.header(t_ns, frame), *fields)

    def camera_info(self, frame, sensor, R=None, P=None):
        (fx, fy, cx, cy), (width, height) = sensor["intrinsics"], sensor["resolution"]
        K, D = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1.0]]), np.array([*sensor["distortion_coefficients"], 0])
        R, P = np.eye(3) if R is None else R, K @ np.eye(3, 4) if P is None else P
        fields = (
            D,
            K.ravel(),
            R.ravel(),
            P.ravel(),
            0,
            0,
            self.make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False),
        )
        return self.make("sensor_msgs/CameraInfo", self.header(0, frame), height, width, "plumb_bob", *fields)

    def transforms(self, *links):
        """Each link is a parent, a child and T_parent_child."""
        stamped = []
        for parent, child, T in links:
            p = self.make("geometry_msgs/Vector3", *T[:3, 3])
            q = self.make("geometry_msgs/Quaternion", *Rotation.from_matrix(T[:3, :3]).as_quat())
            transform = self.make("geometry_msgs/Transform", p, q)
            stamped.append(self.make("geometry_msgs/TransformStamped", self.header(0, parent), child, transform))
        return self.make("tf2_msgs/TFMessage", stamped)

    def of_clip(self, clip, **image_options):
        """Time of recording, topic and message. The recorder's clock is a day ahead, and each stream has its delay."""
        day, base = 86_400 * NS, np.eye(4)
        base[:3, :3], base[:3, 3] = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix(), (0.1, 0.2, 0.3)
        links = [(f"cam{k}", base @ np.reshape(each["T_BS"]["data"], (4, 4))) for k, each in enumerate(clip.sensors)]
        start = int(clip.imu_ns[0]) + day
        events = [(start, "/tf_static", self.transforms(*(("base", *link) for link in [("imu", base), *links])))]
        events += [
            (int(t) + day + NS // 25, "/imu0", self.imu(t, row)) for t, row in zip(clip.imu_ns, clip.imu, strict=True)
        ]
        for k, frames in enumerate(clip.frames):
            events.append((start, f"/cam{k}/camera_info", self.camera_info(f"cam{k}", clip.sensors[k])))
            topic = f"/cam{k}/image_raw" + "/compressed" * (image_options.get("encoding") in ("png", "jpeg"))
            events += [
                (t + day + k * NS // 8, topic, self.image(t, f"cam{k}", grey, **image_options)) for t, grey in frames
            ]
        return sorted(events, key=lambda event: event[0])

    def write(self, events, path, storage="mcap", compression=None):
        """`compression` is BZ2 or LZ4 for ROS 1, and FILE, MESSAGE or STORAGE for ROS 2."""
        if self.ros1:
            bag, serialise = rosbag1.Writer(path), self.store.serialize_ros1
            bag.chunk_threshold = 1 << 13
            if compression:
                bag.set_compression(rosbag1.Writer.CompressionFormat[compression])
        else:
            bag = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage.upper()])
            serialise = self.store.serialize_cdr
            if compression:
                bag.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
        with bag:
            types = {topic: message.__msgtype__ for _, topic, message in events}
            connections = {
                topic: bag.add_connection(topic, name, typestore=self.store) for topic, name in types.items()
            }
            for t_ns, topic, message in events:
                bag.write(connections[topic], t_ns, serialise(message, message.__msgtype__))
        return path

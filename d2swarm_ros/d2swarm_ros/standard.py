"""ROS 2's standard messages, made and read with rosbags."""

import struct
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from rosbags.typesys import Stores, get_typestore

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.codec.values import rows_from_poses
from d2swarm_io.streams import imu as imu_streams
from d2swarm_io.streams.imu import Sample
from d2swarm_ros.body import Motion

_STORE = get_typestore(Stores.ROS2_JAZZY)
_POSITION_FIRST = np.ix_(*2 * ([3, 4, 5, 0, 1, 2],))  # ROS orders a covariance the other way round
_UNKNOWN = np.array([-1.0, *8 * [0.0]])
_FLOAT32 = 7
# A sensor_msgs/Imu in CDR: the stamp and the length of frame_id, and after that text, among covariances, the readings.
_IMU_HEAD, _IMU_READINGS = struct.Struct("<4xiII"), struct.Struct("<104x3d72x3d")
_LITTLE_ENDIAN = 1

# rosbags reads a message by its attributes alone.
_Fields = SimpleNamespace


def prepare(*type_names: str) -> None:
    """Generate their serialisers now, and not in flight."""
    for name in type_names:
        _STORE.get_msgdef(name)


def read(data: bytes, type_name: str) -> Any:
    return _STORE.deserialize_cdr(data, type_name)


def imu_sample(data: bytes) -> Sample:
    """Of a sensor_msgs/Imu. Hundreds come each second, so nothing else is read."""
    if data[1] != _LITTLE_ENDIAN:
        return imu_streams.imu_sample(read(data, "sensor_msgs/msg/Imu"))
    seconds, nanoseconds, length = _IMU_HEAD.unpack_from(data)
    return seconds * NS_PER_S + nanoseconds, _IMU_READINGS.unpack_from(data, 4 + (12 + length + 7) // 8 * 8)


def header(t_ns: int, frame: str) -> Any:
    return _Fields(stamp=_time(t_ns), frame_id=frame)


def clock(t_ns: int) -> bytes:
    return _write("rosgraph_msgs/msg/Clock", clock=_time(t_ns))


def odometry(motion: Motion, frame: str, child_frame: str) -> bytes:
    """As REP-105 users expect it: the pose in `frame`, the twist in the body's."""
    twist = _Fields(linear=_vector(motion.velocity.tolist()), angular=_vector(motion.angular_velocity.tolist()))
    return _write(
        "nav_msgs/msg/Odometry",
        header=header(motion.t_ns, frame),
        child_frame_id=child_frame,
        pose=_uncertain_pose(motion.T_odom_body, motion.covariance),
        twist=_Fields(twist=twist, covariance=motion.twist_covariance.ravel()),
    )


def pose(head: Any, T: Array) -> bytes:
    return _write("geometry_msgs/msg/PoseStamped", header=head, pose=_poses(T)[0])


def pose_with_covariance(head: Any, T: Array, covariance: Array) -> bytes:
    return _write("geometry_msgs/msg/PoseWithCovarianceStamped", header=head, pose=_uncertain_pose(T, covariance))


def transforms(t_ns: int, links: Sequence[tuple[str, str, Array]]) -> bytes:
    """Each link is a parent frame, a child frame, and T_parent_child."""
    stamped = [
        _Fields(
            header=header(t_ns, parent),
            child_frame_id=child,
            transform=_Fields(translation=it.position, rotation=it.orientation),
        )
        for (parent, child, _), it in zip(links, _poses(np.array([link[2] for link in links])), strict=True)
    ]
    return _write("tf2_msgs/msg/TFMessage", transforms=stamped)


def path(head: Any, stamps_ns: Sequence[int], poses: Array) -> bytes:
    stamped = [
        _Fields(header=header(t, head.frame_id), pose=it) for t, it in zip(stamps_ns, _poses(poses), strict=True)
    ]
    return _write("nav_msgs/msg/Path", header=head, poses=stamped)


def cloud(head: Any, columns: Array, names: Sequence[str] = "xyz") -> bytes:
    step = 4 * len(names)
    return _write(
        "sensor_msgs/msg/PointCloud2",
        header=head,
        height=1,
        width=len(columns),
        fields=[_Fields(name=name, offset=4 * n, datatype=_FLOAT32, count=1) for n, name in enumerate(names)],
        is_bigendian=False,
        point_step=step,
        row_step=step * len(columns),
        data=np.asarray(columns, "<f4").ravel().view(np.uint8),
        is_dense=True,
    )


def image(head: Any, pixels: Array) -> bytes:
    """Grey, or with three channels blue, green and red."""
    return _write(
        "sensor_msgs/msg/Image",
        header=head,
        height=pixels.shape[0],
        width=pixels.shape[1],
        encoding="mono8" if pixels.ndim == 2 else "bgr8",
        is_bigendian=0,
        step=pixels[0].size,
        data=pixels.ravel(),
    )


def imu(head: Any, gyro: Sequence[float], accel: Sequence[float]) -> bytes:
    return _write(
        "sensor_msgs/msg/Imu",
        header=head,
        orientation=_Fields(x=0.0, y=0.0, z=0.0, w=1.0),
        orientation_covariance=_UNKNOWN,
        angular_velocity=_vector(gyro),
        angular_velocity_covariance=np.zeros(9),
        linear_acceleration=_vector(accel),
        linear_acceleration_covariance=np.zeros(9),
    )


def distance(head: Any, distance_m: float) -> bytes:
    limits = {"field_of_view": 0.0, "min_range": 0.0, "max_range": 1000.0, "variance": 0.0}
    return _write("sensor_msgs/msg/Range", header=head, radiation_type=0, range=distance_m, **limits)


def diagnostics(t_ns: int, hardware: str, entries: Sequence[tuple[str, int, str, dict[str, Any]]]) -> bytes:
    """Each entry is a name, a level, a message and values."""
    status = [
        _Fields(
            level=level,
            name=name,
            message=message,
            hardware_id=hardware,
            values=[_Fields(key=key, value=str(value)) for key, value in values.items()],
        )
        for name, level, message, values in entries
    ]
    return _write("diagnostic_msgs/msg/DiagnosticArray", header=header(t_ns, ""), status=status)


def _write(type_name: str, **fields: Any) -> bytes:
    return bytes(_STORE.serialize_cdr(_Fields(**fields), type_name))


def _time(t_ns: int) -> Any:
    return _Fields(sec=t_ns // NS_PER_S, nanosec=t_ns % NS_PER_S)


def _vector(values: Sequence[float]) -> Any:
    return _Fields(x=values[0], y=values[1], z=values[2])


def _poses(poses: Array) -> list[Any]:
    rows = rows_from_poses(np.array(poses, np.float64, order="C").reshape(-1, 4, 4)).reshape(-1, 7).tolist()
    return [_Fields(position=_vector(row), orientation=_Fields(x=row[3], y=row[4], z=row[5], w=row[6])) for row in rows]


def _uncertain_pose(T: Array, covariance: Array) -> Any:
    return _Fields(pose=_poses(T)[0], covariance=covariance[_POSITION_FIRST].ravel())

"""Writes a LiDAR drone as a ROS 2 bag (MCAP), with its mount in /tf_static."""

import tempfile
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.sensors import ImuSamples, Scan
from d2swarm_core.rig import Rig
from d2swarm_io.run_folder.owned import OwnedFolder

_STORE = get_typestore(Stores.ROS2_JAZZY)
_POINT = np.dtype([("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("reflectivity", "<f4"), ("t", "<u4")])  # t is in ns
_FLOAT32, _UINT32 = 7, 6


def write_bag(folder: OwnedFolder, rig: Rig, messages: Iterable[ImuSamples | Scan]) -> Generator[int, None, None]:
    """Yields the stamp of each scan that is written. Closed early, it leaves a shorter recording."""
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder.path) as drafts:
        draft = Path(drafts) / "lidar"  # rosbags must make the bag's folder itself
        with Writer(draft, version=9, storage_plugin=StoragePlugin.MCAP) as bag:
            connections: dict[str, Any] = {}
            try:
                for topic, t_ns, message in _records(rig, messages):
                    if topic not in connections:
                        connections[topic] = bag.add_connection(topic, message.__msgtype__, typestore=_STORE)
                    bag.write(connections[topic], t_ns, _STORE.serialize_cdr(message, message.__msgtype__))
                    if topic == "/points":
                        yield t_ns
            except GeneratorExit:
                pass
        for file in draft.iterdir():
            file.replace(folder.claim(file.name))


def _records(rig: Rig, messages: Iterable[ImuSamples | Scan]) -> Iterator[tuple[str, int, Any]]:
    for k, message in enumerate(messages):
        if k == 0 and rig.T_imu_lidar is not None:
            first_ns = int(np.min(message.t_ns))
            yield "/tf_static", first_ns, _mount(first_ns, rig.T_imu_lidar)
        if isinstance(message, Scan):
            yield "/points", message.t_ns, _cloud(message)
        else:
            for t_ns, gyro, accel in zip(message.t_ns.tolist(), message.gyro, message.accel, strict=True):
                yield "/imu", t_ns, _imu(t_ns, gyro, accel)


def _new(name: str, *fields: Any) -> Any:
    return _STORE.types[name.replace("/", "/msg/")](*fields)


def _header(t_ns: int, frame: str) -> Any:
    return _new("std_msgs/Header", _new("builtin_interfaces/Time", *divmod(t_ns, NS_PER_S)), frame)


def _vector(values: Array) -> Any:
    return _new("geometry_msgs/Vector3", *values)


def _mount(t_ns: int, T_imu_lidar: Array) -> Any:
    rotation = _new("geometry_msgs/Quaternion", *lie.to_quaternion(T_imu_lidar[:3, :3].copy()))
    transform = _new("geometry_msgs/Transform", _vector(T_imu_lidar[:3, 3]), rotation)
    return _new(
        "tf2_msgs/TFMessage", [_new("geometry_msgs/TransformStamped", _header(t_ns, "imu"), "lidar", transform)]
    )


def _imu(t_ns: int, gyro: Array, accel: Array) -> Any:
    orientation = _new("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0), np.full(9, -1.0)  # -1 says that there is none
    unknown = np.zeros(9)
    return _new("sensor_msgs/Imu", _header(t_ns, "imu"), *orientation, _vector(gyro), unknown, _vector(accel), unknown)


def _cloud(scan: Scan) -> Any:
    """Stamped at its first point, as drivers do."""
    offsets_ns = np.rint(scan.offsets_s.astype(float) * NS_PER_S).astype(np.int64)
    first_ns = int(offsets_ns.min(initial=0))
    points = np.empty(len(scan.points), _POINT)
    points["x"], points["y"], points["z"] = scan.points.T
    points["reflectivity"], points["t"] = scan.reflectivity, offsets_ns - first_ns
    fields = [
        _new("sensor_msgs/PointField", name, 4 * k, _UINT32 if name == "t" else _FLOAT32, 1)
        for k, name in enumerate(_POINT.names or ())
    ]
    layout = (1, len(points), fields, False, _POINT.itemsize, points.nbytes)
    return _new("sensor_msgs/PointCloud2", _header(scan.t_ns + first_ns, "lidar"), *layout, points.view(np.uint8), True)

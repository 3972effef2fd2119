"""How each Topic travels over DDS."""

import io
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from d2swarm_core import codec
from d2swarm_core.messages.effort import EFFORT
from d2swarm_core.messages.health import Health
from d2swarm_core.messages.nodes import SETUP, ImageSet, ImuBatch, ImuReadings, PackedRig, ScanPoints
from d2swarm_core.messages.radio import Packet
from d2swarm_core.messages.sensors import IMU, Images, ImuSamples, Scan
from d2swarm_core.messages.status import EVENTS
from d2swarm_core.rig import Rig
from d2swarm_core.topics import M, Topic
from d2swarm_io.calibration import load_rig, save_rig
from d2swarm_msgs import msg

_FORMER_IMU: dict[Topic[Any], Callable[[Any], Any]] = {
    Topic("checked/imu", ImuBatch): lambda samples: ImuBatch(samples.t_ns, samples.gyro, samples.accel)
}


def latched(depth: int) -> QoSProfile:
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def best_effort(depth: int) -> QoSProfile:
    return QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)


def is_latched(topic: Topic[Any]) -> bool:
    """Such a topic says how things stand, so a late subscriber gets its last message."""
    return topic in (SETUP, EVENTS, EFFORT) or topic.message_type is Health


def qos(topic: Topic[Any]) -> QoSProfile:
    if topic.message_type is Packet:
        return best_effort(1000)  # comm sends again what must arrive; DDS would also send stale states again
    if is_latched(topic):
        return latched(100 if topic is EVENTS else 1)
    return QoSProfile(depth=30 if topic.message_type in (Images, Scan) else 1000)


def name(topic: Topic[Any]) -> str:
    """Sensor data gets a prefix, because drivers use names such as `imu` themselves."""
    if topic is IMU:
        return "checked/imu_readings"
    return f"checked/{topic.name}" if topic.message_type in (ImuSamples, Images, Scan) else topic.name


def former_topics(topic: Topic[Any]) -> dict[Topic[Any], Callable[[Any], Any]]:
    """Those that an earlier release had in its place, with the way to their messages. Only users subscribe to them."""
    return _FORMER_IMU if topic is IMU else {}


def ros_type(topic: Topic[Any]) -> Any:
    """Asked for as a topic is connected, which is the time to prepare its codec too."""
    carried = _CARRIERS.get(topic.message_type, (topic.message_type,))[0]
    codec.prepare(carried)
    return getattr(msg, carried.__name__)


def encode(message: Any) -> bytes:
    carrier = _CARRIERS.get(type(message))
    return codec.encode(carrier[1](message) if carrier else message)


def decode(data: bytes, topic: Topic[M]) -> M:
    """Values are not checked: comm checks what the radio brings, and replay does not check within a drone either."""
    if carrier := _CARRIERS.get(topic.message_type):
        return carrier[2](codec.decode(data, carrier[0], check_values=False))
    return codec.decode(data, topic.message_type, check_values=False)


def pack_rig(rig: Rig) -> bytes:
    packed = io.BytesIO()
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(packed, "w") as archive:
        save_rig(rig, Path(folder) / "rig.yaml")
        for file in Path(folder).iterdir():  # masks are files of their own
            archive.write(file, file.name)
    return packed.getvalue()


def unpack_rig(data: bytes) -> Rig:
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(io.BytesIO(data)) as archive:
        archive.extractall(folder)
        return load_rig(Path(folder) / "rig.yaml")


def _to_readings(samples: ImuSamples) -> ImuReadings:
    return ImuReadings(
        samples.t_ns, samples.gyro, samples.accel, np.empty(0) if samples.clipped is None else samples.clipped
    )


def _from_readings(carried: ImuReadings) -> ImuSamples:
    return ImuSamples(carried.t_ns, carried.gyro, carried.accel, carried.clipped > 0 if len(carried.clipped) else None)


def _to_image_set(images: Images) -> ImageSet:
    present = [np.empty((0, 0), np.uint8) if image is None else image for image in images.images]
    shapes = np.array([image.shape for image in present])
    return ImageSet(images.t_ns, shapes, np.concatenate([image.ravel() for image in present]))


def _from_image_set(carried: ImageSet) -> Images:
    parts = np.split(carried.pixels, np.cumsum(carried.shapes.prod(axis=1))[:-1].tolist())
    shaped = (part.reshape(shape) if len(part) else None for part, shape in zip(parts, carried.shapes, strict=True))
    return Images(carried.t_ns, tuple(shaped))


# For the sensor messages, which have no .msg file: the message that carries each, and the ways there and back.
_CARRIERS: dict[type, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    ImuSamples: (ImuReadings, _to_readings, _from_readings),
    Rig: (PackedRig, lambda rig: PackedRig(pack_rig(rig)), lambda packed: unpack_rig(packed.rig)),
    Images: (ImageSet, _to_image_set, _from_image_set),
    Scan: (ScanPoints, lambda scan: ScanPoints(**vars(scan)), lambda carried: Scan(**vars(carried))),
}

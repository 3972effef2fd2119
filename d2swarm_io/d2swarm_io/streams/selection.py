"""Which of a bag's or a live system's topics carry the drone's sensors."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import SequenceMatcher

from d2swarm_core.drone import sensors_used
from d2swarm_core.errors import InputError
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.calibration.description import Calibration
from d2swarm_io.streams.imu_messages import PX4_TYPE

# Pictures and clouds that drivers compute from something else.
_DERIVED_IMAGE = re.compile(r"depth|disparity|confidence|mask|(range|signal|nearir|reflec)2?_image", re.IGNORECASE)
_DERIVED_CLOUD = re.compile(r"depth|registered|map", re.IGNORECASE)


@dataclass(frozen=True)
class SensorTopics:
    imu: str
    cameras: tuple[str, ...] = ()  # in the rig's order; empty text where a calibrated camera has no topic
    lidar: str = ""
    accel: str = ""  # where `imu` has only the gyro


def sensor_kind(type_name: str) -> str:
    """For a message type such as sensor_msgs/msg/Imu: "IMU", "image", "LiDAR" or empty text."""
    package, name = type_name.partition("/")[0], type_name.rpartition("/")[2]
    if type_name == PX4_TYPE:
        return "IMU"
    if package.startswith("livox"):
        return "LiDAR" if name == "CustomMsg" else ""
    kinds = {"Imu": "IMU", "Image": "image", "CompressedImage": "image", "PointCloud2": "LiDAR"}
    return kinds.get(name, "") if package == "sensor_msgs" else ""


def choose_topics(
    types: Mapping[str, str],
    settings: InputSettings,
    calibration: Calibration | None,
    estimator: str | None = None,
    halves: Mapping[str, str] | None = None,
) -> SensorTopics:
    """Settings decide first, then the calibration's names, then being the only candidate. `types` is by topic.

    `halves` is by IMU topic, from `imu_half`. A second sensor is offered wherever its topics are beyond doubt.
    """
    imus, images, clouds = ([t for t in sorted(types) if sensor_kind(types[t]) == k] for k in ("IMU", "image", "LiDAR"))
    if not imus:
        raise InputError(f"There is no IMU topic (sensor_msgs/Imu), and every estimator needs one. {_listing(types)}")
    topics = _choose_imu({topic: types[topic] for topic in imus}, settings, calibration, halves or {})
    pictures = [
        t for t in images if not _DERIVED_IMAGE.search(t) and t.removesuffix("/compressed") not in set(images) - {t}
    ]
    sweeps = [topic for topic in clouds if not _DERIVED_CLOUD.search(topic)]

    def with_lidar(topics: SensorTopics) -> SensorTopics:
        named = calibration.lidar_topic if calibration else ""
        return replace(topics, lidar=_choose("LiDAR", "lidar_topic", settings.lidar_topic, named, clouds, sweeps))

    def with_cameras(topics: SensorTopics) -> SensorTopics:
        named = tuple(_required("image", topic, images) for topic in settings.camera_topics)
        described = calibration if calibration and calibration.rig.cameras else None
        return replace(topics, cameras=named or _choose_cameras(images, pictures, described))

    allowed = sensors_used(estimator)
    if allowed.cameras != allowed.lidar and (images if allowed.cameras else clouds):
        return with_cameras(topics) if allowed.cameras else with_lidar(topics)
    if settings.lidar_topic or settings.camera_topics:
        topics = with_lidar(topics) if settings.lidar_topic else topics
        return with_cameras(topics) if settings.camera_topics else topics
    has_info = any(camera_info_topic(topic, types) for topic in pictures)
    if not (calibration or pictures or sweeps):
        raise InputError(f"There is neither an image topic nor a LiDAR topic. {_listing(types)}")
    lidar_leads = not calibration.rig.cameras if calibration else bool(sweeps) and not has_info
    topics = with_lidar(topics) if lidar_leads else with_cameras(topics)
    with suppress(InputError):
        topics = with_lidar(topics) if not lidar_leads else with_cameras(topics) if has_info else topics
    return topics


def _choose_imu(
    types: Mapping[str, str], settings: InputSettings, calibration: Calibration | None, halves: Mapping[str, str]
) -> SensorTopics:
    """A whole sensor_msgs/Imu comes before a gyro that needs joining, and that before the autopilot's."""
    gyros, accels = ([topic for topic in types if halves.get(topic) == half] for half in ("gyro", "accel"))
    gyros, accels = (gyros, accels) if gyros and accels else ([], [])
    whole = [topic for topic in types if topic not in gyros + accels]
    likely = [topic for topic in whole if types[topic] != PX4_TYPE] or gyros or whole
    imu = _choose(
        "IMU", "imu_topic", settings.imu_topic, calibration.imu_topic if calibration else "", [*types], likely
    )
    if settings.accel_topic:
        return SensorTopics(imu, accel=_required("IMU", settings.accel_topic, [*types]))
    if imu in whole:
        return SensorTopics(imu)
    other = max(accels if imu in gyros else gyros, key=lambda topic: SequenceMatcher(None, topic, imu).ratio())
    return SensorTopics(imu, accel=other) if imu in gyros else SensorTopics(other, accel=imu)


def range_topic(types: Mapping[str, str], settings: InputSettings) -> str:
    """The topic of the UWB range to the other drone, or empty text. Other Range topics are altimeters."""
    topics = sorted(topic for topic, name in types.items() if name == "sensor_msgs/msg/Range")
    if settings.uwb_topic:
        return _required("Range", settings.uwb_topic, topics)
    likely = [topic for topic in topics if "uwb" in topic.lower()]
    return likely[0] if len(likely) == 1 else ""


def camera_info_topic(image_topic: str, types: Mapping[str, str]) -> str:
    """The CameraInfo topic that goes with an image topic by ROS's convention, or empty text."""
    base = image_topic.removesuffix("/compressed")
    names = (f"{base}/camera_info", f"{base.rpartition('/')[0]}/camera_info")
    return next((name for name in names if types.get(name, "").endswith("/CameraInfo")), "")


def _choose(kind: str, setting: str, wanted: str, named: str, topics: Sequence[str], likely: Sequence[str]) -> str:
    if wanted:
        return _required(kind, wanted, topics)
    if found := _match(named, topics):
        return found
    if len(likely) == 1:
        return likely[0]
    if not topics:
        raise InputError(f"There is no {kind} topic, and the calibration describes a {kind}.")
    raise InputError(f"The {kind} topic could be: {', '.join(topics)}. Choose with --set inputs.{setting}={topics[0]}.")


def _choose_cameras(images: list[str], pictures: list[str], calibration: Calibration | None) -> tuple[str, ...]:
    if not images:
        raise InputError("There is no image topic, and the calibration describes cameras.")
    named = tuple(_match(topic, images) for topic in calibration.camera_topics) if calibration else ()
    if any(named):
        return named
    # Cameras of one rig differ in a number or a side, and sort into their order by it.
    families = {re.sub(r"\d+|left|right", "", topic.lower()) for topic in pictures}
    count = len(calibration.rig.cameras) if calibration else len(pictures)
    if len(families) == 1 and len(pictures) in (1, count):
        return tuple(sorted(pictures, key=lambda topic: re.sub(r"\d+", lambda n: n[0].zfill(9), topic.lower())))
    example = ",".join((pictures or images)[: min(count, 2) or 1])
    raise InputError(
        f"The cameras' topics could be: {', '.join(pictures or images)}. "
        f"Choose, in the calibration's order, with --set 'inputs.camera_topics=[{example}]'."
    )


def _required(kind: str, wanted: str, topics: Sequence[str]) -> str:
    if found := _match(wanted, topics):
        return found
    raise InputError(f"There is no {kind} topic '{wanted}'. Such topics are: {', '.join(topics) or 'none'}.")


def _match(name: str, topics: Sequence[str]) -> str:
    """The topic of that name, be it compressed or in a drone's namespace. Empty text unless there is just one."""
    exact = "/" + name.lstrip("/")
    base = exact.removesuffix("/compressed")
    for ending in (exact, base, f"{base}/compressed") if name else ():
        found = [topic for topic in topics if "/" + topic.lstrip("/") == ending]
        found = found or [topic for topic in topics if topic.endswith(ending)]
        if len(found) == 1:
            return found[0]
    return ""


def _listing(types: Mapping[str, str]) -> str:
    listed = ", ".join(f"{topic} ({name.rpartition('/')[2]})" for topic, name in sorted(types.items())[:30])
    return f"Topics: {listed or 'none'}."

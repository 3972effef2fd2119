"""The sensors in a bag. Times come from the messages' stamps, never from when they were recorded."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from operator import attrgetter
from pathlib import Path
from typing import Any

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.errors import InputError
from d2swarm_core.files import find
from d2swarm_core.limits import MAX_SCAN_POINTS
from d2swarm_core.messages.sensors import Scan
from d2swarm_core.rig import Rig
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.calibration import Calibration, load_calibration
from d2swarm_io.calibration.ros import TransformTree, rig_from_ros, with_lidar
from d2swarm_io.recordings.bags import Bag
from d2swarm_io.recordings.source import BORDER_S, IMU, LIDAR, OVERRUN_NS, Raw, Source, Span, frames_among, stretch
from d2swarm_io.streams.clouds import CloudDecoder
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.imu import Sample, imu_sample
from d2swarm_io.streams.selection import camera_info_topic, choose_topics, range_topic, sensor_kind
from d2swarm_io.streams.stamps import StampGuard, stamp_ns

_SURVEY_SAMPLES = 1000
_FRAMES_AT_START = 10

_Frame = tuple[int, int]  # its stamp, and when it was recorded


class UnusableBagError(InputError):
    """The bag can be read, but its topics and calibration do not make up a drone."""

    def __init__(self, text: str, bag: Bag) -> None:
        super().__init__(text)
        self.bag = bag


class BagSource(Source):
    def __init__(self, paths: list[Path], calib: Path | None, settings: InputSettings) -> None:
        given = load_calibration(calib) if calib else None
        self._bag = Bag(paths)
        self.warnings = list(self._bag.warnings)
        self._known: list[_Frame] = []  # frames from the start, as far as they have been read
        try:
            self.topics = choose_topics(self._bag.types, settings, given)
            self._range_topic = range_topic(self._bag.types, settings)
            self.calibration = self._lidar_calibration(given) if self.topics.lidar else self._camera_calibration(given)
        except InputError as error:
            raise UnusableBagError(f"{paths[0]}: {error}", self._bag) from error
        self._sensors = {self.topics.imu: IMU} | {topic: n for n, topic in enumerate(self.topics.cameras)}
        self._sensors |= {self.topics.lidar: LIDAR} if self.topics.lidar else {}
        self.camera_streams, self.has_ranges = len(self.topics.cameras), bool(self._range_topic)
        beside = (
            ("groundtruth.tum", "../groundtruth.tum")
            if find(paths[0].parent, "metadata.yaml")
            else ("groundtruth.tum",)
        )
        self.truth_file = next((path for name in beside if (path := find(paths[0].parent, name))), None)
        if not self.topics.lidar and not given and "LiDAR" in map(sensor_kind, self._bag.types.values()):
            self.warnings.append("The bag also has a point cloud. To use it, not the cameras, set inputs.lidar_topic.")

    def span(self, start_s: float, end_s: float) -> Span | None:
        """A slice is found by reading up to its end; the whole bag by reading both ends."""
        is_whole = start_s == 0 and end_s == math.inf
        self._known = []
        for frame in self._frames(0):
            after_first_s = (frame[0] - self._known[0][0]) / NS_PER_S if self._known else 0
            if after_first_s + BORDER_S >= end_s or (is_whole and len(self._known) == _FRAMES_AT_START):
                break
            self._known.append(frame)
        stamps = [t_ns for t_ns, _ in self._known if (t_ns - self._known[0][0]) / NS_PER_S + BORDER_S >= start_s]
        if not stamps:
            return None
        if is_whole:
            count = max(self._bag.counts[topic] for topic in (self.topics.lidar, *self.topics.cameras))
            return Span(stamps[0], max(stamps[-1], self._last_frame_ns()), count)
        return Span(stamps[0], stamps[-1], len(stamps))

    def read(self, start_ns: int, end_ns: int, faults: Faults) -> Iterator[Raw]:
        from_ns = max((log_ns for t_ns, log_ns in self._known if t_ns < start_ns - OVERRUN_NS), default=0)
        raws = (raw for raw, _ in self._raw(self._sensors, from_ns, faults))
        return stretch(raws, attrgetter("t_ns"), start_ns, end_ns)

    def ranges(self, faults: Faults) -> Iterator[tuple[int, float]]:
        return ((stamp_ns(message), float(message.range)) for message in self._messages(self._range_topic))

    def imu_survey(self) -> list[Sample]:
        messages = islice(self._messages(self.topics.imu), _SURVEY_SAMPLES)
        return [imu_sample(message) for message in messages]

    def _raw(self, sensors: dict[str, int], from_ns: int, faults: Faults) -> Iterator[tuple[Raw, int]]:
        """Each message of these topics, with when it was recorded."""
        clouds, cloud_stamps = CloudDecoder(self.calibration.lidar_time_offset_s), StampGuard[Any]("lidar", faults)
        for record in self._bag.records(sensors, faults, from_ns):
            message, sensor = self._bag.message(record, faults), sensors[record.topic]
            if message is None:
                continue
            if sensor == IMU:
                yield Raw(IMU, *imu_sample(message)), record.log_ns
            elif sensor != LIDAR:
                yield Raw(sensor, stamp_ns(message), message), record.log_ns
            else:
                for _, cloud in cloud_stamps.add(stamp_ns(message), message):
                    if scan := decode_cloud(clouds, cloud, faults):
                        yield Raw(LIDAR, scan.t_ns, scan), record.log_ns

    def _frames(self, from_ns: int) -> Iterator[_Frame]:
        sensors = {topic: sensor for topic, sensor in self._sensors.items() if sensor != IMU}
        return frames_among((raw.sensor, raw.t_ns, log_ns) for raw, log_ns in self._raw(sensors, from_ns, Faults()))

    def _last_frame_ns(self) -> int:
        """The cameras may have stopped long before the recorder did."""
        back_ns = NS_PER_S // 2
        while True:
            stamps = [t_ns for t_ns, _ in self._frames(max(self._bag.end_ns - back_ns, 0))]
            if len(stamps) > 2 or back_ns > self._bag.end_ns - self._bag.start_ns:
                return max(stamps, default=0)
            back_ns *= 4

    def _messages(self, topic: str, end_ns: int = 2**63 - 1) -> Iterator[Any]:
        messages = (self._bag.message(each, Faults()) for each in self._bag.records([topic], Faults(), 0, end_ns))
        return (message for message in messages if message is not None)

    def _first(self, topic: str) -> Any:
        message = next(self._messages(topic), None)
        if message is None:
            raise InputError(f"No message on {topic} can be read.")
        return message

    def _frame_id(self, topic: str) -> str:
        return self._first(topic).header.frame_id

    def _transforms(self) -> TransformTree:
        """Older drivers repeat fixed transforms on /tf, so its start counts too."""
        tree = TransformTree()
        for name, end_ns in (("/tf", self._bag.start_ns + OVERRUN_NS), ("/tf_static", 2**63 - 1)):
            for topic, type_name in self._bag.types.items():
                if f"/{topic}".endswith(name) and type_name.lower().endswith("/tfmessage"):
                    for message in self._messages(topic, end_ns):
                        tree.add(message)
        return tree

    def _lidar_calibration(self, given: Calibration | None) -> Calibration:
        calibration = replace(given, rig=replace(given.rig, cameras=())) if given else Calibration(Rig())
        if calibration.rig.T_imu_lidar is not None:
            return calibration
        frames = self._frame_id(self.topics.imu), self._frame_id(self.topics.lidar)
        return with_lidar(calibration, *frames, self._transforms())

    def _camera_calibration(self, given: Calibration | None) -> Calibration:
        topics = self.topics.cameras
        if given is None:
            info_topics = [camera_info_topic(topic, self._bag.types) for topic in topics]
            if not all(info_topics):
                raise InputError(f"{topics[info_topics.index('')]} has no CameraInfo. Give a calibration with --calib.")
            infos = [self._first(topic) for topic in info_topics]
            return rig_from_ros(self._frame_id(self.topics.imu), infos, None, self._transforms(), topics)
        cameras = given.rig.cameras
        if len(topics) > len(cameras):
            raise InputError(f"There are {len(topics)} camera topics, and the calibration has {len(cameras)} cameras.")
        if len(topics) > 1:  # a single stream may hold all cameras side by side
            used = [n for n, topic in enumerate(topics) if topic]
            if len(used) < len(cameras):
                self.warnings.append(f"The bag has {len(used)} of the calibration's {len(cameras)} cameras.")
            cameras, topics = tuple(cameras[n] for n in used), tuple(topics[n] for n in used)
            self.topics = replace(self.topics, cameras=topics)
        if not given.has_extrinsics:
            tree, imu_frame = self._transforms(), self._frame_id(self.topics.imu)
            poses = [tree.require(imu_frame, self._frame_id(topic)) for topic in topics]
            cameras = tuple(replace(camera, T_imu_camera=T) for camera, T in zip(cameras, poses, strict=False))
        return replace(given, rig=replace(given.rig, cameras=cameras, T_imu_lidar=None), has_extrinsics=True)


def decode_cloud(decoder: CloudDecoder, message: Any, faults: Faults) -> Scan | None:
    """Decode, and enter what the decoder skipped or assumed among the faults."""
    size = len(message.points) if hasattr(message, "points") else message.width * message.height
    if size > MAX_SCAN_POINTS:
        raise InputError(f"A scan has {size} points, over the limit of {MAX_SCAN_POINTS}. Is this the LiDAR's topic?")
    warnings, counts = len(decoder.warnings), decoder.counts.copy()
    scan = decoder.decode(message)
    for number, text in enumerate(decoder.warnings[warnings:], warnings):
        faults.note(f"lidar: assumption {number + 1}", text)
    for reason in decoder.counts - counts if scan is None else ():
        faults.note(f"lidar: {reason}", f"lidar: skipped {reason}.")
    return scan

"""The sensors in a bag. Times come from the messages' stamps; when they were recorded only aligns unlike clocks."""

import math
from collections.abc import Collection, Iterator
from functools import partial
from itertools import islice
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.errors import InputError
from d2swarm_core.files import find
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.calibration import Calibration
from d2swarm_io.calibration.ros import TransformTree
from d2swarm_io.recordings.bags import Bag
from d2swarm_io.recordings.source import BORDER_S, OVERRUN_NS, Source, Span, frames_among, stretch
from d2swarm_io.streams.assembly import Assembly
from d2swarm_io.streams.clocks import FRAMES_COMPARED, NEAR_NS, Arrival, ClockShifts, align_clocks
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.imu_messages import Sample, imu_half
from d2swarm_io.streams.reader import IMU, Raw, TopicReader, joining_note, sensors_by_topic
from d2swarm_io.streams.selection import choose_topics, range_topic, sensor_kind
from d2swarm_io.streams.stamps import stamp_ns

_SURVEY_SAMPLES = 1000
_FRAMES_AT_START = 10

_Frame = tuple[int, int]  # its stamp, and when it was recorded


class UnusableBagError(InputError):
    """The bag can be read, but its topics and calibration do not make up a drone."""

    def __init__(self, text: str, bag: Bag) -> None:
        super().__init__(text)
        self.bag = bag


class BagSource(Source):
    def __init__(
        self,
        paths: list[Path],
        given: Calibration | None,
        settings: InputSettings,
        estimator: str | None,
        is_folder: bool,
    ) -> None:
        """`is_folder`: the user gave the folder that holds these files."""
        self._bag, self._settings = Bag(paths), settings
        self._known: list[_Frame] = []  # frames from the start, as far as they have been read
        types = self._bag.types
        try:
            imus = [topic for topic in types if sensor_kind(types[topic]) == "IMU"]
            halves = {topic: imu_half(first) for topic in imus for first in islice(self._messages(topic), 1)}
            described = given if given and (given.rig.cameras or given.rig.T_imu_lidar is not None) else None
            topics = choose_topics(types, settings, described, estimator, halves)
            transforms = partial(self._transforms, np.eye(4) if given and given.places_are_sought else None)
            self.topics, self.calibration = Assembly(types, self._first, transforms).calibrate(topics, given)
            self._range_topic = range_topic(types, settings)
        except InputError as error:
            raise UnusableBagError(f"{paths[0]}: {error}", self._bag) from error
        sensors = sensors_by_topic(self.topics)
        self._imu_topics = [topic for topic in sensors if sensors[topic] == IMU]
        self._frame_topics = [topic for topic in sensors if sensors[topic] != IMU]
        self._shifts = ClockShifts()
        self._shifts = self._aligned_clocks()
        self.camera_streams, self.has_ranges = len(self.topics.cameras), bool(self._range_topic)
        self.truth_file = _truth_beside(paths[0], is_folder)
        self.warnings = [*self._bag.warnings, *joining_note(self.topics, settings)]
        self.warnings += [str(self._shifts)] if self._shifts else []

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
            counts = self._bag.counts
            count = counts[self.topics.lidar] + max((counts[topic] for topic in self.topics.cameras), default=0)
            return Span(stamps[0], max(stamps[-1], self._last_frame_ns()), count)
        return Span(stamps[0], stamps[-1], len(stamps))

    def read(self, start_ns: int, end_ns: int, faults: Faults) -> Iterator[Raw]:
        from_ns = max((log_ns for t_ns, log_ns in self._known if t_ns < start_ns - OVERRUN_NS), default=0)
        raws = (raw for raw, _ in self._raw(self._imu_topics + self._frame_topics, from_ns, faults))
        return stretch(raws, attrgetter("t_ns"), start_ns, end_ns)

    def ranges(self, faults: Faults) -> Iterator[tuple[int, float]]:
        return ((stamp_ns(message), float(message.range)) for message in self._messages(self._range_topic))

    def imu_pose_in(self, frame: str) -> Array | None:
        return self._transforms().lookup(frame, self._first(self.topics.imu).header.frame_id)

    def imu_survey(self) -> list[Sample]:
        return [(raw.t_ns, raw.content) for raw, _ in islice(self._raw(self._imu_topics, 0, Faults()), _SURVEY_SAMPLES)]

    def _raw(self, topics: Collection[str], from_ns: int, faults: Faults) -> Iterator[tuple[Raw, int]]:
        """What these topics hold, with when it was recorded."""
        reader = TopicReader(self.topics, self._settings, self._shifts, self.calibration.lidar_time_offset_s, faults)
        for record in self._bag.records(topics, faults, from_ns):
            if (message := self._bag.message(record, faults)) is not None:
                yield from ((raw, record.log_ns) for raw in reader.read(record.topic, message))

    def _aligned_clocks(self) -> ClockShifts:
        frames: dict[str, list[Arrival]] = {}
        imu: list[Arrival] = []
        from_ns = next((record.log_ns for record in self._bag.records([self.topics.imu], Faults())), 0)
        for topic in self._frame_topics:
            offset_ns = round(self.calibration.lidar_time_offset_s * NS_PER_S) if topic == self.topics.lidar else 0
            first = islice(self._raw([topic], from_ns, Faults()), FRAMES_COMPARED)
            frames[topic] = [(log_ns, raw.t_ns - offset_ns) for raw, log_ns in first]
            if frames[topic]:
                around = max(frames[topic][0][0] - NEAR_NS, 0), frames[topic][-1][0] + NEAR_NS
                for record in islice(self._bag.records([self.topics.imu], Faults(), *around), _SURVEY_SAMPLES):
                    if (message := self._bag.message(record, Faults())) is not None:
                        imu.append((record.log_ns, stamp_ns(message)))
        return align_clocks(imu, frames)

    def _frames(self, from_ns: int) -> Iterator[_Frame]:
        raws = self._raw(self._frame_topics, from_ns, Faults())
        return frames_among((raw.sensor, raw.t_ns, log_ns) for raw, log_ns in raws)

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

    def _transforms(self, fallback: Array | None = None) -> TransformTree:
        """Older drivers repeat fixed transforms on /tf, so its start counts too."""
        tree = TransformTree()
        tree.fallback = fallback
        for name, end_ns in (("/tf", self._bag.start_ns + OVERRUN_NS), ("/tf_static", 2**63 - 1)):
            for topic, type_name in self._bag.types.items():
                if f"/{topic}".endswith(name) and type_name.lower().endswith("/tfmessage"):
                    for message in self._messages(topic, end_ns):
                        tree.add(message)
        return tree


def _truth_beside(part: Path, is_folder: bool) -> Path | None:
    """A ROS 2 bag is a folder, be its metadata lost or not, and the truth may lie beside that."""
    is_folder |= bool(find(part.parent, "metadata.yaml")) or part.name.startswith(f"{part.resolve().parent.name}_")
    names = ("groundtruth.tum", "../groundtruth.tum") if is_folder else ("groundtruth.tum",)
    return next((path for name in names if (path := find(part.parent, name))), None)

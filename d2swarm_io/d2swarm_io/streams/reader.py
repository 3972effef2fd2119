"""From the messages of a drone's sensor topics to stamped readings, images and scans. Both hosts use it."""

from dataclasses import replace
from typing import Any, NamedTuple

from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.streams.clocks import ClockShifts
from d2swarm_io.streams.clouds import CloudDecoder, decode_cloud
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.imu_messages import ImuJoiner, imu_sample
from d2swarm_io.streams.selection import SensorTopics
from d2swarm_io.streams.stamps import StampGuard, stamp_ns

IMU, LIDAR = -1, -2  # cameras are numbered from 0


class Raw(NamedTuple):
    sensor: int
    t_ns: int
    content: Any  # an IMU reading, an undecoded image, or a Scan


def sensors_by_topic(topics: SensorTopics) -> dict[str, int]:
    sensors = {topics.imu: IMU, topics.accel: IMU, topics.lidar: LIDAR}
    sensors |= {topic: n for n, topic in enumerate(topics.cameras)}
    return {topic: sensor for topic, sensor in sensors.items() if topic}


class TopicReader:
    """It joins a split IMU, decodes clouds, and moves all stamps onto one clock."""

    def __init__(
        self, topics: SensorTopics, settings: InputSettings, shifts: ClockShifts, lidar_offset_s: float, faults: Faults
    ) -> None:
        self._topics, self._shifts, self._faults = topics, shifts, faults
        self._sensors, self._joiner = sensors_by_topic(topics), ImuJoiner(faults)
        self._clouds = CloudDecoder(lidar_offset_s, settings.infer_point_times)
        self._cloud_stamps = StampGuard[Any]("lidar", faults)

    def read(self, topic: str, message: Any) -> list[Raw]:
        sensor, shift_ns = self._sensors[topic], self._shifts.frames_ns.get(topic, 0)
        if sensor == IMU:
            sample = imu_sample(message)
            samples = self._joiner.add(topic == self._topics.accel, sample) if self._topics.accel else [sample]
            return [Raw(IMU, t_ns + self._shifts.imu_ns, reading) for t_ns, reading in samples]
        if sensor != LIDAR:
            return [Raw(sensor, stamp_ns(message) + shift_ns, message)]
        clouds = self._cloud_stamps.add(stamp_ns(message), message)
        scans = filter(None, (decode_cloud(self._clouds, cloud, self._faults) for _, cloud in clouds))
        return [Raw(LIDAR, scan.t_ns + shift_ns, replace(scan, t_ns=scan.t_ns + shift_ns)) for scan in scans]


def joining_note(topics: SensorTopics, settings: InputSettings) -> list[str]:
    if not topics.accel or settings.accel_topic:
        return []
    return [
        f"The gyro on {topics.imu} and the accelerometer on {topics.accel} are joined into one IMU. Set "
        "inputs.imu_topic and inputs.accel_topic to confirm or overrule that."
    ]

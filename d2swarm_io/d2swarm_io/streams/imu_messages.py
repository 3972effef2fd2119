"""IMU samples from the messages that carry them: sensor_msgs/Imu, a pair of those, or PX4's SensorCombined."""

import struct
from collections import deque
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

from d2swarm_core.arrays import NS_PER_S
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.stamps import StampGuard, stamp_ns

Reading = Sequence[float]  # gyro x, y, z, then accelerometer x, y, z
Sample = tuple[int, Reading]

PX4_TYPE, PX4_FRAME = "px4_msgs/msg/SensorCombined", "base_link_frd"
# Up to accelerometer_clipping. The counters after it differ between versions of PX4.
_PX4_LAYOUT = struct.Struct("<4xQ3f8x3f4xB")
_MOST_WAITING = 4000


class ClippedReading(list[float]):
    """A reading of which an accelerometer axis was at the end of its range."""


def read_px4(data: bytes) -> Any:
    """A serialised SensorCombined, with the fields of a sensor_msgs/Imu. Its axes stay forward, right, down."""
    t_us, *values, clipping = _PX4_LAYOUT.unpack_from(data)
    stamp = SimpleNamespace(sec=1000 * t_us // NS_PER_S, nanosec=1000 * t_us % NS_PER_S)
    gyro, accel = (SimpleNamespace(x=x, y=y, z=z) for x, y, z in (values[:3], values[3:]))
    header = SimpleNamespace(stamp=stamp, frame_id=PX4_FRAME)
    return SimpleNamespace(header=header, angular_velocity=gyro, linear_acceleration=accel, clipping=clipping)


def imu_sample(message: Any) -> Sample:
    """The stamp and reading of a sensor_msgs/Imu, unless it has been read as those already."""
    if isinstance(message, tuple):
        return message
    gyro, accel = message.angular_velocity, message.linear_acceleration
    reading = (gyro.x, gyro.y, gyro.z, accel.x, accel.y, accel.z)
    return stamp_ns(message), ClippedReading(reading) if getattr(message, "clipping", 0) else reading


def imu_half(message: Any) -> str:
    """Which of "gyro" and "accel" a message holds, if the other is zeros or NaN; else empty text."""
    reading = imu_sample(message)[1]
    has_gyro, has_accel = (any(abs(value) > 0 for value in part) for part in (reading[:3], reading[3:]))
    return "gyro" if not has_accel else "" if has_gyro else "accel"


class ImuJoiner:
    """Makes one stream of a gyro's and an accelerometer's. The acceleration is interpolated at the gyro's stamps."""

    def __init__(self, faults: Faults) -> None:
        self._guards = StampGuard[Reading]("gyro", faults), StampGuard[Reading]("accelerometer", faults)
        self._gyro: deque[Sample] = deque(maxlen=_MOST_WAITING)
        self._accel: deque[Sample] = deque(maxlen=_MOST_WAITING)

    def add(self, is_accel: bool, sample: Sample) -> list[Sample]:
        (self._accel if is_accel else self._gyro).extend(self._guards[is_accel].add(*sample))
        joined: list[Sample] = []
        while self._gyro and self._accel and self._gyro[0][0] <= self._accel[-1][0]:
            t_ns, gyro = self._gyro.popleft()
            while len(self._accel) > 1 and self._accel[1][0] < t_ns:
                self._accel.popleft()
            if len(self._accel) > 1 and self._accel[0][0] <= t_ns:
                (before_ns, before), (after_ns, after) = self._accel[0], self._accel[1]
                share = (t_ns - before_ns) / (after_ns - before_ns)
                accel = (a + share * (b - a) for a, b in zip(before[3:], after[3:], strict=True))
                joined.append((t_ns, (*gyro[:3], *accel)))
        return joined

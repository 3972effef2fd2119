"""Guards an IMU's stream: stamps, values, units and saturation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from d2swarm_core.arrays import Array
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.streams.faults import Faults, seconds
from d2swarm_io.streams.stamps import LONGEST_FIRST_STEP_NS, StampGuard, stamp_ns

Reading = Sequence[float]  # gyro x, y, z, then accelerometer x, y, z
Sample = tuple[int, Reading]

STANDARD_G = 9.80665
_SAMPLES_FOR_UNITS = 10
_FASTEST_FLIGHT = 15.0  # rad/s; racing drones stay below it nine tenths of the time
_GYRO_RANGE, _ACCEL_RANGE = 75.0, 2000.0  # beyond the widest sensors': 4000 deg/s and 200 g
_RANGE_IN_ANY_UNIT = math.degrees(_GYRO_RANGE)
_LEAST_FULL_SCALE = (2.1,) * 3 + (19.0,) * 3  # 125 deg/s and 2 g
_CLIPPED_RUN = 4


def imu_sample(message: Any) -> Sample:
    """The stamp and reading of a sensor_msgs/Imu."""
    gyro, accel = message.angular_velocity, message.linear_acceleration
    return stamp_ns(message), (gyro.x, gyro.y, gyro.z, accel.x, accel.y, accel.z)


def imu_batch(samples: Sequence[Sample]) -> ImuSamples:
    readings = np.array([reading for _, reading in samples], float).reshape(-1, 6)
    return ImuSamples(np.array([t_ns for t_ns, _ in samples], np.int64), readings[:, :3].copy(), readings[:, 3:].copy())


class ImuGuard:
    def __init__(self, settings: InputSettings, faults: Faults) -> None:
        self._settings, self._faults = settings, faults
        self._stamps = StampGuard[Reading]("imu", faults)
        self._scales: list[float] | None = None  # of gyro and accelerometer
        self._waiting: list[Sample] = []
        self._has_begun = False
        self._too_fast = 0
        self._peaks, self._runs = [0.0] * 6, [0] * 6

    def add(self, t_ns: int, reading: Reading) -> list[Sample]:
        """The samples that may pass now, in SI units. The first few wait until the units are known."""
        if not all(map(math.isfinite, reading)):
            self._faults.note("imu: not a number", f"imu: the sample at {seconds(t_ns)} is not a number; skipped.")
            return []
        if max(map(abs, reading)) > _RANGE_IN_ANY_UNIT:  # before its stamp can displace a good sample's
            self._note_impossible(t_ns, reading)
            return []
        self._waiting += self._stamps.add(t_ns, reading)
        if self._scales is None and len(self._waiting) >= _SAMPLES_FOR_UNITS:
            self.learn_units(np.array([reading for _, reading in self._waiting]))
        if self._scales is None or not (self._has_begun or self._begin()):
            return []
        samples, self._waiting = self._waiting, []
        converted = [(t_ns, self._in_si_units(reading, self._scales)) for t_ns, reading in samples]
        return [sample for sample in converted if self._is_plausible(*sample)]

    def learn_units(self, readings: Array) -> None:
        """Fix the units from rows of readings. A host that can look ahead calls it first, with a longer stretch."""
        readings = readings[(np.abs(readings) <= _RANGE_IN_ANY_UNIT).all(axis=1)]
        if not len(readings):
            return
        lasting = sliding_window_view(np.linalg.norm(readings[:, :3], axis=1), min(len(readings), 5)).min(axis=1)
        turn = float(np.quantile(lasting, 0.9, method="lower"))  # spikes, however many, are no turn
        force = float(np.median(np.linalg.norm(readings[:, 3:], axis=1)))
        gyro_unit, accel_unit = self._settings.gyro_unit, self._settings.accel_unit
        self._scales = [math.radians(1) if gyro_unit == "deg/s" else 1.0, STANDARD_G if accel_unit == "g" else 1.0]
        if gyro_unit == "auto" and turn > _FASTEST_FLIGHT:
            self._take_as_degrees(self._scales, turn)
        # Gravity keeps its direction. What is left when a driver has taken it out does not.
        steady = np.linalg.norm(np.clip(readings[:, 3:], -4, 4).mean(axis=0))
        if accel_unit == "auto" and 0.6 < force < 2.0 and steady > force / 2:
            self._scales[1] = STANDARD_G
            text = f"imu: the acceleration is about {force:.2f}, so it is in g; converted to m/s²."
            self._faults.note("imu: accel unit", f"{text} Set inputs.accel_unit to confirm or overrule that.")

    def _begin(self) -> bool:
        """Pass the first sample only if the second follows it closely."""
        while len(self._waiting) > 1 and not 0 < self._waiting[1][0] - self._waiting[0][0] < LONGEST_FIRST_STEP_NS:
            text = f"imu: the first stamp, {seconds(self._waiting.pop(0)[0])}, is far from the others; skipped."
            self._faults.note("imu: wild stamp", text)
        self._has_begun = len(self._waiting) > 1
        return self._has_begun

    def _take_as_degrees(self, scales: list[float], turn: float) -> None:
        scales[0] = math.radians(1)
        text = f"imu: the rate of turn reaches {turn:.0f}, so it is in deg/s; converted to rad/s."
        self._faults.note("imu: gyro unit", f"{text} Set inputs.gyro_unit to confirm or overrule that.")

    def _in_si_units(self, reading: Reading, scales: list[float]) -> Reading:
        if scales[0] == 1 and self._settings.gyro_unit == "auto":
            # At rest, deg/s and rad/s look alike. The first turn tells them apart.
            turn = math.hypot(*reading[:3])
            self._too_fast = self._too_fast + 1 if 2 * _FASTEST_FLIGHT < turn < 4000 else 0
            if self._too_fast == 3 * _SAMPLES_FOR_UNITS:
                self._take_as_degrees(scales, turn)
        return [value * scales[axis // 3] for axis, value in enumerate(reading)]

    def _is_plausible(self, t_ns: int, reading: Reading) -> bool:
        if max(map(abs, reading[:3])) > _GYRO_RANGE or max(map(abs, reading[3:])) > _ACCEL_RANGE or not any(reading):
            self._note_impossible(t_ns, reading)
            return False
        self._watch_saturation(t_ns, reading)
        return True

    def _note_impossible(self, t_ns: int, reading: Reading) -> None:
        values = ", ".join(f"{value:.3g}" for value in reading)
        self._faults.note("imu: impossible value", f"imu: no sensor reads {values}; skipped at {seconds(t_ns)}.")

    def _watch_saturation(self, t_ns: int, reading: Reading) -> None:
        """A clipped axis repeats its highest value. Such samples pass: they are nearer the truth than a gap."""
        for axis, value in enumerate(map(abs, reading)):
            self._runs[axis] = self._runs[axis] + 1 if value == self._peaks[axis] else 1
            self._peaks[axis] = max(self._peaks[axis], value)
            if self._runs[axis] == _CLIPPED_RUN and value > _LEAST_FULL_SCALE[axis]:
                sensor, unit = ("gyro", "rad/s") if axis < 3 else ("accelerometer", "m/s²")
                text = f"imu: the {sensor}'s {'xyz'[axis % 3]} axis saturates at {value:.1f} {unit} at {seconds(t_ns)}."
                self._faults.note("imu: saturated", text)

"""Guards an IMU's stream: stamps, values, units and saturation."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.streams.faults import Faults, seconds
from d2swarm_io.streams.imu_messages import ClippedReading, Reading, Sample, imu_sample
from d2swarm_io.streams.stamps import LONGEST_FIRST_STEP_NS, StampGuard

__all__ = ["ImuGuard", "Reading", "Sample", "imu_batch", "imu_sample", "joined_batches", "low_passed"]

STANDARD_G = 9.80665
_SAMPLES_FOR_UNITS = 10
_FASTEST_FLIGHT = 15.0  # rad/s; racing drones stay below it nine tenths of the time
_GYRO_RANGE, _ACCEL_RANGE = 75.0, 2000.0  # beyond the widest sensors': 4000 deg/s and 200 g
_RANGE_IN_ANY_UNIT = math.degrees(_GYRO_RANGE)
_LEAST_FULL_SCALE = (2.1,) * 3 + (19.0,) * 3  # 125 deg/s and 2 g
_WIDEST_RANGE_G = 16.0
_HITS_OF_A_LIMIT = 3
_SHAKEN_SAMPLES = 41  # wanted for the units, while vibration hides gravity


def imu_batch(samples: Sequence[Sample]) -> ImuSamples:
    t_ns = np.array([t_ns for t_ns, _ in samples], np.int64)
    readings = np.array([reading for _, reading in samples], float).reshape(-1, 6)
    clipped = [isinstance(reading, ClippedReading) for _, reading in samples]
    return ImuSamples(t_ns, readings[:, :3].copy(), readings[:, 3:].copy(), np.array(clipped) if any(clipped) else None)


def joined_batches(batches: Sequence[ImuSamples]) -> ImuSamples:
    batches = batches or [imu_batch([])]
    t_ns, gyro, accel = (np.concatenate([getattr(each, key) for each in batches]) for key in ("t_ns", "gyro", "accel"))
    marks = [np.zeros(len(each.t_ns), bool) if each.clipped is None else each.clipped for each in batches]
    return ImuSamples(t_ns, gyro, accel, np.concatenate(marks) if any(map(np.any, marks)) else None)


def low_passed(rows: Array) -> Array:
    """Readings without the motors' vibration, and fewer of them."""
    window = np.hanning(min(len(rows), _SHAKEN_SAMPLES) + 2)[1:-1]
    return sliding_window_view(rows, len(window), axis=0)[::10] @ (window / window.sum())


class ImuGuard:
    def __init__(self, settings: InputSettings, faults: Faults, correction: Array | None = None) -> None:
        """`correction` is the calibration's: true readings are this 6x6 matrix times the measured ones."""
        self._settings, self._faults, self._correction = settings, faults, correction
        self._stamps = StampGuard[Reading]("imu", faults)
        self._scales: list[float] | None = None  # of gyro and accelerometer
        self._waiting: list[Sample] = []
        self._has_begun = False
        self._too_fast = 0
        self._peaks: dict[
            tuple[int, bool], tuple[float, int]
        ] = {}  # by axis and sign: the highest value, and how often
        self._clipped_ns = -NS_PER_S

    def add(self, t_ns: int, reading: Reading) -> list[Sample]:
        """The samples that may pass now, in SI units. The first few wait until the units are known."""
        if self._is_ordinary(reading) and self._stamps.takes_at_once(t_ns):
            self._too_fast = 0
            return self._stamps.add(t_ns, list(reading))
        if not all(map(math.isfinite, reading)):
            self._faults.note("imu: not a number", f"imu: the sample at {seconds(t_ns)} is not a number; skipped.")
            return []
        if max(map(abs, reading)) > _RANGE_IN_ANY_UNIT:  # before its stamp can displace a good sample's
            self._note_impossible(t_ns, reading)
            return []
        self._waiting += self._stamps.add(t_ns, reading)
        if self._scales is None and len(self._waiting) >= _SAMPLES_FOR_UNITS:
            readings = np.array([reading for _, reading in self._waiting])
            if len(readings) >= _SHAKEN_SAMPLES or not self._may_be_shaken_in_g(readings[:, 3:]):
                self.learn_units(readings)
        if self._scales is None or not (self._has_begun or self._begin()):
            return []
        samples, self._waiting = self._waiting, []
        converted = [(t_ns, self._in_si_units(reading, self._scales)) for t_ns, reading in samples]
        return [self._finished(*sample) for sample in converted if self._is_plausible(*sample)]

    def learn_units(self, readings: Array) -> None:
        """Fix the units from rows of readings. A host that can look ahead calls it first, with a longer stretch."""
        readings = readings[(np.abs(readings) <= _RANGE_IN_ANY_UNIT).all(axis=1)]
        if not len(readings):
            return
        lasting = sliding_window_view(np.linalg.norm(readings[:, :3], axis=1), min(len(readings), 5)).min(axis=1)
        turn = float(np.quantile(lasting, 0.9, method="lower"))  # spikes, however many, are no turn
        accel = np.clip(readings[:, 3:], -_WIDEST_RANGE_G, _WIDEST_RANGE_G)
        force = float(np.median(np.linalg.norm(low_passed(accel), axis=1)))
        gyro_unit, accel_unit = self._settings.gyro_unit, self._settings.accel_unit
        self._scales = [math.radians(1) if gyro_unit == "deg/s" else 1.0, STANDARD_G if accel_unit == "g" else 1.0]
        if gyro_unit == "auto" and turn > _FASTEST_FLIGHT:
            self._take_as_degrees(self._scales, turn)
        # Gravity keeps its direction. What is left when a driver has taken it out does not.
        steady = np.linalg.norm(accel.mean(axis=0))
        if accel_unit == "auto" and 0.6 < force < 2.0 and steady > force / 2:
            self._scales[1] = STANDARD_G
            text = f"imu: the acceleration is about {force:.2f}, so it is in g; converted to m/s²."
            self._faults.note(
                "imu: accel unit", f"{text} Set inputs.accel_unit=g to confirm that, or m/s2 to overrule it."
            )

    def _is_ordinary(self, reading: Reading) -> bool:
        """Most are: in SI units, and too gentle to be clipped. Nothing need be done about those."""
        if not (self._has_begun and self._scales == [1.0, 1.0] and self._correction is None):
            return False
        gx, gy, gz, ax, ay, az = reading
        is_gentle = math.hypot(gx, gy, gz) < _LEAST_FULL_SCALE[0] and 0 < math.hypot(ax, ay, az) < _LEAST_FULL_SCALE[3]
        return is_gentle and not isinstance(reading, ClippedReading)

    def _may_be_shaken_in_g(self, accel: Array) -> bool:
        is_small = np.linalg.norm(accel.mean(axis=0)) < STANDARD_G / 2
        return bool(self._settings.accel_unit == "auto" and is_small and accel.std(axis=0).max() > 0.2)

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
        self._faults.note(
            "imu: gyro unit", f"{text} Set inputs.gyro_unit=deg/s to confirm that, or rad/s to overrule it."
        )

    def _in_si_units(self, reading: Reading, scales: list[float]) -> Reading:
        if scales[0] == 1 and self._settings.gyro_unit == "auto":
            # At rest, deg/s and rad/s look alike. The first turn tells them apart.
            turn = math.hypot(*reading[:3])
            self._too_fast = self._too_fast + 1 if 2 * _FASTEST_FLIGHT < turn < 4000 else 0
            if self._too_fast == 3 * _SAMPLES_FOR_UNITS:
                self._take_as_degrees(scales, turn)
        converted = [value * scales[axis // 3] for axis, value in enumerate(reading)]
        return ClippedReading(converted) if isinstance(reading, ClippedReading) else converted

    def _is_plausible(self, t_ns: int, reading: Reading) -> bool:
        if max(map(abs, reading[:3])) > _GYRO_RANGE or max(map(abs, reading[3:])) > _ACCEL_RANGE or not any(reading):
            self._note_impossible(t_ns, reading)
            return False
        return True

    def _note_impossible(self, t_ns: int, reading: Reading) -> None:
        values = ", ".join(f"{value:.3g}" for value in reading)
        self._faults.note("imu: impossible value", f"imu: no sensor reads {values}; skipped at {seconds(t_ns)}.")

    def _finished(self, t_ns: int, reading: Reading) -> Sample:
        """Clipped samples pass, with a mark: they are nearer the truth than a gap."""
        axes = [axis for axis, value in enumerate(reading) if abs(value) > _LEAST_FULL_SCALE[axis]]
        axes = [axis for axis in axes if self._is_at_limit(axis, reading[axis])]
        if axes or isinstance(reading, ClippedReading):
            self._note_clipping(t_ns, reading, axes)
        is_clipped = isinstance(reading, ClippedReading) or any(axis >= 3 for axis in axes)
        if self._correction is not None:
            reading = (self._correction @ reading).tolist()
        return t_ns, ClippedReading(reading) if is_clipped else reading

    def _is_at_limit(self, axis: int, value: float) -> bool:
        """A clipped axis returns to its highest value exactly. Under vibration it does not stay there."""
        peak, hits = self._peaks.get((axis, value > 0), (0.0, 0))
        if abs(value) < peak:
            return False
        hits = hits + 1 if abs(value) == peak else 1
        self._peaks[axis, value > 0] = abs(value), hits
        return hits >= _HITS_OF_A_LIMIT

    def _note_clipping(self, t_ns: int, reading: Reading, axes: list[int]) -> None:
        if t_ns - self._clipped_ns >= NS_PER_S:
            what = "the autopilot flags that the accelerometer saturates"
            for axis in axes:
                sensor, unit = ("gyro", "rad/s") if axis < 3 else ("accelerometer", "m/s²")
                what = f"the {sensor}'s {'xyz'[axis % 3]} axis saturates, clipped to {abs(reading[axis]):.1f} {unit},"
            self._faults.note("imu: saturated", f"imu: {what} at {seconds(t_ns)}.")
        self._clipped_ns = t_ns

"""How far the IMU is trusted at each moment."""

import math
from dataclasses import astuple, replace

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.rig import ImuNoise
from d2swarm_estimation.health import Fault
from d2swarm_estimation.imu import ImuBuffer
from d2swarm_estimation.imu_checks import bounded_noise, reading_faults, stuck_axes

_GYRO_VIBRATION, _ACCEL_VIBRATION = 2e-3, 3e-2  # rad/s/√Hz, m/s²/√Hz
_LEAST_GYRO_WALK, _LEAST_ACCEL_WALK = 1e-4, 3e-3
_LONGEST_STEP_S = 0.05  # a longer one is a gap in the samples
_UNKNOWN_GYRO, _UNKNOWN_ACCEL = 0.3, 2.0  # the densities of a drone's motion itself
# Clipping takes away one side of a vibration, which looks like a bias that comes and goes.
_CLIPPED_ACCEL, _CLIPPED_ACCEL_WALK = 0.3, 0.5
_CLIPPING_LASTS_NS = NS_PER_S
_CONTRADICTED = ImuNoise(gyro=0.03, accel=0.3, gyro_walk=3e-3, accel_walk=0.05)
_CHECK_NS = NS_PER_S * 19 // 100


class ImuModel:
    def __init__(self, samples: ImuBuffer, stated: ImuNoise) -> None:
        self.samples = samples
        self.faults: list[Fault] = []  # of the latest readings
        self.is_contradicted = False  # by the scans
        self.has_clipped = False  # lately
        hint = bounded_noise(stated)[0]
        self._usual = self._present = ImuNoise(
            gyro=math.hypot(hint.gyro, _GYRO_VIBRATION),
            accel=math.hypot(hint.accel, _ACCEL_VIBRATION),
            gyro_walk=max(hint.gyro_walk, _LEAST_GYRO_WALK),
            accel_walk=max(hint.accel_walk, _LEAST_ACCEL_WALK),
        )
        self._unknown = replace(self._usual, gyro=_UNKNOWN_GYRO, accel=_UNKNOWN_ACCEL)
        self._checked_ns = -_CHECK_NS

    def noise(self, steps: Array, t_ns: int) -> ImuNoise:
        """For steps that end at `t_ns`."""
        if t_ns - self._checked_ns >= _CHECK_NS:
            self._check(t_ns)
        return self._unknown if steps[:, 0].max() > _LONGEST_STEP_S else self._present

    def _check(self, t_ns: int) -> None:
        self._checked_ns, self.faults, noise = t_ns, reading_faults(self.samples, t_ns), self._usual
        self.has_clipped = bool(self.samples.between(t_ns - _CLIPPING_LASTS_NS, t_ns)[1].any())
        if self.has_clipped:
            noise = replace(noise, accel=_CLIPPED_ACCEL, accel_walk=_CLIPPED_ACCEL_WALK)
        if self.is_contradicted:
            noise = ImuNoise(*map(max, astuple(noise), astuple(_CONTRADICTED)))
        causes = [fault.cause for fault in self.faults]
        if "imu_stuck" in causes:
            is_stuck = stuck_axes(self.samples, t_ns)
            noise = replace(noise, gyro=_UNKNOWN_GYRO) if is_stuck[:3].any() else noise
            noise = replace(noise, accel=_UNKNOWN_ACCEL) if is_stuck[3:].any() else noise
        self._present = self._unknown if "imu_gap" in causes else noise

"""What can be said of an IMU without another sensor: whether its stated noise and its readings are plausible."""

import math
from collections.abc import Iterable
from dataclasses import astuple

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.rig import ImuNoise
from d2swarm_estimation.health import Fault
from d2swarm_estimation.imu import ImuBuffer

# Stated figures are often copied from another IMU, or are in other units. These span the MEMS parts that drones carry.
_LEAST_NOISE = ImuNoise(gyro=1e-5, accel=1e-4, gyro_walk=1e-5, accel_walk=1e-3)
_MOST_NOISE = ImuNoise(gyro=3e-3, accel=3e-2, gyro_walk=2e-4, accel_walk=6e-3)
_NOISE_NAMES = ("gyro noise", "accelerometer noise", "gyro random walk", "accelerometer random walk")
_WORTH_TELLING = 2.0  # the factor by which a figure was changed

_STUCK_NS, _STUCK_SAMPLES = NS_PER_S // 4, 10
_SENSORS = ("gyro", "accelerometer")
_LONG_GAP_S = 0.2
_MUCH_CLIPPED = 0.5  # of the samples
_PLAUSIBLE_GYRO_BIAS, _PLAUSIBLE_ACCEL_BIAS = 0.2, 0.8  # rad/s, m/s²


def bounded_noise(stated: ImuNoise) -> tuple[ImuNoise, str]:
    """The figures to use, and a sentence for the user if they are far from the stated ones."""
    used = np.clip(astuple(stated), astuple(_LEAST_NOISE), astuple(_MOST_NOISE)).tolist()
    changes = [
        f"{name} {given:.2g} is taken as {taken:.2g}"
        for name, given, taken in zip(_NOISE_NAMES, astuple(stated), used, strict=True)
        if not taken / _WORTH_TELLING <= given <= taken * _WORTH_TELLING
    ]
    text = f"The calibration's IMU noise is outside the range of drones' IMUs: {'; '.join(changes)}."
    return ImuNoise(*used), text if changes else ""


def stuck_axes(samples: ImuBuffer, t_ns: int) -> Array:
    """Which of the gyro's and the accelerometer's axes have lately repeated one value, as no live sensor does.

    A simulator without noise repeats them all at rest, so it counts only if the IMU has been noisy before.
    """
    readings = samples.between(t_ns - _STUCK_NS, t_ns)[0]
    if len(readings) < _STUCK_SAMPLES or not (is_constant := (readings == readings[0]).all(axis=0)).any():
        return np.zeros(6, bool)
    history = samples.between(samples.oldest_ns, t_ns)[0]
    is_noisy = (np.diff(np.sign(np.diff(history, axis=0)), axis=0) != 0).mean(axis=0).max() > 0.1
    return is_constant & is_noisy


def reading_faults(samples: ImuBuffer, t_ns: int) -> list[Fault]:
    """Of the quarter of a second before t_ns."""
    faults = []
    if (is_stuck := stuck_axes(samples, t_ns)).any():
        axes = [f"{_SENSORS[k // 3]} {'xyz'[k % 3]}" for k in np.flatnonzero(is_stuck).tolist()]
        what = "the whole IMU" if is_stuck.all() else f"the IMU's {' and '.join(axes)} axis"
        faults.append(Fault("imu_stuck", f"{what} is stuck: it repeats one value"))
    if (gap_s := samples.steps(t_ns - _STUCK_NS, t_ns)[:, 0].max()) > _LONG_GAP_S:
        faults.append(Fault("imu_gap", f"no IMU sample came for over {gap_s:.1f} s"))
    if np.count_nonzero(clipped := samples.between(t_ns - _STUCK_NS, t_ns)[1]) > _MUCH_CLIPPED * len(clipped):
        faults.append(Fault("imu_clipped", "the accelerometer is beyond its range; soften its mount, or widen that"))
    return faults


def bias_faults(gyro_bias: Iterable[float], accel_bias: Iterable[float]) -> list[Fault]:
    """An estimator that is wrong often bends the biases to fit."""
    gyro, accel = math.hypot(*gyro_bias), math.hypot(*accel_bias)
    if gyro < _PLAUSIBLE_GYRO_BIAS and accel < _PLAUSIBLE_ACCEL_BIAS:
        return []
    reason = f"the IMU's biases come out implausible, {gyro:.2f} rad/s and {accel:.1f} m/s²; check the calibration"
    return [Fault("imu_bias", reason)]

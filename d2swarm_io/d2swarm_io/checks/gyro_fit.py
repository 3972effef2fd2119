"""Fits a sensor's own motion to the IMU's: the rotation between them, the time offset, and the lever arm.

This is the alignment of LI-Init (Zhu, Ren and Zhang, 2022), with a search for the offset and a closed-form rotation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_io.streams.clocks import SAME_EPOCH_NS

USUAL_OFFSET_S, LONGEST_OFFSET_S = 0.3, SAME_EPOCH_NS / NS_PER_S
_CORRELATION = 2  # widens the standard deviations, since the errors of successive frames are alike
_GRAVITY_HOLDS_S = 2.0  # so long, the gyro's drift is too small to tilt gravity


class Motion(NamedTuple):
    """A sensor's mean motion from one stamp to another, in its own frame."""

    start_ns: int
    end_ns: int
    turn_rate: Array
    velocity: Array | None = None  # a camera has no scale
    sweep_s: float = 0.0  # each of the two stamps is the middle of a measurement that lasted this long


@dataclass(frozen=True, eq=False)
class GyroFit:
    """gyro(t + offset) = scale · R · the sensor's rate of turn(t) + bias."""

    R: Array  # a mirror, if that fits much better
    offset_s: float
    scale: float
    bias: Array
    error: float  # rad/s
    size: float  # of the turns, in rad/s
    angle_covariance: Array  # about the IMU's axes
    offset_sigma_s: float

    @property
    def misfit(self) -> float:
        return self.error / max(self.size, 1e-9)

    @property
    def angle_sigma_deg(self) -> float:
        return float(np.degrees(np.sqrt(np.linalg.eigvalsh(self.angle_covariance)[-1])))


def integral(t_s: Array, values: Array) -> Array:
    areas = (values[1:] + values[:-1]) * (np.diff(t_s) / 2).reshape(-1, *[1] * (values.ndim - 1))
    return np.concatenate([np.zeros_like(values[:1]), np.cumsum(areas, axis=0)])


def attitudes(t_s: Array, gyro: Array) -> Array:
    """The IMU's rotation at each sample, from its first."""
    R = Rotation.from_rotvec(np.diff(integral(t_s, gyro), axis=0, prepend=0.0)).as_matrix()
    for reach in 2 ** np.arange(int(np.log2(max(len(R) - 1, 1))) + 1):  # a running product, by doubling
        R[reach:] = R[:-reach] @ R[reach:]
    return R


def interpolated(at_s: Array, t_s: Array, values: Array) -> Array:
    columns = [np.interp(at_s, t_s, column) for column in values.reshape(len(t_s), -1).T]
    return np.stack(columns, axis=-1).reshape(*at_s.shape, *values.shape[1:])


class MotionComparison:
    def __init__(self, motions: Sequence[Motion], imu_ns: Array, gyro: Array) -> None:
        self._motions, self._imu_s, self._gyro = motions, (imu_ns - imu_ns[0]) / NS_PER_S, gyro
        self._stamps_s = (np.array([motion[:2] for motion in motions]) - imu_ns[0]) / NS_PER_S
        self._seen = np.array([motion.turn_rate for motion in motions])
        self._sweep_s = float(np.median([motion.sweep_s for motion in motions]))
        self._angles = self._swept(integral(self._imu_s, gyro))

    def fit(self, around_s: float, reach_s: float) -> GyroFit:
        offsets_s = around_s + np.arange(-reach_s, reach_s, 0.01)
        offsets_s = offsets_s[np.argmin(self._procrustes(offsets_s)[0])] + np.arange(-0.01, 0.01, 0.0005)
        misfits, R, scales, all_weights = self._procrustes(offsets_s)
        best = int(np.argmin(misfits))
        offset_s, weights, turns = float(offsets_s[best]), all_weights[best], self._seen @ R[best].T
        before, felt, after = self._rates(self._angles, offset_s + np.array([-0.005, 0, 0.005])) / scales[best]
        bias = scales[best] * np.average(felt - turns, axis=0, weights=weights)
        turns = turns - np.average(turns, axis=0, weights=weights)
        scatter = (turns.T * weights) @ turns
        size = float(np.sqrt(np.trace(scatter) / weights.sum()))
        variance = (_CORRELATION * misfits[best] * size) ** 2 / 3
        covariance = variance * np.linalg.inv((np.trace(scatter) + 1e-12) * np.eye(3) - scatter)
        offset_sigma_s = float(np.sqrt(variance / (weights @ np.sum(((after - before) / 0.01) ** 2, axis=1) + 1e-12)))
        return GyroFit(
            R[best], offset_s, float(scales[best]), bias, float(misfits[best]) * size, size, covariance, offset_sigma_s
        )

    def widest_fit(self, around_s: float) -> GyroFit:
        """An offset beyond the usual ones is believed only if it fits far better: waving repeats itself."""
        near = self.fit(around_s, USUAL_OFFSET_S)
        far = self.fit(around_s, LONGEST_OFFSET_S) if near.misfit > 0.2 and near.size > 0.1 else near
        return far if far.misfit < near.misfit / 2 else near

    def differences(self, R: Array, offset_s: float) -> Array:
        """Of the gyro's rates from the sensor's, under a calibration."""
        return self._rates(self._angles, np.array([offset_s]))[0] - self._seen @ R.T

    def lever_arm(self, fit: GyroFit, accel: Array) -> tuple[Array, Array]:
        """The sensor's place in the IMU's frame, and its covariance: its velocity is the IMU's plus turn × lever."""
        t_s, offset_s = self._imu_s, np.array([fit.offset_s])
        R = attitudes(t_s, self._gyro - fit.bias)
        middles_s = self._stamps_s.mean(axis=1) + fit.offset_s
        velocities = np.array([motion.velocity for motion in self._motions]) @ fit.R.T
        seen = np.einsum("nij,nj->ni", interpolated(middles_s, t_s, R), velocities)
        felt, by_bias = (
            self._rates(self._swept(integral(t_s, integral(t_s, each))), offset_s)[0]
            for each in (np.einsum("nij,nj->ni", R, accel), R)
        )
        by_lever = self._rates(self._swept(R), offset_s)[0]
        rows = np.concatenate([by_lever, -by_bias, (seen - felt)[:, :, None]], axis=2)
        ends_s = self._stamps_s + fit.offset_s
        is_covered = (ends_s[:, 0] > self._sweep_s) & (ends_s[:, 1] < t_s[-1] - self._sweep_s)  # by IMU samples
        if is_covered.sum() > 6:
            rows, middles_s = rows[is_covered], middles_s[is_covered]
        blocks = ((middles_s - middles_s[0]) // _GRAVITY_HOLDS_S).astype(int)
        for block in np.unique(blocks):  # each has a first velocity and a gravity of its own, which are projected out
            line = np.linalg.qr(np.vander(middles_s[blocks == block] - middles_s[blocks == block][0], 2))[0]
            rows[blocks == block] -= np.einsum("mk,nk,nij->mij", line, line, rows[blocks == block])
        design, wanted, weights = rows[:, :, :6].reshape(-1, 6), rows[:, :, 6].ravel(), np.ones(3 * len(rows))
        for _ in range(4):
            inverse = np.linalg.inv((design.T * weights) @ design + np.diag([1e-6] * 3 + [1e-3] * 3))
            solution = inverse @ (design.T * weights) @ wanted
            errors = np.abs(design @ solution - wanted)
            weights = 1 / (1 + (errors / (3 * np.median(errors) + 1e-12)) ** 2)
        return solution[:3], (_CORRELATION * 1.5 * np.median(errors)) ** 2 * inverse[:3, :3]

    def _swept(self, values: Array) -> Array:
        """Averaged over a sweep, as the sensor's measurements are."""
        if not self._sweep_s:
            return values
        total, half_s = integral(self._imu_s, values), self._sweep_s / 2
        before_s, after_s = (np.clip(self._imu_s + shift_s, 0, self._imu_s[-1]) for shift_s in (-half_s, half_s))
        areas = interpolated(after_s, self._imu_s, total) - interpolated(before_s, self._imu_s, total)
        return areas / (after_s - before_s).reshape(-1, *[1] * (values.ndim - 1))

    def _rates(self, values: Array, offsets_s: Array) -> Array:
        """For each offset and each motion, how fast the values changed."""
        ends = interpolated(self._stamps_s + offsets_s[:, None, None], self._imu_s, values)
        return (ends[:, :, 1] - ends[:, :, 0]) / np.diff(self._stamps_s).reshape(-1, *[1] * (values.ndim - 1))

    def _procrustes(self, offsets_s: Array) -> tuple[Array, Array, Array, Array]:
        """For each offset: the misfit, rotation and scale between the rates, and the weights that subdue outliers."""
        felt = self._rates(self._angles, offsets_s)
        weights = np.ones((*felt.shape[:2], 1))

        def mean(values: Array) -> Array:
            return weights.swapaxes(1, 2) @ values / weights.sum(axis=1, keepdims=True)

        for _ in range(4):
            a, b = self._seen - mean(self._seen), felt - mean(felt)
            U, _, Vt = np.linalg.svd((b * weights).swapaxes(1, 2) @ a)
            # A mirror is believed only if the turns about the third axis follow it closely.
            third_a, third_b = a @ Vt[:, 2, :, None], b @ U[:, :, 2:]
            is_loose = (mean(third_a * third_b) ** 2 <= 0.8 * mean(third_a**2) * mean(third_b**2)).ravel()
            U[is_loose & (np.linalg.det(U @ Vt) < 0), :, 2] *= -1
            sizes = mean(a * a).sum(axis=2, keepdims=True) + 1e-12
            scales = np.sqrt((mean(b * b).sum(axis=2, keepdims=True) + 1e-12) / sizes)
            squares = np.sum((b / scales - a @ (U @ Vt).swapaxes(1, 2)) ** 2, axis=2, keepdims=True)
            # Cauchy's weight, written out because this package may not import d2swarm_estimation.
            weights = 1 / (1 + squares / (4 * np.median(squares, axis=1, keepdims=True) + 1e-24))
        return np.sqrt(mean(squares) / sizes).ravel(), U @ Vt, scales.ravel(), weights[:, :, 0]

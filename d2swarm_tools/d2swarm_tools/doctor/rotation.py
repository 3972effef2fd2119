"""Compares a camera's turns with the gyro's, which shows the extrinsic, the time offset and the gyro's scale."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from d2swarm_core.arrays import Array, normalised
from d2swarm_core.rig import Camera
from d2swarm_tools.doctor.findings import Diagnosis, Finding
from d2swarm_tools.doctor.stereo import INVERSION_FIX

_MOST_TURNS, _LEAST_TURNS = 300, 30
_LEAST_POINTS = 25
_SEARCH_S = 0.3
_WORST_MISFIT = 0.4  # of the fit's residual to the turns themselves
_OFFSET_TOLERANCE_S, _ANGLE_TOLERANCE_DEG = 0.005, 5.0
_SIGMAS = 3
_CORRELATION = 2  # widens the standard deviations, since the errors of successive frames are alike
_HEADINGS = normalised(np.random.default_rng(0).normal(size=(150, 3)))


@dataclass(frozen=True)
class _Fit:
    """gyro's turns ≈ scale · R · camera's turns, apart from a bias."""

    R: Array  # a mirror, if that fits much better
    scale: float
    misfit: float
    angle_sigma_deg: float


class RotationCheck:
    def __init__(self, camera: Camera, name: str, time_offset_s: float) -> None:
        self._camera, self._name, self._time_offset_s = camera, name, time_offset_s
        self._previous: tuple[int, Array] | None = None
        self._stamps: list[tuple[int, int]] = []
        self._turns: list[Array] = []

    def add(self, t_ns: int, image: Array) -> None:
        if len(self._turns) < _MOST_TURNS:
            halvings = max(int(np.log2(image.shape[1] / 300)), 0)
            for _ in range(halvings):
                image = cv2.pyrDown(image)
            turn = self._turn(self._previous[1], image, 2**halvings) if self._previous else None
            if self._previous and turn is not None:
                self._stamps.append((self._previous[0], t_ns))
                self._turns.append(turn)
            self._previous = t_ns, image

    def conclude(self, imu_ns: Array, gyro: Array, diagnosis: Diagnosis) -> None:
        subject = f"{self._name} and imu"
        if len(self._turns) < _LEAST_TURNS or len(imu_ns) < _LEAST_TURNS:
            diagnosis.facts.append((subject, "not checked: that needs a few seconds of turning about two axes"))
            return
        offset_s, offset_sigma_s, fit = self._best_fit(imu_ns, gyro)
        if fit.misfit > _WORST_MISFIT:
            diagnosis.facts.append((subject, "not checked: the turns that they measure are too small or too unlike"))
            rates = np.array(self._turns) * 1e9 / np.diff(self._stamps)
            if len(rates) > 3 * _LEAST_TURNS and np.median(np.linalg.norm(rates - rates.mean(0), axis=1)) > 0.15:
                text = f"The gyro does not turn as {self._name} does, at any time offset within {_SEARCH_S} s."
                fix = "Check that both are on one clock and one rigid body, and that the IMU's columns are in order."
                diagnosis.findings.append(Finding("camera and imu disagree", text, fix, True))
            return
        diagnosis.facts.append((subject, f"time offset {1e3 * offset_s:+.1f} ± {1e3 * offset_sigma_s:.1f} ms"))
        if abs(offset_s - self._time_offset_s) > max(_OFFSET_TOLERANCE_S, _SIGMAS * offset_sigma_s):
            text = (
                f"The time offset between {self._name} and the IMU is {1e3 * offset_s:+.0f} ms, and the calibration "
                f"says {1e3 * self._time_offset_s:+.0f} ms."
            )
            fix = f"Set timeshift_cam_imu: {offset_s:.4f} in the calibration (td in a VINS file)."
            diagnosis.findings.append(Finding("time offset", text, fix, abs(offset_s - self._time_offset_s) > 0.03))
        if not 0.75 < fit.scale < 1.33:
            text = f"The gyro turns {fit.scale:.3g} times as far as {self._name}."
            fix = (
                "Set inputs.gyro_unit=deg/s." if 45 < fit.scale < 70 else "Check inputs.gyro_unit and the focal length."
            )
            diagnosis.findings.append(Finding("gyro scale", text, fix, True))
        self._judge_extrinsic(fit, subject, diagnosis)

    def _judge_extrinsic(self, fit: _Fit, subject: str, diagnosis: Diagnosis) -> None:
        if np.linalg.det(fit.R) < 0:
            text = f"The gyro's axes are a mirror image of {self._name}'s."
            fix = "One axis has the wrong sign, two are swapped, or the image is mirrored. Correct the driver."
            diagnosis.findings.append(Finding("mirrored axes", text, fix, True))
            return
        R = self._camera.T_imu_camera[:3, :3]
        angle, if_inverted = (np.degrees(Rotation.from_matrix(given.T @ fit.R).magnitude()) for given in (R, R.T))
        tolerance = max(_ANGLE_TOLERANCE_DEG, _SIGMAS * fit.angle_sigma_deg)
        diagnosis.facts.append((subject, f"rotation {angle:.1f} ± {fit.angle_sigma_deg:.1f}° from the calibration"))
        seen = f"the motion shows {self._name} turned by {angle:.0f}° from its calibration"
        if angle > tolerance > if_inverted:
            text = f"The extrinsic is inverted: {seen}, and by {if_inverted:.0f}° from the inverse."
            diagnosis.findings.append(Finding("inverted extrinsic", text, INVERSION_FIX, True))
        elif angle > tolerance:
            text = f"The extrinsic is wrong: {seen}. The rotation of T_imu_cam is near {fit.R.round(2).tolist()}."
            fix = "Check that the calibration is for this IMU, and this way up of the image; or recalibrate."
            diagnosis.findings.append(Finding("wrong extrinsic", text, fix, True))

    def _turn(self, before: Array, after: Array, scale: int) -> Array | None:
        """The camera's rotation vector between two images; None if it stood still or too little was followed."""
        mask = None if self._camera.mask is None else np.ascontiguousarray(self._camera.mask[::scale, ::scale])
        starts = cv2.goodFeaturesToTrack(before, 120, 0.01, 15, mask=mask)
        if starts is None:
            return None
        ends, found, _ = cv2.calcOpticalFlowPyrLK(before, after, starts, None, winSize=(15, 15))
        returns = cv2.calcOpticalFlowPyrLK(after, before, ends, None, winSize=(15, 15))[0]
        a, b = (self._camera.lens.unproject(scale * pixels.reshape(-1, 2)) for pixels in (starts, ends))
        good = (found.ravel() == 1) & (np.abs(returns - starts).reshape(-1, 2).max(1) < 0.5) & np.isfinite(a + b).all(1)
        if good.sum() < _LEAST_POINTS or np.median(np.linalg.norm((a - b)[good], axis=1)) < 1e-3:
            return None
        return _turn_from_flow(normalised((a + b)[good]), (a - b)[good], 0.3 / self._camera.lens.pixels_per_radian)

    def _best_fit(self, imu_ns: Array, gyro: Array) -> tuple[float, float, _Fit]:
        """The time offset, its standard deviation, and the fit there."""
        imu_s, stamps_s = (imu_ns - imu_ns[0]) / 1e9, (np.array(self._stamps) - imu_ns[0]) / 1e9
        angles, lengths_s = cumulative_trapezoid(gyro, imu_s, axis=0, initial=0), np.diff(stamps_s)
        seen = np.array(self._turns) / lengths_s

        def felt(offset_s: float) -> Array:
            return np.hstack([np.diff(np.interp(stamps_s + offset_s, imu_s, axis)) for axis in angles.T]) / lengths_s

        offset_s = self._time_offset_s
        for reach_s, step_s in ((_SEARCH_S, 0.01), (0.01, 0.0005)):
            offsets_s = offset_s + np.arange(-reach_s, reach_s, step_s)
            offset_s = float(min(offsets_s, key=lambda each: _fit(seen, felt(each)).misfit))
        rates = felt(offset_s)
        fit = _fit(seen, rates)
        change = np.linalg.norm(felt(offset_s + 0.005) - felt(offset_s - 0.005)) / 0.01
        return offset_s, float(_CORRELATION * fit.misfit * rates.std(axis=0).mean() / max(change, 1e-9)), fit


def _turn_from_flow(bearings: Array, flow: Array, noise: float) -> Array:
    """For small motion, flow = turn × bearing + a part along the heading, which depends on the unknown depth.

    Across the heading only the turn is left, so each candidate heading gives a linear problem. The best one wins.
    """
    across = normalised(np.cross(_HEADINGS[:, None], bearings))
    design, wanted = np.cross(bearings, across), np.sum(across * flow, axis=2, keepdims=True)
    weights = np.ones_like(wanted)
    for _ in range(4):
        weighted = np.swapaxes(design * weights, 1, 2)
        turns = np.linalg.solve(weighted @ design + 1e-9 * np.eye(3), weighted @ wanted)
        weights = 1 / (1 + ((design @ turns - wanted) / noise) ** 2)
    return turns[np.argmax(np.log(weights).sum(axis=(1, 2))), :, 0]


def _fit(seen: Array, felt: Array) -> _Fit:
    """Orthogonal Procrustes between the two rates of turn, with outliers weighted down."""
    weights = np.ones(len(seen))
    for _ in range(4):
        a, b = (rates - np.average(rates, axis=0, weights=weights) for rates in (seen, felt))
        U, strengths, Vt = np.linalg.svd((b.T * weights) @ a)
        # A mirror is believed only if the turns about the third axis follow it closely.
        third_a, third_b = a @ Vt[2], b @ U[:, 2]
        if np.linalg.det(U @ Vt) < 0 and strengths[2] ** 2 <= 0.8 * (weights @ third_a**2) * (weights @ third_b**2):
            U[:, 2] *= -1
        scale = np.sqrt((weights @ np.sum(b * b, axis=1) + 1e-12) / (weights @ np.sum(a * a, axis=1) + 1e-12))
        errors = np.linalg.norm(b / scale - a @ (U @ Vt).T, axis=1)
        weights = 1 / (1 + (errors / (2 * np.median(errors) + 1e-12)) ** 2)
    error, sideways = float(np.sqrt(np.average(errors**2, weights=weights))), np.sqrt(strengths[1:].sum() / scale)
    size = np.sqrt(np.average(np.sum(a * a, axis=1), weights=weights))
    return _Fit(
        U @ Vt, float(scale), error / max(size, 1e-9), float(np.degrees(_CORRELATION * error / max(sideways, 1e-9)))
    )

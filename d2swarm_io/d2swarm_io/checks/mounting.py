"""Judges a sensor's rotation and time offset to the IMU by how both turn, and corrects them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.lie import inverse, pose
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_io.calibration import Calibration
from d2swarm_io.checks.findings import Diagnosis, Finding, Severity
from d2swarm_io.checks.gyro_fit import LONGEST_OFFSET_S, USUAL_OFFSET_S, GyroFit, Motion, MotionComparison
from d2swarm_io.checks.stereo import INVERSION_FIX, StereoCheck
from d2swarm_io.streams.faults import PERMANENT

# Seconds of turning: for a first judgement, for one that is not precise, and for giving up.
_LEAST_S, _ENOUGH_S, _MOST_S = 1.4, 7.0, 25.0
_WORST_MISFIT, _WORST_SCALE = 0.4, 1.33
_ANGLE_TOLERANCE_DEG, _OFFSET_TOLERANCE_S = 2.5, 0.012
_REFINED_DEG, _REFINED_S = 5.0, 0.03  # up to these, starting anew in flight would do more harm than the error
_PRECISE_DEG, _USABLE_DEG = 0.5, 3.0  # standard deviations
_SAME_PLACE_M, _DECISIVE_CHI2 = 0.02, 30.0
_SIGMAS = 3.5
_RIGHT_ANGLES = Rotation.create_group("O")


class MountingCheck:
    """For the LiDAR, or for a camera and those that look the same way, which are taken to be one rigid unit."""

    def __init__(self, calibration: Calibration, cameras: tuple[int, ...], stereo: list[StereoCheck]) -> None:
        rig = calibration.rig
        self.name = f"cam{cameras[0]}" if cameras else "the LiDAR"
        self.motions: list[Motion] = []
        self.fit: GyroFit | None = None  # of the last judgement, if the turns were alike
        self.is_settled = False  # more motion would change nothing
        self.is_contradicted = False  # the calibration contradicts the turns, though the cause may not be known yet
        self._cameras, self._stereo, self._needs_lever = cameras, stereo, False
        T = rig.cameras[cameras[0]].T_imu_camera if cameras else rig.T_imu_lidar
        self._T: Array = np.eye(4) if T is None else T
        self._offset_s = rig.camera_time_offset_s if cameras else 0.0  # scans have been moved by theirs

    @property
    def seconds(self) -> float:
        return sum(each.end_ns - each.start_ns for each in self.motions) / NS_PER_S

    @property
    def wants_more(self) -> bool:
        return self.seconds < _MOST_S

    def fits_inverted(self) -> bool:
        fit = self.fit
        return fit is not None and np.linalg.det(fit.R) > 0 and _degrees(self._T[:3, :3] @ fit.R) < _tolerance_deg(fit)

    def judge(self, imu: ImuSamples, diagnosis: Diagnosis, is_last: bool) -> None:
        """Findings are made only once they are settled, or when no more data will come."""
        subject, seconds = f"{self.name} and imu", self.seconds
        self.is_settled, self._needs_lever, self.fit = seconds >= _MOST_S, False, None
        if len(self.motions) >= 4 and len(imu.t_ns) > 20:
            comparison = MotionComparison(self.motions, imu.t_ns, imu.gyro)
            errors = np.linalg.norm(comparison.differences(self._T[:3, :3], self._offset_s), axis=1)
            rates = np.linalg.norm([motion.turn_rate for motion in self.motions], axis=1)
            self.is_contradicted = bool(np.median(errors - 0.3 * rates) > 0.12)  # more than a gyro's bias
        if seconds < _LEAST_S or len(imu.t_ns) <= 20:
            diagnosis.facts.append((subject, "not checked: that needs a few seconds of turning about two axes"))
            return
        is_long = seconds >= _ENOUGH_S / 2
        fit = comparison.widest_fit(self._offset_s) if is_long else comparison.fit(self._offset_s, USUAL_OFFSET_S)
        if fit.misfit > _WORST_MISFIT:
            diagnosis.facts.append((subject, "not checked: the turns that they measure are too small or too unlike"))
            if seconds >= (_ENOUGH_S / 2 if is_last else _MOST_S) and self.is_contradicted:
                text = (
                    f"The gyro does not turn as {self.name} does, at any angle or offset up to {LONGEST_OFFSET_S:g} s."
                )
                fix = "Check that both are on one clock and one rigid body, and that the IMU's columns are in order."
                diagnosis.findings.append(Finding("sensor and imu disagree", text, fix, Severity.FATAL))
            return
        self.fit, is_sure = fit, is_last or self.is_settled
        diagnosis.facts.append((subject, f"time offset {1e3 * fit.offset_s:+.1f} ± {1e3 * fit.offset_sigma_s:.1f} ms"))
        findings = self._gyro_findings(fit)
        if not findings:
            angle = _degrees(self._T[:3, :3].T @ fit.R)
            diagnosis.facts.append((subject, f"rotation {angle:.1f} ± {fit.angle_sigma_deg:.1f}° from the calibration"))
            findings = self._rotation_findings(fit, comparison, imu) + self._offset_findings(fit, comparison)
            is_right = not findings and angle + 2 * fit.angle_sigma_deg < 1.5 * _ANGLE_TOLERANCE_DEG
            self.is_settled |= is_right and fit.offset_sigma_s < _OFFSET_TOLERANCE_S / 4
        is_precise = fit.angle_sigma_deg < (_USABLE_DEG if seconds >= _ENOUGH_S else _PRECISE_DEG)
        self.is_settled |= is_precise and not self._needs_lever
        self.is_contradicted = any(finding.is_error for finding in findings) or (
            self.is_contradicted and not self.is_settled
        )
        diagnosis.findings += findings if is_sure or self.is_settled else []

    def _gyro_findings(self, fit: GyroFit) -> list[Finding]:
        # A camera that takes some of its travel for a turn fits poorly, and its scale is then as far off.
        if abs(np.log(fit.scale)) > max(np.log(_WORST_SCALE), 1.5 * fit.misfit):
            text = f"The gyro turns {fit.scale:.3g} times as far as {self.name}."
            lens = ", and the focal length: images of another size may be cropped" if self._cameras else ""
            fix = "Set inputs.gyro_unit=deg/s." if 45 < fit.scale < 70 else f"Check the gyro's unit and range{lens}."
            return [Finding("gyro scale", text, fix, Severity.FATAL)]
        if np.linalg.det(fit.R) < 0:
            text = f"The gyro's axes are a mirror image of those of {self.name}."
            fix = "One axis has the wrong sign, two are swapped, or the image is mirrored. Correct the driver."
            return [Finding("mirrored axes", text, fix, Severity.FATAL)]
        return []

    def _offset_findings(self, fit: GyroFit, comparison: MotionComparison) -> list[Finding]:
        change_s = fit.offset_s - self._offset_s
        # Vibration gives the misfit shallow minima of its own, so the given offset must be clearly worse.
        is_worse = _spread(comparison, fit.R, self._offset_s) > 1.3 * _spread(comparison, fit.R, fit.offset_s)
        if abs(change_s) < max(_OFFSET_TOLERANCE_S, _SIGMAS * fit.offset_sigma_s) or not is_worse:
            return []

        def correct(given: Calibration) -> Calibration:
            if self._cameras:
                return replace(given, rig=replace(given.rig, camera_time_offset_s=round(fit.offset_s, 4)))
            return replace(given, lidar_time_offset_s=round(given.lidar_time_offset_s + change_s, 4))

        text = (
            f"The motion shows that {self.name} is stamped {1e3 * abs(change_s):.0f} ms "
            f"{'earlier' if change_s > 0 else 'later'} against the IMU than the calibration says."
        )
        severity = Severity.ERROR if abs(change_s) > _REFINED_S else Severity.WARNING
        key = f"Set timeshift_cam_imu: {fit.offset_s:.4f} in the calibration (td in a VINS file)."
        return [Finding("time offset", text, f"{PERMANENT} {key}" if self._cameras else PERMANENT, severity, correct)]

    def _rotation_findings(self, fit: GyroFit, comparison: MotionComparison, imu: ImuSamples) -> list[Finding]:
        given = self._T[:3, :3]
        angle = _degrees(given.T @ fit.R)
        is_far = _spread(comparison, given, fit.offset_s) > max(3 * fit.error, 0.3 * fit.size)
        if angle < _tolerance_deg(fit) and not is_far:
            return []
        if fit.angle_sigma_deg > 2 * _USABLE_DEG:
            text = f"The extrinsic is wrong: {self.name} does not turn as the gyro does, under its calibration."
            fix = "These turns are too small to correct it. Wave the drone about two axes, and run `d2swarm calibrate`."
            return [Finding("wrong extrinsic", text, fix, Severity.FATAL)] if is_far else []
        seen = f"the motion shows {self.name} turned by {angle:.0f}° from its calibration"
        R = _snapped(fit.R, given, max(3 * fit.angle_sigma_deg, 1.0))
        if self.fits_inverted():
            text = f"The extrinsic is inverted: {seen}, and by {_degrees(given @ fit.R):.0f}° from the inverse."
            return [Finding("inverted extrinsic", text, f"{PERMANENT} {INVERSION_FIX}", Severity.ERROR, self._inverted)]
        Q = R @ given.T
        in_place = self._turns_in_place(Q, fit, comparison, imu)
        text = (
            f"The extrinsic is wrong: {seen}. Its rotation in the IMU's frame is {(R.round(3) + 0.0).tolist()}, and "
            f"{'its place is taken to be right' if in_place else 'its place is taken to turn with it'}."
        )
        severity = Severity.ERROR if angle > _REFINED_DEG else Severity.WARNING
        fix = f"{PERMANENT} `d2swarm calibrate` also measures the lever arm."
        return [Finding("wrong extrinsic", text, fix, severity, lambda given: self._turned(given, Q, in_place))]

    def _turns_in_place(self, Q: Array, fit: GyroFit, comparison: MotionComparison, imu: ImuSamples) -> bool:
        """Either the sensor's axes were mistaken, or the IMU's, and then the sensor's place was too."""
        if self._cameras:
            return any(check.fits_better_turned_in_place(Q) for check in self._stereo)
        lever, covariance = comparison.lever_arm(fit, imu.accel)
        places = np.array([self._T[:3, 3], Q @ self._T[:3, 3]])
        kept, turned = np.sum((places - lever) * np.linalg.solve(covariance, (places - lever).T).T, axis=1)
        is_open = abs(kept - turned) < _DECISIVE_CHI2 and np.linalg.norm(places[0] - places[1]) > _SAME_PLACE_M
        self._needs_lever = bool(is_open and self.seconds < 2 * _ENOUGH_S)
        return bool(kept <= turned)

    def _turned(self, given: Calibration, Q: Array, in_place: bool) -> Calibration:
        return self._with_poses(given, lambda T: pose(Q @ T[:3, :3], T[:3, 3] if in_place else Q @ T[:3, 3]))

    def _inverted(self, given: Calibration) -> Calibration:
        return self._with_poses(given, inverse)

    def _with_poses(self, given: Calibration, change: Callable[[Array], Array]) -> Calibration:
        if not self._cameras:
            return replace(given, rig=replace(given.rig, T_imu_lidar=change(self._T)))
        cameras = list(given.rig.cameras)
        for index in self._cameras:
            cameras[index] = replace(cameras[index], T_imu_camera=change(cameras[index].T_imu_camera))
        return replace(given, rig=replace(given.rig, cameras=tuple(cameras)))


def _degrees(R: Array) -> float:
    return float(np.degrees(Rotation.from_matrix(R).magnitude()))


def _tolerance_deg(fit: GyroFit) -> float:
    return max(_ANGLE_TOLERANCE_DEG, _SIGMAS * fit.angle_sigma_deg)


def _spread(comparison: MotionComparison, R: Array, offset_s: float) -> float:
    differences = comparison.differences(R, offset_s)
    return float(np.median(np.linalg.norm(differences - np.median(differences, axis=0), axis=1)))


def _snapped(R: Array, given: Array, tolerance_deg: float) -> Array:
    """A mistake of axes is one of right angles, and leaves the calibration's finer angles true."""
    candidates = np.vstack([_RIGHT_ANGLES.as_matrix() @ given, given @ _RIGHT_ANGLES.as_matrix()])
    nearest = candidates[np.argmax(np.sum(candidates * R, axis=(1, 2)))]
    return nearest if _degrees(nearest.T @ R) < tolerance_deg < _degrees(nearest.T @ given) else R

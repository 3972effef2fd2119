"""Checks the calibration between cameras against points that both see."""

from dataclasses import replace

import cv2
import numpy as np

from d2swarm_core.arrays import Array, normalised
from d2swarm_core.lie import inverse, pose
from d2swarm_core.rig import Camera
from d2swarm_io.calibration import Calibration
from d2swarm_io.checks.findings import Diagnosis, Finding, Severity
from d2swarm_io.streams.faults import PERMANENT

INVERSION_FIX = "T_cam_imu maps IMU points into the camera; T_BS and body_T_cam do the reverse."
_TOLERANCE_RAD = 0.006
_BEYOND_REFINING = 4  # tolerances
_LEAST_MATCHES, _ENOUGH_MATCHES, _MOST_FRAMES = 60, 300, 12
_FITS, _FAILS = 0.5, 0.3  # shares of the matches


class StereoCheck:
    """For two cameras that look the same way. Points are matched by their looks, without the calibration."""

    def __init__(self, cameras: tuple[Camera, ...], first: int, second: int) -> None:
        self.pair, self._first, self._second = (first, second), cameras[first], cameras[second]
        self._names = f"cam{first} and cam{second}"
        self._matches = [np.empty((0, 4))]
        self._identical = False

    @property
    def is_settled(self) -> bool:
        frames = len(self._matches) - 1
        return frames >= _MOST_FRAMES or (frames >= 2 and sum(map(len, self._matches)) >= _ENOUGH_MATCHES)

    def add(self, first: Array, second: Array) -> None:
        orb = cv2.ORB_create(700, nlevels=2, fastThreshold=10)
        points, descriptors = orb.detectAndCompute(first, self._first.mask)
        others, other_descriptors = orb.detectAndCompute(second, self._second.mask)
        if min(len(points), len(others)) < 2:
            return
        self._identical |= np.array_equal(first, second)
        pairs = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(descriptors, other_descriptors, k=2)
        clear = [best for best, next_best in pairs if best.distance < min(0.7 * next_best.distance, 50)]
        self._matches.append(np.reshape([points[m.queryIdx].pt + others[m.trainIdx].pt for m in clear], (-1, 4)))

    def judge(self, diagnosis: Diagnosis, may_be_inverted: bool) -> None:
        """An error in a lens can look like inverted extrinsics, so the gyro has a say in that."""
        first, second, matches = self._first, self._second, np.vstack(self._matches)
        if self._identical:
            text, fix = f"{self._names} give the very same image.", "Give each camera its own topic or folder."
            diagnosis.findings.append(Finding("same images", text, fix, Severity.FATAL))
            return
        if len(matches) < _LEAST_MATCHES:
            diagnosis.facts.append((self._names, "not checked: they see too few points in common"))
            return
        as_given = _share_that_fits(first, second, matches)
        diagnosis.facts.append((self._names, f"{as_given:.0%} of {len(matches)} matched points fit the calibration"))
        if as_given >= _FAILS:
            return
        swapped = _share_that_fits(second, first, matches)
        inverted = _share_that_fits(_inverted(first), _inverted(second), matches)
        seen = f"{as_given:.0%} of the points that {self._names} both see fit the calibration"
        if swapped > _FITS and swapped >= inverted:
            text = f"The cameras are swapped: {seen}, and {swapped:.0%} do the other way round."
            fix = f"{PERMANENT} Or swap their folders, or their order in inputs.camera_topics."
            diagnosis.findings.append(Finding("swapped cameras", text, fix, Severity.ERROR, self._swap))
        elif inverted > _FITS and may_be_inverted:
            text = f"The extrinsics are inverted: {seen}, and {inverted:.0%} do with the inverse transforms."
            fix = f"{PERMANENT} {INVERSION_FIX}"
            diagnosis.findings.append(Finding("inverted extrinsic", text, fix, Severity.ERROR, self._invert))
        else:
            fix = (
                "Check that the calibration is this rig's, and for raw or rectified images as given; or make a new one "
                "with `d2swarm calibrate`."
            )
            is_near = _share_that_fits(first, second, matches, _BEYOND_REFINING) >= _FAILS
            severity = Severity.ERROR if is_near else Severity.FATAL
            diagnosis.findings.append(Finding("stereo calibration", f"Only {seen}.", fix, severity))

    def fits_better_turned_in_place(self, Q: Array) -> bool:
        cameras, matches = (self._first, self._second), np.vstack(self._matches)
        poses = (pose(Q @ each.T_imu_camera[:3, :3], each.T_imu_camera[:3, 3]) for each in cameras)
        first, second = (replace(each, T_imu_camera=T) for each, T in zip(cameras, poses, strict=True))
        if len(matches) < _LEAST_MATCHES:
            return False
        return _share_that_fits(first, second, matches) > _share_that_fits(*cameras, matches) + 0.1

    def _swap(self, given: Calibration) -> Calibration:
        return self._with_cameras(given, self._second, self._first)

    def _invert(self, given: Calibration) -> Calibration:
        return self._with_cameras(given, _inverted(self._first), _inverted(self._second))

    def _with_cameras(self, given: Calibration, first: Camera, second: Camera) -> Calibration:
        cameras = list(given.rig.cameras)
        cameras[self.pair[0]], cameras[self.pair[1]] = first, second
        return replace(given, rig=replace(given.rig, cameras=tuple(cameras)))


def _inverted(camera: Camera) -> Camera:
    return replace(camera, T_imu_camera=inverse(camera.T_imu_camera))


def _share_that_fits(first: Camera, second: Camera, matches: Array, tolerances: int = 1) -> float:
    """Of matches whose rays lie in one plane with the baseline, and do not meet behind the cameras."""
    rays = first.lens.unproject(matches[:, :2]) @ first.T_imu_camera[:3, :3].T
    other_rays = second.lens.unproject(matches[:, 2:]) @ second.T_imu_camera[:3, :3].T
    baseline = second.T_imu_camera[:3, 3] - first.T_imu_camera[:3, 3]
    tolerance = tolerances * max(_TOLERANCE_RAD, 2 / first.lens.pixels_per_radian)
    with np.errstate(invalid="ignore"):
        off_plane = np.sum(normalised(np.cross(baseline, rays)) * other_rays, axis=1)
        parallax = (rays - other_rays) @ normalised(baseline)
    return float(np.mean((np.abs(off_plane) < tolerance) & (parallax > -tolerance / tolerances)))

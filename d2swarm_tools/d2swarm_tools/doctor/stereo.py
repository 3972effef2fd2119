"""Checks the calibration between cameras against points that both see."""

from dataclasses import replace

import cv2
import numpy as np

from d2swarm_core.arrays import Array, normalised
from d2swarm_core.lie import inverse
from d2swarm_core.rig import Camera
from d2swarm_tools.doctor.findings import Diagnosis, Finding

_TOLERANCE_RAD = 0.006
_LEAST_MATCHES = 60
_FITS, _FAILS = 0.5, 0.3  # shares of the matches


class StereoCheck:
    """For two cameras that look the same way. Points are matched by their looks, without the calibration."""

    def __init__(self, first: Camera, second: Camera, names: str) -> None:
        self._first, self._second, self._names = first, second, names
        self._matches = [np.empty((0, 4))]
        self._identical = False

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

    def conclude(self, diagnosis: Diagnosis) -> None:
        first, second, matches = self._first, self._second, np.vstack(self._matches)
        if self._identical:
            text = f"{self._names} give the very same image."
            diagnosis.findings.append(Finding("same images", text, "Give each camera its own topic or folder.", True))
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
            fix = "Swap their folders, or their order in inputs.camera_topics."
            also = " If they are in order, the extrinsics are inverted." if inverted > _FITS else ""
            diagnosis.findings.append(Finding("swapped cameras", text, fix + also, True))
        elif inverted > _FITS:
            text = f"The extrinsics are inverted: {seen}, and {inverted:.0%} do with the inverse transforms."
            also = " If they are right, the cameras are swapped." if swapped > _FITS else ""
            diagnosis.findings.append(Finding("inverted extrinsic", text, INVERSION_FIX + also, True))
        else:
            fix = "Check that the calibration is this rig's, and for raw or rectified images as given; or recalibrate."
            diagnosis.findings.append(Finding("stereo calibration", f"Only {seen}.", fix, True))


INVERSION_FIX = (
    "Invert each camera's matrix. T_cam_imu maps IMU points into the camera; T_BS and body_T_cam the reverse."
)


def _inverted(camera: Camera) -> Camera:
    return replace(camera, T_imu_camera=inverse(camera.T_imu_camera))


def _share_that_fits(first: Camera, second: Camera, matches: Array) -> float:
    """Of matches whose rays lie in one plane with the baseline, and do not meet behind the cameras."""
    rays = first.lens.unproject(matches[:, :2]) @ first.T_imu_camera[:3, :3].T
    other_rays = second.lens.unproject(matches[:, 2:]) @ second.T_imu_camera[:3, :3].T
    baseline = second.T_imu_camera[:3, 3] - first.T_imu_camera[:3, 3]
    tolerance = max(_TOLERANCE_RAD, 2 / first.lens.pixels_per_radian)
    with np.errstate(invalid="ignore"):
        off_plane = np.sum(normalised(np.cross(baseline, rays)) * other_rays, axis=1)
        parallax = (rays - other_rays) @ normalised(baseline)
    return float(np.mean((np.abs(off_plane) < tolerance) & (parallax > -tolerance)))

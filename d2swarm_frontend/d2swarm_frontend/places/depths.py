"""The depths of a keyframe's features: from the rig's other cameras, from earlier keyframes, and from landmarks."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from d2swarm_core.arrays import Array, normalised
from d2swarm_core.lie import inverse, transform
from d2swarm_core.messages.odometry import Keyframe
from d2swarm_core.messages.sensors import Images
from d2swarm_frontend.places import stereo
from d2swarm_frontend.places.pyramid import Pyramid
from d2swarm_frontend.places.views import Keypoints, View

ROOM_RANGE_M = 4.0  # the lengths below are for a scene this far away, and grow with its range
_EARLIER_BASELINE_M = (0.05, 0.25, 1.0)  # to an earlier keyframe: least, best and most
_EARLIER_ANGLE_SIGMA, _EARLIER_SCALE_SIGMA = 1e-3, 0.03  # of the odometry between the two
_MIN_BASELINE_M = 0.02
_STEREO_REACH = 100  # range over baseline. Beyond it, a tenth of a pixel is some percent of the depth
_LANDMARK_REACH = np.radians(5)

Depths = tuple[Array, Array]  # inverse ranges, and their standard deviations: infinite where there is none


@dataclass(eq=False)
class Exposure:
    """A keyframe's images, and the cameras as they were at that instant."""

    keyframe: Keyframe
    images: Images
    views: list[View]
    T_imu_camera: Array
    T_odom_imu: Array  # its newest estimate
    range_m: float  # typical of its landmarks

    @property
    def scale(self) -> float:
        return max(self.range_m / ROOM_RANGE_M, 1.0)


class DepthFinder:
    def __init__(self) -> None:
        self._earlier: deque[Exposure] = deque(maxlen=6)
        self._pyramids: dict[int, Pyramid] = {}

    def remember(self, exposure: Exposure) -> None:
        """Keep images from other positions, which give depth where no second camera does."""
        keyframe = exposure.keyframe
        newest = dict(zip(keyframe.recent_ids.tolist(), keyframe.recent_T_odom_imu, strict=True))
        if self._earlier and self._earlier[-1].keyframe.session != keyframe.session:
            self._earlier.clear()
        for earlier in self._earlier:
            earlier.T_odom_imu = newest.get(earlier.keyframe.id, earlier.T_odom_imu)
        moved_m = (
            np.linalg.norm((self._earlier[-1].T_odom_imu - keyframe.T_odom_imu)[:3, 3]) if self._earlier else np.inf
        )
        if moved_m > _EARLIER_BASELINE_M[0] * exposure.scale:
            self._earlier.append(exposure)

    def measure(self, found: Keypoints, exposure: Exposure, camera: int, others: list[int]) -> Depths:
        """The surest for each feature. The pyramids of the camera and the others hold the exposure's images."""
        T_camera_imu, keyframe = inverse(exposure.T_imu_camera[camera]), exposure.keyframe
        estimates = [_borrow(found.bearings, transform(T_camera_imu, keyframe.points[keyframe.track_ids >= 0]))]
        widest_m = 0.0
        for other in others:
            T_camera_other = T_camera_imu @ exposure.T_imu_camera[other]
            if (baseline_m := float(np.linalg.norm(T_camera_other[:3, 3]))) > _MIN_BASELINE_M:
                views = exposure.views[camera], exposure.views[other]
                estimates.append(stereo.measure_depths(found, *views, T_camera_other))
                widest_m = max(widest_m, baseline_m * np.isfinite(estimates[-1][1]).any())
        if exposure.range_m > _STEREO_REACH * widest_m:
            estimates += self._from_motion(found, exposure, camera)
        inverse_depths, sigmas = np.array(estimates).transpose(1, 0, 2)
        best = sigmas.argmin(axis=0), np.arange(sigmas.shape[1])
        return inverse_depths[best], sigmas[best]

    def _from_motion(self, found: Keypoints, exposure: Exposure, camera: int) -> list[Depths]:
        T_camera_odom = inverse(exposure.T_odom_imu @ exposure.T_imu_camera[camera])
        least, best, most = exposure.scale * np.array(_EARLIER_BASELINE_M)
        options = []
        for earlier in self._earlier:
            T_camera_other = T_camera_odom @ earlier.T_odom_imu @ earlier.T_imu_camera[camera]
            baseline = float(np.linalg.norm(T_camera_other[:3, 3]))
            if least < baseline < most and (image := earlier.images.images[camera]) is not None:
                turn = np.arccos(min(T_camera_other[2, 2], 1.0))
                options.append((abs(np.log(baseline / best)) + 3 * turn, earlier.views[camera], image, T_camera_other))
        if not options:
            return []
        _, earlier_view, image, T_camera_other = min(options, key=lambda option: option[0])
        other = earlier_view.through(earlier_view.lens)
        if camera not in self._pyramids:
            self._pyramids[camera] = Pyramid(other.camera.width, other.camera.height)
        other.pyramid = self._pyramids[camera]
        other.pyramid.fill(image, stereo.LEVELS_USED)
        nearest_m = stereo.NEAREST_M * exposure.scale
        inverse_depths, sigmas = stereo.measure_depths(
            found, exposure.views[camera], other, T_camera_other, nearest_m, _EARLIER_ANGLE_SIGMA
        )
        return [(inverse_depths, np.hypot(sigmas, _EARLIER_SCALE_SIGMA * inverse_depths))]


def _borrow(bearings: Array, landmarks: Array) -> Depths:
    """The inverse range of the nearest landmark in the image, as uncertain as it is far from the feature."""
    ranges = np.linalg.norm(landmarks, axis=1)
    landmarks, ranges = landmarks[ranges > 0.1], ranges[ranges > 0.1]
    if not len(landmarks):
        return np.zeros(len(bearings)), np.full(len(bearings), np.inf)
    cosines = bearings @ normalised(landmarks).T
    nearest = cosines.argmax(axis=1)
    angles = np.arccos(np.minimum(cosines[np.arange(len(bearings)), nearest], 1.0))
    inverse_depths = 1 / ranges[nearest]
    sigmas = np.minimum(0.01, 0.1 * inverse_depths) + inverse_depths * (0.03 + 2 * angles)
    return inverse_depths * (angles < _LANDMARK_REACH), np.where(angles < _LANDMARK_REACH, sigmas, np.inf)

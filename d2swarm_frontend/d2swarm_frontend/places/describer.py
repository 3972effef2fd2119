"""From a keyframe's images to a Place: features, their depths, and the signature."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from d2swarm_core.arrays import Array, normalised
from d2swarm_core.lie import inverse, pose, transform
from d2swarm_core.messages.odometry import Keyframe
from d2swarm_core.messages.places import Place
from d2swarm_core.messages.sensors import Images
from d2swarm_core.rig import Rig
from d2swarm_core.settings.places import PlacesSettings
from d2swarm_frontend.places import stereo
from d2swarm_frontend.places.features import pack_descriptors, pack_geometry, unpack_descriptors
from d2swarm_frontend.places.learned import Dinov2, LearnedPoints, NetVlad
from d2swarm_frontend.places.pyramid import LEVELS, Pyramid
from d2swarm_frontend.places.rootsift import RootSift
from d2swarm_frontend.places.signature import Sight, vlad
from d2swarm_frontend.places.views import Keypoints, make_views

_MIN_FEATURES = 20
_UNKNOWN_RANGE_M = 5.0
_MIN_BASELINE_M = 0.02
_EARLIER_BASELINE_M = (0.05, 0.25, 1.0)  # to an earlier keyframe: least, best and most
_EARLIER_ANGLE_SIGMA, _EARLIER_SCALE_SIGMA = 1e-3, 0.03  # of the odometry between the two
_LANDMARK_REACH = np.radians(5)


@dataclass(eq=False)
class _Earlier:
    keyframe: Keyframe
    images: Images
    T_odom_imu: Array  # its newest estimate


class Describer:
    def __init__(self, drone_id: int, rig: Rig, settings: PlacesSettings) -> None:
        self._drone_id = drone_id
        self._views = make_views(rig)
        self._detecting = [camera for camera, view in enumerate(self._views) if view.owned_steradians > 0]
        self._count = round(settings.features / np.sqrt(max(len(self._detecting), 1)))
        self._T_imu_camera = np.array([camera.T_imu_camera for camera in rig.cameras])
        self._extractor, self._sign = _extractor(settings), _signer(settings)
        self.name, self.dimensions = f"{settings.points}+{settings.signature}", self._extractor.dimensions
        self._earlier: deque[_Earlier] = deque(maxlen=6)
        self._earlier_pyramids: dict[int, Pyramid] = {}

    def warm_up(self) -> None:
        """Describe noise. The pyramids are scratch space, so no state changes."""
        view = self._views[self._detecting[0]]
        image = np.random.default_rng(0).integers(0, 256, (view.camera.height, view.camera.width), np.uint8)
        view.pyramid.fill(image)
        found = self._extractor.extract(view, image, np.array([0.0, -1.0, 0.0]), 10)
        stereo.measure_depths(found, view, view, view.pyramid, pose(np.eye(3), np.array([0.1, 0.0, 0.0])))

    def remember(self, keyframe: Keyframe, images: Images) -> None:
        """Keep images from other positions, which give depth where no second camera does."""
        newest = dict(zip(keyframe.recent_ids.tolist(), keyframe.recent_T_odom_imu, strict=True))
        if self._earlier and self._earlier[-1].keyframe.session != keyframe.session:
            self._earlier.clear()
        for earlier in self._earlier:
            earlier.T_odom_imu = newest.get(earlier.keyframe.id, earlier.T_odom_imu)
        if not self._earlier or _distance(self._earlier[-1].T_odom_imu, keyframe.T_odom_imu) > _EARLIER_BASELINE_M[0]:
            self._earlier.append(_Earlier(keyframe, images, keyframe.T_odom_imu))

    def describe(self, keyframe: Keyframe, images: Images, order: int) -> Place | None:
        """None if the images show next to nothing."""
        present = {camera: image for camera, image in enumerate(images.images) if image is not None}
        for camera, image in present.items():
            self._views[camera].pyramid.fill(image, LEVELS if camera in self._detecting else stereo.LEVELS_USED)
        T_imu_camera = self._mounts(keyframe)
        columns, sights = [], []
        for camera in (camera for camera in self._detecting if camera in present):
            up = keyframe.T_odom_imu[2, :3] @ T_imu_camera[camera, :3, :3]
            found = self._extractor.extract(self._views[camera], present[camera], up, self._count)
            sights.append((self._views[camera], present[camera], up))
            depths = self._depths(found, camera, [other for other in present if other != camera], keyframe)
            cameras = np.full(len(found.levels), camera, np.uint8)
            columns.append((cameras, found.bearings, found.levels, *depths, found.descriptors))
        if sum(len(column[0]) for column in columns) < _MIN_FEATURES:
            return None

        cameras, bearings, levels, inverse_depths, sigmas, descriptors = map(np.concatenate, zip(*columns, strict=True))
        packed = pack_descriptors(descriptors)
        measured = inverse_depths[np.isfinite(sigmas)]
        range_m = 1 / max(float(np.median(measured)), 0.01) if len(measured) else _UNKNOWN_RANGE_M
        focus = range_m * np.einsum("nij,nj->i", T_imu_camera[cameras, :3, :3], bearings) / len(cameras)
        return Place(
            sender=self._drone_id,
            receiver=0,
            session=keyframe.session,
            keyframe=keyframe.id,
            t_ns=keyframe.id,
            order=order,
            extractor=self.name,
            T_odom_imu=keyframe.T_odom_imu,
            focus=focus,
            range_m=range_m,
            signature=self._sign(sights, unpack_descriptors(packed, self.dimensions)),
            T_imu_camera=T_imu_camera,
            pixel_rad=1 / min(self._views[camera].pixels_per_radian for camera in self._detecting),
            cameras=cameras,
            descriptors=packed,
            **pack_geometry(bearings, levels, inverse_depths, sigmas),
        )

    def _mounts(self, keyframe: Keyframe) -> Array:
        """Each camera's pose at its exposure, by the estimator's refined calibration if it has one."""
        return keyframe.T_imu_cameras if len(keyframe.T_imu_cameras) == len(self._views) else self._T_imu_camera

    def _depths(self, found: Keypoints, camera: int, others: list[int], keyframe: Keyframe) -> tuple[Array, Array]:
        """From the other cameras; failing that, from an earlier keyframe; and from the tracked landmarks."""
        view, T_imu_camera = self._views[camera], self._mounts(keyframe)
        T_camera_imu = inverse(T_imu_camera[camera])
        estimates = [_borrow_depths(found.bearings, transform(T_camera_imu, keyframe.points))]
        for other in others:
            T_camera_other, other_view = T_camera_imu @ T_imu_camera[other], self._views[other]
            if np.linalg.norm(T_camera_other[:3, 3]) > _MIN_BASELINE_M:
                estimates.append(stereo.measure_depths(found, view, other_view, other_view.pyramid, T_camera_other))
        if not any(np.isfinite(sigmas).any() for _, sigmas in estimates[1:]):
            estimates += self._depths_from_motion(found, camera, keyframe)
        inverse_depths, sigmas = np.array(estimates).transpose(1, 0, 2)
        best = sigmas.argmin(axis=0), np.arange(sigmas.shape[1])
        return inverse_depths[best], sigmas[best]

    def _depths_from_motion(self, found: Keypoints, camera: int, keyframe: Keyframe) -> list[tuple[Array, Array]]:
        view, T_camera_odom = self._views[camera], inverse(keyframe.T_odom_imu @ self._mounts(keyframe)[camera])
        least, best, most = _EARLIER_BASELINE_M
        options = []
        for earlier in self._earlier:
            T_camera_other = T_camera_odom @ earlier.T_odom_imu @ self._mounts(earlier.keyframe)[camera]
            baseline, image = float(np.linalg.norm(T_camera_other[:3, 3])), earlier.images.images[camera]
            if least < baseline < most and image is not None:
                turn = np.arccos(min(T_camera_other[2, 2], 1.0))
                options.append((abs(np.log(baseline / best)) + 3 * turn, baseline, T_camera_other, image))
        if not options:
            return []
        _, baseline, T_camera_other, image = min(options, key=lambda option: option[0])
        if camera not in self._earlier_pyramids:
            self._earlier_pyramids[camera] = Pyramid(view.camera.width, view.camera.height)
        self._earlier_pyramids[camera].fill(image, stereo.LEVELS_USED)
        inverse_depths, sigmas = stereo.measure_depths(
            found, view, view, self._earlier_pyramids[camera], T_camera_other
        )
        odometry = np.hypot(_EARLIER_ANGLE_SIGMA / baseline, _EARLIER_SCALE_SIGMA * inverse_depths)
        return [(inverse_depths, np.hypot(sigmas, odometry))]


def _extractor(settings: PlacesSettings) -> RootSift | LearnedPoints:
    return RootSift() if settings.points == "rootsift" else LearnedPoints(settings.points, settings.points_model)


def _signer(settings: PlacesSettings) -> Callable[[list[Sight], Array], Array]:
    if settings.signature == "vlad":
        return vlad
    return NetVlad(settings.signature_model) if settings.signature == "netvlad" else Dinov2(settings.signature_model)


def _distance(T_odom_a: Array, T_odom_b: Array) -> float:
    return float(np.linalg.norm(T_odom_a[:3, 3] - T_odom_b[:3, 3]))


def _borrow_depths(bearings: Array, landmarks: Array) -> tuple[Array, Array]:
    """The inverse range of the nearest landmark in the image, as uncertain as it is far from the feature."""
    ranges = np.linalg.norm(landmarks, axis=1)
    landmarks, ranges = landmarks[ranges > 0.1], ranges[ranges > 0.1]
    if not len(landmarks):
        return np.zeros(len(bearings)), np.full(len(bearings), np.inf)
    cosines = bearings @ normalised(landmarks).T
    nearest = cosines.argmax(axis=1)
    angles = np.arccos(np.minimum(cosines[np.arange(len(bearings)), nearest], 1.0))
    inverse_depths = 1 / ranges[nearest]
    sigmas = np.where(angles < _LANDMARK_REACH, 0.01 + inverse_depths * (0.03 + 2 * angles), np.inf)
    return inverse_depths * np.isfinite(sigmas), sigmas

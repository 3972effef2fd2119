"""From a keyframe's images to a Place: features, their depths, and the signature."""

from collections.abc import Callable

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.lie import pose
from d2swarm_core.messages.odometry import Keyframe, Odometry
from d2swarm_core.messages.places import Place
from d2swarm_core.messages.sensors import Images
from d2swarm_core.rig import Rig
from d2swarm_core.settings.places import PlacesSettings
from d2swarm_frontend.places import stereo
from d2swarm_frontend.places.depths import ROOM_RANGE_M, DepthFinder, Exposure
from d2swarm_frontend.places.features import pack_descriptors, pack_geometry, unpack_descriptors
from d2swarm_frontend.places.learned import Dinov2, LearnedPoints, NetVlad
from d2swarm_frontend.places.pyramid import LEVELS
from d2swarm_frontend.places.rootsift import RootSift
from d2swarm_frontend.places.shutter import RollingLens
from d2swarm_frontend.places.signature import ViewImage, vlad
from d2swarm_frontend.places.views import Keypoints, Projection, make_views

_MIN_FEATURES = 20
_UNKNOWN_RANGE_M = 5.0
_GLOBAL_SHUTTER_S = 0.002  # a shorter readout is not worth correcting


class Describer:
    def __init__(self, drone_id: int, rig: Rig, settings: PlacesSettings) -> None:
        self._drone_id = drone_id
        self.rig = rig  # the owner replaces it by a refined one
        self._views = make_views(rig)
        self._detecting = [camera for camera, view in enumerate(self._views) if view.owned_steradians > 0]
        self.view_count = len(self._detecting)
        self._count = round(settings.features / np.sqrt(max(len(self._detecting), 1)))
        self._extractor, self._sign = _extractor(settings), _signer(settings)
        self.name, self.dimensions = f"{settings.points}+{settings.signature}", self._extractor.dimensions
        self._depths = DepthFinder()

    def warm_up(self) -> None:
        """Describe noise. The pyramids are scratch space, so no state changes."""
        view = self._views[self._detecting[0]]
        image = np.random.default_rng(0).integers(0, 256, (view.camera.height, view.camera.width), np.uint8)
        view.pyramid.fill(image)
        found = self._extractor.extract(view, image, np.array([0.0, -1.0, 0.0]), 10)
        stereo.measure_depths(found, view, view, pose(np.eye(3), np.array([0.1, 0.0, 0.0])))

    def remember(self, keyframe: Keyframe, images: Images, motion: Odometry | None = None) -> None:
        """Every keyframe may give depth to a later one. `motion` is the state at its instant."""
        self._depths.remember(self._exposure(keyframe, images, motion))

    def describe(self, keyframe: Keyframe, images: Images, order: int, motion: Odometry | None = None) -> Place | None:
        """None if the images show next to nothing."""
        present = {camera: image for camera, image in enumerate(images.images) if image is not None}
        for camera, image in present.items():
            self._views[camera].pyramid.fill(image, LEVELS if camera in self._detecting else stereo.LEVELS_USED)
        exposure = self._exposure(keyframe, images, motion)
        T_imu_camera, columns, signed = exposure.T_imu_camera, [], []
        for camera in (camera for camera in self._detecting if camera in present):
            view, up = self._views[camera], keyframe.T_odom_imu[2, :3] @ T_imu_camera[camera, :3, :3]
            found = self._extractor.extract(view, present[camera], up, self._count)
            if (lens := exposure.views[camera].lens) is not view.lens:
                found = _through(found, view.lens, lens)
            signed.append((view, present[camera], up))
            depths = self._depths.measure(found, exposure, camera, [other for other in present if other != camera])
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
            signature=self._sign(signed, unpack_descriptors(packed, self.dimensions)),
            T_imu_camera=T_imu_camera,
            pixel_rad=1 / min(self._views[camera].pixels_per_radian for camera in self._detecting),
            cameras=cameras,
            descriptors=packed,
            **pack_geometry(bearings, levels, inverse_depths, sigmas),
        )

    def _exposure(self, keyframe: Keyframe, images: Images, motion: Odometry | None) -> Exposure:
        """By the estimator's refined calibration, as far as it has one."""
        has_mounts = len(keyframe.T_imu_cameras) == len(self._views)
        T_imu_camera = keyframe.T_imu_cameras if has_mounts else np.array([c.T_imu_camera for c in self.rig.cameras])
        ranges = np.linalg.norm(keyframe.points[keyframe.track_ids >= 0], axis=1)
        range_m = max(float(np.sort(ranges)[len(ranges) // 2]), stereo.NEAREST_M) if len(ranges) else ROOM_RANGE_M
        lenses: list[Projection] = [camera.lens for camera in self.rig.cameras]
        if motion is not None and abs(readout_s := self.rig.camera_readout_s) > _GLOBAL_SHUTTER_S:
            turn, shift = readout_s * motion.angular_velocity, readout_s * motion.velocity @ motion.T_odom_imu[:3, :3]
            lenses = [
                RollingLens(camera.lens, camera.height, turn @ R, shift @ R / range_m)
                for camera, R in zip(self.rig.cameras, T_imu_camera[:, :3, :3], strict=True)
            ]
        views = [view.through(lens) for view, lens in zip(self._views, lenses, strict=True)]
        return Exposure(keyframe, images, views, T_imu_camera, keyframe.T_odom_imu, range_m)


def _through(found: Keypoints, stated: Projection, refined: Projection) -> Keypoints:
    bearings = refined.unproject(stated.project(found.bearings))
    kept = np.isfinite(bearings[:, 0])
    return Keypoints(bearings[kept], found.levels[kept], found.descriptors[kept])


def _extractor(settings: PlacesSettings) -> RootSift | LearnedPoints:
    return RootSift() if settings.points == "rootsift" else LearnedPoints(settings.points, settings.points_model)


def _signer(settings: PlacesSettings) -> Callable[[list[ViewImage], Array], Array]:
    if settings.signature == "vlad":
        return vlad
    return NetVlad(settings.signature_model) if settings.signature == "netvlad" else Dinov2(settings.signature_model)

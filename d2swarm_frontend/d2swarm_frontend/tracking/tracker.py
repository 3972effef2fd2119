"""The visual front-end: images and gyro in, tracks and keyframe images out, both stamped on the IMU's clock."""

from itertools import permutations

import cv2
import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.component import Component
from d2swarm_core.messages.sensors import IMAGES, IMU, KEYFRAME_IMAGES, Images
from d2swarm_core.messages.tracks import TRACKS, Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation import imu
from d2swarm_frontend.tracking.corners import VisibleArea
from d2swarm_frontend.tracking.flow import FlowTracker
from d2swarm_frontend.tracking.patches import Pyramid, build_pyramid
from d2swarm_frontend.tracking.stereo import StereoMatcher, overlap

_SAME_VIEW, _SHARED_VIEW = 0.7, 0.1  # overlaps: a camera that only adds depth; a pair worth matching
_MIN_KEYFRAME_GAP_NS = 90_000_000
_START_NS, _START_GAP_NS = NS_PER_S, 140_000_000  # an estimator starts sooner from keyframes close together
_KEPT_SHARE = 0.7  # of the last keyframe's features; fewer make a new keyframe
_FEW_FEATURES = 15

_Observations = tuple[Array, int, Array]  # ids, camera, bearings


class VisualFrontend(Component):
    publishes = (TRACKS, KEYFRAME_IMAGES)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        cameras, areas = rig.cameras, [VisibleArea(camera) for camera in rig.cameras]
        overlaps = {(a, b): overlap(cameras[a], cameras[b], areas[b]) for a, b in permutations(range(len(cameras)), 2)}
        self._trackers = {
            index: FlowTracker(camera, areas[index], settings.frontend.features) for index, camera in enumerate(cameras)
        }
        self._matchers = {
            (a, b): StereoMatcher(self._trackers[a], cameras[b], areas[b])
            for (a, b), share in overlaps.items()
            if share > _SHARED_VIEW
        }
        self._same_view = {pair for pair, share in overlaps.items() if share > _SAME_VIEW}
        self._imu = imu.ImuBuffer()
        self._frame_ns = self._keyframe_ns = self._blind_ns = 0
        self._next_id = self._keyframe_features = 0
        self.subscribe(IMU, self._imu.add)
        self.subscribe(IMAGES, self._on_images)

    def _on_images(self, images: Images) -> None:
        images = Images(images.t_ns + round(self.rig.camera_time_offset_s * NS_PER_S), images.images)
        leading = self._leading_cameras(images)
        pyramids = {index: build_pyramid(image) for index, image in leading.items()}
        self._track(pyramids, self._rotation_since_last_frame(images.t_ns))
        is_keyframe = self._wants_keyframe(images.t_ns)
        if is_keyframe:
            self._replenish(pyramids, images.t_ns)
        observations = [(t.features["id"], index, t.features["bearing"]) for index, t in self._trackers.items()]
        if is_keyframe:
            observations += self._match_across_cameras(images, pyramids)
            self.publish(KEYFRAME_IMAGES, images)
        self.publish(TRACKS, _to_tracks(images.t_ns, is_keyframe, observations))

    def _leading_cameras(self, images: Images) -> dict[int, Array]:
        """The images to track in. The second of a stereo pair leads only while the first is missing."""
        leading: dict[int, Array] = {}
        for index, image in enumerate(images.images):
            if image is not None and not any((index, other) in self._same_view for other in leading):
                leading[index] = image
        return leading

    def _rotation_since_last_frame(self, t_ns: int) -> Array:
        """R_now_before of the IMU. The gyro's bias moves a feature by a pixel or two, which flow makes up."""
        before_ns, self._frame_ns = self._frame_ns, t_ns
        if not len(self._imu) or t_ns - before_ns > NS_PER_S:
            return np.eye(3)
        return imu.preintegrate(self._imu.steps(before_ns, t_ns), np.zeros(6), 0.0, 0.0)[0].T

    def _track(self, pyramids: dict[int, Pyramid], R_now_before: Array) -> None:
        for index, tracker in self._trackers.items():
            if index in pyramids:
                tracker.track(pyramids[index], R_now_before)
            else:
                tracker.lose_all()

    def _feature_count(self) -> int:
        return sum(len(tracker.features) for tracker in self._trackers.values())

    def _wants_keyframe(self, t_ns: int) -> bool:
        settings, gap_ns, count = self.settings.frontend, t_ns - self._keyframe_ns, self._feature_count()
        if count < _FEW_FEATURES:
            self._blind_ns = t_ns
        if gap_ns < _MIN_KEYFRAME_GAP_NS:
            return False
        longest_ns = _START_GAP_NS if t_ns - self._blind_ns < _START_NS else settings.keyframe_interval_s * NS_PER_S
        return (
            gap_ns > longest_ns - 1e6
            or count < _KEPT_SHARE * self._keyframe_features
            or max(t.parallax() for t in self._trackers.values()) > np.radians(settings.keyframe_parallax_deg)
        )

    def _replenish(self, pyramids: dict[int, Pyramid], t_ns: int) -> None:
        for index in pyramids:
            self._next_id += self._trackers[index].replenish(self._next_id)
        self._keyframe_ns, self._keyframe_features = t_ns, self._feature_count()

    def _match_across_cameras(self, images: Images, pyramids: dict[int, Pyramid]) -> list[_Observations]:
        observations = []
        for (source, target), matcher in self._matchers.items():
            if source in pyramids and (image := images.images[target]) is not None:
                ids, bearings = matcher.match(pyramids.get(target) or build_pyramid(image))
                observations.append((ids, target, bearings))
        return observations

    def warm_up(self) -> None:
        imu.warm_up()
        twin, rng = VisualFrontend(self.drone_id, self.rig, self.settings), np.random.default_rng(0)
        noise = rng.integers(0, 255, (40, 40), np.uint8)
        images = tuple(cv2.resize(noise, (camera.width, camera.height)) for camera in self.rig.cameras)
        for t_ns in (NS_PER_S, 2 * NS_PER_S):
            twin.receive(IMAGES, Images(t_ns, images), t_ns)

    def waiting_for(self) -> list[str]:
        if self._frame_ns and (count := self._feature_count()) < _FEW_FEATURES:
            return [f"only {count} features are tracked: the images are dark, blurred or without texture"]
        return []


def _to_tracks(t_ns: int, is_keyframe: bool, observations: list[_Observations]) -> Tracks:
    ids, cameras, bearings = zip(*observations, strict=True)
    per_row = np.repeat(np.array(cameras, np.uint8), [len(rows) for rows in ids])
    return Tracks(t_ns, is_keyframe, np.concatenate(ids), per_row, np.concatenate(bearings))

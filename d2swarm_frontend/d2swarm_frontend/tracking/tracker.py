"""The visual front-end: images and gyro in, tracks and keyframe images out, both stamped on the IMU's clock."""

from itertools import permutations

import cv2
import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.component import Component
from d2swarm_core.messages.effort import EFFORT, Effort
from d2swarm_core.messages.health import IMAGE_HEALTH, Health, HealthState
from d2swarm_core.messages.sensors import IMAGES, IMU, KEYFRAME_IMAGES, Images
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.tracks import TRACKS, Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation import imu
from d2swarm_estimation.health import Fault
from d2swarm_frontend.tracking import image_faults, visibility
from d2swarm_frontend.tracking.flow import FlowTracker
from d2swarm_frontend.tracking.patches import Pyramid, build_pyramid
from d2swarm_frontend.tracking.stereo import StereoMatcher, overlap
from d2swarm_frontend.tracking.visibility import VisibleArea

_SAME_VIEW, _SHARED_VIEW = 0.7, 0.1  # overlaps: a camera that only adds depth; a pair worth matching
_FULL_VIEWS = 2  # a rig that looks more ways shares the features of so many
_MIN_KEYFRAME_GAP_NS = 90_000_000
_PARALLAX_GAP_NS = 140_000_000  # in fast flight, keyframes any closer cost CPU and add no accuracy
_START_NS, _START_GAP_NS = NS_PER_S, 140_000_000  # an estimator starts sooner from keyframes close together
_KEPT_SHARE = 0.7  # of the last keyframe's features; fewer make a new keyframe
_FEW_FEATURES = 15
_FROZEN_NS = NS_PER_S // 5  # a driver may repeat an image or two

_Observations = tuple[Array, int, Array]  # ids, camera, bearings


class VisualFrontend(Component):
    publishes = (TRACKS, KEYFRAME_IMAGES, IMAGE_HEALTH)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        cameras, areas = rig.cameras, [VisibleArea(camera) for camera in rig.cameras]
        overlaps = {(a, b): overlap(cameras[a], cameras[b], areas[b]) for a, b in permutations(range(len(cameras)), 2)}
        self._same_view = {pair for pair, share in overlaps.items() if share > _SAME_VIEW}
        views = sum(not any((b, a) in self._same_view for a in range(b)) for b in range(len(cameras)))
        self._features = round(settings.frontend.features * _FULL_VIEWS / max(views, _FULL_VIEWS))
        self._trackers = {k: FlowTracker(camera, areas[k], self._features) for k, camera in enumerate(cameras)}
        self._matchers = {
            (a, b): StereoMatcher(self._trackers[a], cameras[b], areas[b])
            for (a, b), share in overlaps.items()
            if share > _SHARED_VIEW
        }
        self._imu = imu.ImuBuffer()
        self._frame_ns = self._keyframe_ns = self._blind_ns = 0
        self._next_id = self._keyframe_features = 0
        self._wanted, self._effort = self._features, 1.0
        self._repeats = [image_faults.RepeatDetector(self._imu) for _ in cameras]
        self._frozen: set[int] = set()
        self._fault: Fault | None = None
        self.subscribe(EFFORT, self._on_effort)
        self.subscribe(IMU, self._imu.add)
        self.subscribe(IMAGES, self._on_images)

    def _on_images(self, images: Images) -> None:
        images = Images(images.t_ns + round(self.rig.camera_time_offset_s * NS_PER_S), images.images)
        if (fresh := self._without_repeats(images)) is None:
            self.publish(
                TRACKS, Tracks(images.t_ns, False, np.zeros(0, np.int64), np.zeros(0, np.uint8), np.zeros((0, 3)))
            )
            return
        images, leading = fresh, self._leading_cameras(fresh)
        pyramids = {index: build_pyramid(image) for index, image in leading.items()}
        self._track(pyramids, self._rotation_since_last_frame(images.t_ns))
        self._diagnose(pyramids, images.t_ns)
        is_keyframe = self._wants_keyframe(images.t_ns)
        if is_keyframe:
            self._replenish(pyramids, images.t_ns)
        observations = [(t.features["id"], index, t.features["bearing"]) for index, t in self._trackers.items()]
        if is_keyframe:
            observations += self._match_across_cameras(images, pyramids)
        self.publish(TRACKS, _to_tracks(images.t_ns, is_keyframe, observations))
        if is_keyframe:
            self.publish(KEYFRAME_IMAGES, images)  # afterwards, so that odometry does not wait for the copy

    def _without_repeats(self, images: Images) -> Images | None:
        """A frozen camera's image counts as missing. None for a frame to skip, as the next may be fresh again."""
        cameras = zip(self._repeats, images.images, strict=True)
        repeated = {
            k for k, (it, image) in enumerate(cameras) if image is not None and it.is_repeat(image, images.t_ns)
        }
        frozen = {k for k in repeated if images.t_ns - self._repeats[k].fresh_ns > _FROZEN_NS}
        for camera in sorted(frozen - self._frozen):
            self.report(
                "camera", f"Camera {camera} is frozen: it repeats one picture, which is not used.", Level.WARNING
            )
        self._frozen = frozen
        if any(len(self._trackers[camera].features) for camera in repeated - frozen):
            return None
        return Images(images.t_ns, tuple(None if k in repeated else image for k, image in enumerate(images.images)))

    def _diagnose(self, pyramids: dict[int, Pyramid], t_ns: int) -> None:
        """Tell the estimator why few features could be followed into this frame, if so."""
        fault = None
        if self._keyframe_ns and self._feature_count() < _FEW_FEATURES:
            fault = image_faults.FROZEN if self._frozen else image_faults.MISSING
            if pyramids:
                turn_rate = np.linalg.norm(self._imu.mean(t_ns - NS_PER_S // 20, t_ns)[:3]) if len(self._imu) else 0.0
                fault = image_faults.diagnose(next(iter(pyramids.values()))[2], float(turn_rate))
        if (fault and fault.cause) != (self._fault and self._fault.cause):
            good = Health(t_ns, int(HealthState.GOOD))
            self.publish(IMAGE_HEALTH, Health(t_ns, int(fault.state), fault.cause, fault.reason) if fault else good)
        self._fault = fault

    def _on_effort(self, effort: Effort) -> None:
        self._effort = effort.share
        self._wanted = max(round(effort.share * self._features), _FEW_FEATURES)
        for tracker in self._trackers.values():
            tracker.keep_oldest(self._wanted)
        self._keyframe_features = min(self._keyframe_features, self._feature_count())

    def _leading_cameras(self, images: Images) -> dict[int, Array]:
        """The images to track in. The second of a stereo pair leads only while the first is missing."""
        leading: dict[int, Array] = {}
        for index, image in enumerate(images.images):
            if image is not None and not any((index, other) in self._same_view for other in leading):
                leading[index] = image
        return leading

    def _rotation_since_last_frame(self, t_ns: int) -> Array:
        """R_now_before of the IMU. The gyro's bias, and a turning axis, leave a pixel or two, which flow makes up."""
        before_ns, self._frame_ns = self._frame_ns, t_ns
        if not len(self._imu) or t_ns - before_ns > NS_PER_S:
            return np.eye(3)
        steps = self._imu.steps(before_ns, t_ns)
        return cv2.Rodrigues(-(steps[:, 0] @ steps[:, 1:4]))[0]

    def _track(self, pyramids: dict[int, Pyramid], R_now_before: Array) -> None:
        for index, tracker in self._trackers.items():
            if index in pyramids:
                tracker.track(pyramids[index], R_now_before)
            else:
                tracker.keep_oldest(0)

    def _feature_count(self) -> int:
        return sum(len(tracker.features) for tracker in self._trackers.values())

    def _wants_keyframe(self, t_ns: int) -> bool:
        settings, gap_ns, count = self.settings.frontend, t_ns - self._keyframe_ns, self._feature_count()
        if count < _FEW_FEATURES:
            self._blind_ns = t_ns
        if gap_ns < _MIN_KEYFRAME_GAP_NS:
            return False
        is_starting = t_ns - self._blind_ns < _START_NS
        longest_ns = _START_GAP_NS if is_starting else settings.keyframe_interval_s * NS_PER_S
        return (
            gap_ns > longest_ns - 1e6
            or count < _KEPT_SHARE * self._keyframe_features
            or (
                gap_ns * self._effort**1.5 >= (_MIN_KEYFRAME_GAP_NS if is_starting else _PARALLAX_GAP_NS)
                and max(t.parallax() for t in self._trackers.values()) > np.radians(settings.keyframe_parallax_deg)
            )
        )

    def _replenish(self, pyramids: dict[int, Pyramid], t_ns: int) -> None:
        for index in pyramids:
            self._next_id += self._trackers[index].replenish(self._next_id, self._wanted)
        self._keyframe_ns, self._keyframe_features = t_ns, self._feature_count()

    def _match_across_cameras(self, images: Images, pyramids: dict[int, Pyramid]) -> list[_Observations]:
        observations = []
        for (source, target), matcher in self._matchers.items():
            if source in pyramids and (image := images.images[target]) is not None:
                ids, bearings = matcher.match(pyramids.get(target) or build_pyramid(image))
                observations.append((ids, target, bearings))
        return observations

    def warm_up(self) -> None:
        self._imu.warm_up()
        visibility.warm_up()
        twin, rng = VisualFrontend(self.drone_id, self.rig, self.settings), np.random.default_rng(0)
        noise = rng.integers(0, 255, (40, 40), np.uint8)
        images = tuple(cv2.resize(noise, (camera.width, camera.height)) for camera in self.rig.cameras)
        for t_ns in (NS_PER_S, 2 * NS_PER_S):
            twin.receive(IMAGES, Images(t_ns, images), t_ns)

    def waiting_for(self) -> list[str]:
        return [f"only {self._feature_count()} features are tracked: {self._fault.reason}"] if self._fault else []


def _to_tracks(t_ns: int, is_keyframe: bool, observations: list[_Observations]) -> Tracks:
    ids, cameras, bearings = zip(*observations, strict=True)
    per_row = np.repeat(np.array(cameras, np.uint8), [len(rows) for rows in ids])
    return Tracks(t_ns, is_keyframe, np.concatenate(ids), per_row, np.concatenate(bearings))

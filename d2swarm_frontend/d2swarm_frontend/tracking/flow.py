"""Follows features through the images of one camera."""

import math

import cv2
import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_core.lenses import Lens
from d2swarm_core.rig import Camera
from d2swarm_estimation.tables import joined, tangents
from d2swarm_frontend.tracking import patches, templates
from d2swarm_frontend.tracking.corners import CornerDetector
from d2swarm_frontend.tracking.patches import Pyramid
from d2swarm_frontend.tracking.visibility import AirframeFinder, VisibleArea

_MIN_CORRELATION, _MAX_DISTORTION = 0.75, 2.0  # past these a track is lost
_FRESH_CORRELATION, _FRESH_DISTORTION = 0.9, 1.4  # past these its template is cut anew
_NEARBY_RAD = 2e-3
_ONES = np.ones(3)

_FEATURE = np.dtype(
    [
        ("id", np.int64),
        ("template", np.int64),  # a row of FlowTracker.templates
        ("warp", float, (2, 3)),
        ("flow", float, 2),  # in the last frame, beyond what the rotation explains
        ("correlation", float),
        ("bearing", float, 3),
        ("keyframe_bearing", float, 3),
        ("inverse_depth", float),  # from the last match in another camera, or NaN
    ]
)


def carry(features: Array, source: Lens, R_target_source: Array, target: Lens) -> tuple[Array, Array]:
    """The warps that features would have after a rotation, were they far away; NaN where that is outside the lens.

    Also the 2x2 matrices that carry an offset from there back to the source.
    """
    around = _around(features)
    return _carried(features, source.project(around), target.project(around @ R_target_source.T))


@kernel
def _around(features: Array) -> Array:
    """Each bearing, and two that are about a pixel from it."""
    around = np.empty((3 * len(features), 3))
    for n in range(len(features)):
        bearing = features[n].bearing
        sideways = tangents(bearing[0], bearing[1], bearing[2])
        for i in range(3):
            around[3 * n, i] = bearing[i]
            around[3 * n + 1, i] = bearing[i] + _NEARBY_RAD * sideways[i]
            around[3 * n + 2, i] = bearing[i] + _NEARBY_RAD * sideways[3 + i]
    return around


@kernel
def _carried(features: Array, before: Array, after: Array) -> tuple[Array, Array]:
    warps, back = np.empty((len(features), 2, 3)), np.empty((len(features), 2, 2))
    for n in range(len(features)):
        at, warp = 3 * n, features[n].warp
        a, b = before[at + 1, 0] - before[at, 0], before[at + 2, 0] - before[at, 0]
        c, d = before[at + 1, 1] - before[at, 1], before[at + 2, 1] - before[at, 1]
        for i in range(2):
            u, v = after[at + 1, i] - after[at, i], after[at + 2, i] - after[at, i]
            by_x, by_y = (u * d - v * c) / (a * d - b * c), (v * a - u * b) / (a * d - b * c)
            for j in range(2):
                warps[n, i, j] = by_x * warp[0, j] + by_y * warp[1, j]
            warps[n, i, 2] = after[at, i] if math.isfinite(by_x + by_y) else np.nan
            back[n, i, 0], back[n, i, 1] = by_x, by_y
        a, b, c, d = back[n, 0, 0], back[n, 0, 1], back[n, 1, 0], back[n, 1, 1]
        scale = 1 / (a * d - b * c)
        back[n, 0, 0], back[n, 0, 1], back[n, 1, 0], back[n, 1, 1] = d * scale, -b * scale, -c * scale, a * scale
    return warps, back


def is_sound(correlations: Array, warps: Array, area: VisibleArea) -> Array:
    alike = (correlations > _MIN_CORRELATION) & (templates.distortion(warps) < _MAX_DISTORTION)
    return alike & area.contains(warps[:, :, 2])


class FlowTracker:
    def __init__(self, camera: Camera, area: VisibleArea, wanted: int) -> None:
        self.camera, self._area, self._detector = camera, area, CornerDetector(area, wanted)
        self._airframe = AirframeFinder(area)
        self.features = np.zeros(0, _FEATURE)
        self.templates = templates.blank(wanted)
        self.pyramid: Pyramid = ()

    @property
    def pixels(self) -> Array:
        return self.features["warp"][:, :, 2].copy()

    def track(self, pyramid: Pyramid, R_now_before: Array) -> None:
        """Move every feature into the new image, starting from where the IMU's rotation puts it."""
        if len(features := self.features):
            lens, R_imu_camera, pixels = self.camera.lens, self.camera.T_imu_camera[:3, :3], self.pixels
            warps, back = carry(features, lens, R_imu_camera.T @ R_now_before @ R_imu_camera, lens)
            turned = warps[:, :, 2].copy()
            guesses = turned + features["flow"]
            guesses[~self._area.contains(guesses)] = np.nan
            warps[:, :, 2] = patches.follow(self.pyramid, pyramid, pixels, back, guesses, patches.LEVELS - 1)
            correlations = templates.align(pyramid[0], self.templates, features["template"].copy(), warps)
            features["warp"], features["correlation"], features["flow"] = warps, correlations, warps[:, :, 2] - turned
            is_kept = is_sound(correlations, warps, self._area)
            self._airframe.add(pyramid[2], R_now_before, (warps[:, :, 2] - pixels).compress(is_kept, axis=0))
            self.features = features.compress(is_kept)
            self.features["bearing"] = lens.unproject(self.pixels)
        self.pyramid = pyramid

    def keep_oldest(self, count: int) -> None:
        self.features = self.features[:count]

    def replenish(self, first_id: int, wanted: int) -> int:
        """On a keyframe: start new tracks, and renew worn templates. Returns the number started."""
        pixels = self._detector.detect(self.pyramid, self.pixels, wanted)
        born = np.zeros(len(pixels), _FEATURE)
        born["id"], born["inverse_depth"] = first_id + np.arange(len(born)), np.nan
        born["template"] = np.flatnonzero(np.bincount(self.features["template"], minlength=len(self.templates)) == 0)[
            : len(born)
        ]
        if len(self.features):
            born["flow"] = self.features["flow"].mean(axis=0)
        born["warp"][:, :, 2], born["bearing"] = pixels, self.camera.lens.unproject(pixels)
        self.features = features = joined(self.features, born)
        worn = (features["correlation"] < _FRESH_CORRELATION) | (
            templates.distortion(features["warp"]) > _FRESH_DISTORTION
        )
        templates.cut(self.pyramid[0], self.pixels[worn], self.templates, features["template"][worn])
        features["warp"][worn, :, :2], features["keyframe_bearing"] = np.eye(2), features["bearing"]
        return len(born)

    def parallax(self) -> float:
        """The median angle by which features have moved since the keyframe, less the rotation that fits them best."""
        if len(self.features) < 3:
            return 0.0
        now, then = self.features["bearing"], self.features["keyframe_bearing"]
        _, U, Vt = cv2.SVDecomp(then.T @ now)
        squared = np.square(then @ (U @ Vt) - now) @ _ONES
        squared.partition(len(now) // 2)
        return math.sqrt(squared[len(now) // 2])

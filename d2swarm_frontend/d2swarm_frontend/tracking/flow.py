"""Follows features through the images of one camera."""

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


def local_shapes(source: Lens, bearings: Array, R_target_source: Array, target: Lens) -> tuple[Array, Array]:
    """Where far points at these bearings appear after a rotation, and the 2x2 matrices that carry offsets there."""
    around = _around(np.ascontiguousarray(bearings))
    return _shapes(source.project(around), target.project(around @ R_target_source.T))


@kernel
def _around(bearings: Array) -> Array:
    """Each bearing, and two that are about a pixel from it."""
    around = np.empty((3 * len(bearings), 3))
    for n in range(len(bearings)):
        sideways = tangents(bearings[n, 0], bearings[n, 1], bearings[n, 2])
        for i in range(3):
            around[3 * n, i] = bearings[n, i]
            around[3 * n + 1, i] = bearings[n, i] + _NEARBY_RAD * sideways[i]
            around[3 * n + 2, i] = bearings[n, i] + _NEARBY_RAD * sideways[3 + i]
    return around


@kernel
def _shapes(before: Array, after: Array) -> tuple[Array, Array]:
    centres, shapes = np.empty((len(before) // 3, 2)), np.empty((len(before) // 3, 2, 2))
    for n in range(len(centres)):
        at = 3 * n
        a, b = before[at + 1, 0] - before[at, 0], before[at + 2, 0] - before[at, 0]
        c, d = before[at + 1, 1] - before[at, 1], before[at + 2, 1] - before[at, 1]
        for i in range(2):
            u, v = after[at + 1, i] - after[at, i], after[at + 2, i] - after[at, i]
            centres[n, i] = after[at, i]
            shapes[n, i, 0], shapes[n, i, 1] = (u * d - v * c) / (a * d - b * c), (v * a - u * b) / (a * d - b * c)
    return centres, shapes


def inverted(shapes: Array) -> Array:
    return _inverted(np.ascontiguousarray(shapes))


@kernel
def _inverted(shapes: Array) -> Array:
    inverses = np.empty(shapes.shape)
    for n in range(len(shapes)):
        a, b, c, d = shapes[n, 0, 0], shapes[n, 0, 1], shapes[n, 1, 0], shapes[n, 1, 1]
        scale = 1 / (a * d - b * c)
        inverses[n, 0, 0], inverses[n, 0, 1] = d * scale, -b * scale
        inverses[n, 1, 0], inverses[n, 1, 1] = -c * scale, a * scale
    return inverses


def is_sound(correlations: Array, warps: Array, area: VisibleArea) -> Array:
    alike = (correlations > _MIN_CORRELATION) & (templates.distortion(warps) < _MAX_DISTORTION)
    return alike & area.contains(warps[:, :, 2])


class FlowTracker:
    def __init__(self, camera: Camera, area: VisibleArea, wanted: int) -> None:
        self.camera, self._area, self._detector = camera, area, CornerDetector(area, wanted)
        self._airframe = AirframeFinder(area)
        self.features = np.zeros(0, _FEATURE)
        self.templates = np.zeros((wanted, *templates.TEMPLATE_SHAPE), np.float32)
        self.pyramid: Pyramid = ()

    @property
    def pixels(self) -> Array:
        return self.features["warp"][:, :, 2].copy()

    def track(self, pyramid: Pyramid, R_now_before: Array) -> None:
        """Move every feature into the new image, starting from where the IMU's rotation puts it."""
        if len(features := self.features):
            lens, R_imu_camera, pixels = self.camera.lens, self.camera.T_imu_camera[:3, :3], self.pixels
            turned, shapes = local_shapes(lens, features["bearing"], R_imu_camera.T @ R_now_before @ R_imu_camera, lens)
            guesses = turned + features["flow"]
            rows = np.flatnonzero(self._area.contains(guesses) & np.isfinite(shapes).all(axis=(1, 2)))
            features, shapes = features.take(rows), shapes[rows]
            warps, top = shapes @ features["warp"], patches.LEVELS - 1
            warps[:, :, 2] = patches.follow(self.pyramid, pyramid, pixels[rows], inverted(shapes), guesses[rows], top)
            correlations = templates.align(pyramid[0], self.templates, features["template"].copy(), warps)
            features["warp"], features["correlation"], features["flow"] = (
                warps,
                correlations,
                warps[:, :, 2] - turned[rows],
            )
            is_kept = is_sound(correlations, warps, self._area)
            self._airframe.add(pyramid[2], R_now_before, (warps[:, :, 2] - pixels[rows])[is_kept])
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
        self.templates[features["template"][worn]] = templates.cut(self.pyramid[0], self.pixels[worn])
        features["warp"][worn, :, :2], features["keyframe_bearing"] = np.eye(2), features["bearing"]
        return len(born)

    def parallax(self) -> float:
        """The median angle by which features have moved since the keyframe, less the rotation that fits them best."""
        if len(self.features) < 3:
            return 0.0
        now, then = self.features["bearing"], self.features["keyframe_bearing"]
        U, _, Vt = np.linalg.svd(then.T @ now)
        squared = np.square(then @ (U @ Vt) - now).sum(axis=1)
        return float(np.sqrt(np.partition(squared, len(now) // 2)[len(now) // 2]))

"""Small pinhole views, which look alike whatever lens took them, and finding the pixels of one in another."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from d2swarm_core.arrays import Array, normalised
from d2swarm_core.rig import Camera
from d2swarm_frontend.tracking import patches, templates

_AREA_PX = 90_000
_WIDEST = np.radians(50)  # from the axis to the side
_KEYPOINTS, _MIN_MATCHES = 400, 12
_RELIEF_PX = 8.0  # how far the scene may be off a plane and still support its homography
_MIN_CORRELATION, _MAX_DISTORTION = 0.85, 2.0
_MARGIN_PX = templates.RADIUS + 1


@dataclass(frozen=True, eq=False)
class PinholeView:
    image: Array
    focal_px: float

    @property
    def _size(self) -> Array:
        return np.array(self.image.shape[::-1])

    def pixels(self, bearings: Array) -> Array:
        return self.focal_px * bearings[:, :2] / np.maximum(bearings[:, 2:], 1e-3) + (self._size - 1) / 2

    def bearings(self, pixels: Array) -> Array:
        return normalised(np.column_stack([pixels - (self._size - 1) / 2, np.full(len(pixels), self.focal_px)]))

    def contains(self, pixels: Array) -> Array:
        return ((pixels > _MARGIN_PX) & (pixels < self._size - 1 - _MARGIN_PX)).all(axis=1)

    @cached_property
    def keypoints(self) -> tuple[Array, Array | None]:
        orb = cv2.ORB.create(_KEYPOINTS, 1.25, 3, edgeThreshold=16, fastThreshold=10)
        found, descriptors = orb.detectAndCompute(self.image, None)
        return np.reshape(cv2.KeyPoint.convert(found), (-1, 2)), descriptors


class Pinhole:
    """Turns a camera's images into views."""

    def __init__(self, camera: Camera) -> None:
        shrink = min(np.sqrt(_AREA_PX / (camera.width * camera.height)), 1.0)
        width, height = round(shrink * camera.width), round(shrink * camera.height)
        self._focal_px = max(shrink * camera.lens.pixels_per_radian, width / 2 / np.tan(_WIDEST))
        grid = np.indices((height, width))[::-1].reshape(2, -1).T
        sources = camera.lens.project(PinholeView(np.empty((height, width)), self._focal_px).bearings(grid))
        self._sources = np.nan_to_num(sources, nan=-1).reshape(height, width, 2).astype(np.float32)
        self._blur_px = 0.45 * camera.lens.pixels_per_radian / self._focal_px

    def view(self, image: Array) -> PinholeView:
        smooth = cv2.GaussianBlur(image, (0, 0), self._blur_px)
        small = cv2.remap(smooth, self._sources, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        return PinholeView(small, float(self._focal_px))


def find_bearings(source: PinholeView, bearings: Array, target: PinholeView) -> tuple[Array, Array]:
    """The rows of the source's bearings that the target shows too, and their bearings there."""
    homography, pixels = _homography(source, target), source.pixels(bearings)
    rows = np.flatnonzero(source.contains(pixels))
    if homography is None or not len(rows):
        return rows[:0], bearings[:0]
    around = cv2.perspectiveTransform(pixels[rows, None] + np.array([[0, 0], [1, 0], [0, 1]]), homography)
    warps = np.concatenate([around[:, 1:] - around[:, :1], around[:, :1]], axis=1).transpose(0, 2, 1)
    usable = target.contains(around[:, 0]) & (templates.distortion(warps) < _MAX_DISTORTION)
    rows, warps = rows[usable], np.ascontiguousarray(warps[usable])
    before, after = patches.build_pyramid(source.image), patches.build_pyramid(target.image)
    guesses = warps[:, :, 2].copy()
    warps[:, :, 2] = patches.follow(before, after, pixels[rows], np.linalg.inv(warps[:, :, :2]), guesses, 2)
    cut, each = templates.blank(len(rows)), np.arange(len(rows))
    templates.cut(before[0], pixels[rows], cut, each)
    correlations = templates.align(after[0], cut, each, warps)
    found = (correlations > _MIN_CORRELATION) & target.contains(warps[:, :, 2])
    return rows[found], target.bearings(warps[found, :, 2])


def _homography(source: PinholeView, target: PinholeView) -> Array | None:
    """A first guess that needs no pose. From high up, the scene is close to a plane."""
    (source_pixels, ours), (target_pixels, theirs) = source.keypoints, target.keypoints
    if ours is None or theirs is None or min(len(ours), len(theirs)) < _MIN_MATCHES:
        return None
    distances, nearest = cv2.batchDistance(ours, theirs, cv2.CV_32S, normType=cv2.NORM_HAMMING, K=2)
    clear = distances[:, 0] < 0.85 * distances[:, 1]
    if np.count_nonzero(clear) < _MIN_MATCHES:
        return None
    homography, fits = cv2.findHomography(
        source_pixels[clear], target_pixels[nearest[clear, 0]], cv2.RANSAC, _RELIEF_PX
    )
    return homography if homography is not None and fits.sum() >= _MIN_MATCHES else None

"""Which pixels show the scene: not the rim of a fisheye, the user's mask or the drone's own airframe."""

import math

import cv2
import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel, kernel
from d2swarm_core.rig import Camera
from d2swarm_frontend.tracking.templates import RADIUS

_MAX_OFF_AXIS = np.radians(95)  # a fisheye's image circle ends about here, and its rim is a false edge
_TURN_BETWEEN_LOOKS, _SHIFT_PX = np.radians(4.0), 16.0
_MEMORY = 12  # looks
_EDGE_GRADIENT = 40.0  # of Sobel's filter: half of a full vote
_STEADY_EDGE = 0.55
_MOST_HIDDEN = 0.25  # of the image; more is no airframe
_EDGE_MARGIN = np.ones((3, 3), np.uint8)


class VisibleArea:
    """The pixels around which a whole patch shows the scene."""

    def __init__(self, camera: Camera) -> None:
        columns, rows = np.meshgrid(np.arange(0, camera.width, 4.0), np.arange(0, camera.height, 4.0))
        forward = camera.lens.unproject(np.column_stack([columns.ravel(), rows.ravel()]))[:, 2]
        seen = (forward > np.cos(_MAX_OFF_AXIS)).reshape(rows.shape).astype(np.uint8)
        seen = cv2.resize(seen, None, fx=4, fy=4, interpolation=cv2.INTER_NEAREST)[: camera.height, : camera.width]
        if camera.mask is not None:
            seen = seen & (camera.mask > 0)
        margin = np.ones((2 * RADIUS + 3,) * 2, np.uint8)
        self._lens_mask = cv2.erode(np.ascontiguousarray(seen), margin, borderType=cv2.BORDER_CONSTANT, borderValue=0)
        self.mask = self._lens_mask.copy()

    def hide(self, hidden: Array) -> None:
        """Hide these pixels of a smaller image, in place of those that were hidden before."""
        cv2.resize((~hidden).view(np.uint8), self.mask.shape[::-1], dst=self.mask, interpolation=cv2.INTER_NEAREST)
        self.mask &= self._lens_mask

    def contains(self, pixels: Array) -> Array:
        return _contains(self.mask, np.ascontiguousarray(pixels))


class AirframeFinder:
    """Finds the edges that stay where they are in the image while the camera turns, such as a propeller guard's."""

    def __init__(self, area: VisibleArea) -> None:
        self._area, self._R_now_look, self._steady = area, np.eye(3), b""
        self._shift = np.zeros(2)
        self._directions: Array | None = None

    def add(self, small_image: Array, R_now_before: Array, displacements: Array) -> None:
        """The features' displacements must show the turn too: a gyro's bias alone would hide a scene at rest."""
        self._R_now_look = R_now_before @ self._R_now_look
        if len(displacements):
            self._shift += np.sort(displacements, axis=0)[len(displacements) // 2]
        if self._R_now_look.trace() > 1 + 2 * math.cos(_TURN_BETWEEN_LOOKS) or math.hypot(*self._shift) < _SHIFT_PX:
            return
        self._R_now_look, self._shift = np.eye(3), np.zeros(2)
        if self._directions is None:
            self._directions = np.zeros((2, small_image.size), np.float32)
        x, y = cv2.spatialGradient(small_image)
        is_steady = np.empty(small_image.shape, np.uint8)
        count = _vote(x.ravel(), y.ravel(), self._directions[0], self._directions[1], is_steady.ravel())
        is_steady *= count < _MOST_HIDDEN * is_steady.size
        if (steady := is_steady.tobytes()) != self._steady:
            self._steady = steady
            self._area.hide(cv2.dilate(is_steady, _EDGE_MARGIN) > 0)


@in_place_kernel
def _vote(along_x: Array, along_y: Array, cosines: Array, sines: Array, is_steady: Array) -> int:
    """Add each pixel's gradient to its mean direction, and mark and count the pixels where that is steady.

    The angle is doubled, so that it is the same whether the scene behind an edge is lighter or darker.
    """
    share, count = np.float32(1 / _MEMORY), 0
    for n in range(len(is_steady)):
        x, y = np.float32(along_x[n]), np.float32(along_y[n])
        scale = share / (x * x + y * y + np.float32(_EDGE_GRADIENT**2))
        cosines[n] += (x * x - y * y) * scale - share * cosines[n]
        sines[n] += (x + x) * y * scale - share * sines[n]
        is_steady[n] = cosines[n] * cosines[n] + sines[n] * sines[n] > np.float32(_STEADY_EDGE**2)
        count += is_steady[n]
    return count


def warm_up() -> None:
    gradient, direction = np.zeros(1, np.int16), np.zeros(1, np.float32)
    _vote(gradient, gradient, direction, direction, np.zeros(1, np.uint8))


@kernel
def _contains(mask: Array, pixels: Array) -> Array:
    inside = np.empty(len(pixels), np.bool_)
    for n in range(len(pixels)):
        x, y = pixels[n, 0] + 0.5, pixels[n, 1] + 0.5
        inside[n] = 0 <= x < mask.shape[1] and 0 <= y < mask.shape[0] and mask[int(y), int(x)] > 0
    return inside

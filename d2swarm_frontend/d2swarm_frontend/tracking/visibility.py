"""Which pixels show the scene: not the rim of a fisheye, the user's mask or the drone's own airframe."""

import math

import cv2
import numpy as np

from d2swarm_core.arrays import Array, kernel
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
        self._area, self._R_now_look, self._is_hiding = area, np.eye(3), False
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
            self._directions = np.zeros((2, *small_image.shape), np.float32)
        # The doubled angle of the gradient is the same whether the scene behind an edge is lighter or darker.
        x, y = (cv2.Sobel(small_image, cv2.CV_32F, along, 1 - along) for along in (1, 0))
        xx, yy = x * x, y * y
        scale = (1 / _MEMORY) / (xx + yy + _EDGE_GRADIENT**2)
        self._directions *= 1 - 1 / _MEMORY
        self._directions[0] += (xx - yy) * scale
        self._directions[1] += 2 * x * y * scale
        is_steady = cv2.magnitude(*self._directions) > _STEADY_EDGE
        is_steady &= np.count_nonzero(is_steady) < _MOST_HIDDEN * is_steady.size
        if self._is_hiding or is_steady.any():
            self._is_hiding = bool(is_steady.any())
            self._area.hide(cv2.dilate(is_steady.view(np.uint8), _EDGE_MARGIN) > 0)


@kernel
def _contains(mask: Array, pixels: Array) -> Array:
    inside = np.zeros(len(pixels), np.bool_)
    for n in range(len(pixels)):
        x, y = pixels[n, 0], pixels[n, 1]
        inside[n] = 0 <= x < mask.shape[1] and 0 <= y < mask.shape[0] and mask[int(y), int(x)] > 0
    return inside

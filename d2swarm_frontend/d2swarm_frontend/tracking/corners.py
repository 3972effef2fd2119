"""Where new tracks begin: Shi-Tomasi corners, spread over what the camera can see."""

import cv2
import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_core.rig import Camera
from d2swarm_frontend.tracking.patches import Pyramid
from d2swarm_frontend.tracking.templates import RADIUS

_MAX_OFF_AXIS = np.radians(95)  # a fisheye's image circle ends about here, and its rim is a false edge
_MIN_STRENGTH = 6e-5  # of OpenCV's eigenvalue: well above sensor noise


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
        self.mask = cv2.erode(np.ascontiguousarray(seen), margin, borderType=cv2.BORDER_CONSTANT, borderValue=0)

    def contains(self, pixels: Array) -> Array:
        return _contains(self.mask, np.ascontiguousarray(pixels))


class CornerDetector:
    """It works at half size, where a corner has about the extent of a template, for a quarter of the cost."""

    def __init__(self, area: VisibleArea, wanted: int) -> None:
        self._mask, self._wanted = np.ascontiguousarray(area.mask[::2, ::2]), wanted
        self._spacing = max(3, round(0.6 * np.sqrt(np.count_nonzero(self._mask) / wanted)))
        self._strength = np.empty(self._mask.shape, np.float32)  # reused: page faults cost as much as the filter

    def detect(self, pyramid: Pyramid, taken: Array) -> Array:
        """Pixels for as many new tracks as are missing, away from those taken."""
        cv2.cornerMinEigenVal(pyramid[1], 3, dst=self._strength)
        peaks = _cell_peaks(self._strength, self._mask, max(2, self._spacing // 2))
        peaks = peaks[np.argsort(-peaks[:, 2], kind="stable")]
        return 2 * _spread(peaks, taken / 2, self._spacing, self._wanted - len(taken))


@kernel
def _contains(mask: Array, pixels: Array) -> Array:
    inside = np.zeros(len(pixels), np.bool_)
    for n in range(len(pixels)):
        x, y = pixels[n, 0], pixels[n, 1]
        inside[n] = 0 <= x < mask.shape[1] and 0 <= y < mask.shape[0] and mask[int(y), int(x)] > 0
    return inside


@kernel
def _cell_peaks(strength: Array, mask: Array, cell: int) -> Array:
    """Rows of x, y and strength: the strongest visible pixel of each grid cell that has a corner."""
    height, width = strength.shape
    peaks, count = np.empty(((height // cell + 1) * (width // cell + 1), 3)), 0
    for top in range(0, height, cell):
        for left in range(0, width, cell):
            best, best_x, best_y = _MIN_STRENGTH, -1, -1
            for y in range(top, min(top + cell, height)):
                for x in range(left, min(left + cell, width)):
                    if strength[y, x] > best and mask[y, x]:
                        best, best_x, best_y = strength[y, x], x, y
            if best_x >= 0:
                peaks[count, 0], peaks[count, 1], peaks[count, 2] = best_x, best_y, best
                count += 1
    return peaks[:count]


@kernel
def _is_clear(x: float, y: float, others: Array, spacing: int) -> bool:
    near = 0
    for n in range(len(others)):
        near += (others[n, 0] - x) ** 2 + (others[n, 1] - y) ** 2 < spacing * spacing
    return near == 0


@kernel
def _spread(peaks: Array, taken: Array, spacing: int, wanted: int) -> Array:
    chosen, count = np.empty((max(wanted, 0), 2)), 0
    for n in range(len(peaks)):
        x, y = peaks[n, 0], peaks[n, 1]
        if count < wanted and _is_clear(x, y, taken, spacing) and _is_clear(x, y, chosen[:count], spacing):
            chosen[count, 0], chosen[count, 1] = x, y
            count += 1
    return chosen[:count]

"""Where new tracks begin: Shi-Tomasi corners, spread over what the camera can see."""

import cv2
import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_frontend.tracking.patches import Pyramid
from d2swarm_frontend.tracking.visibility import VisibleArea

_MIN_STRENGTH_BITS = int(np.float32(6e-5).view(np.int32))  # of OpenCV's eigenvalue: well above sensor noise
_PLAIN_SHARE = 0.6  # of the wanted features
_MIN_ISOTROPY = 0.1  # the determinant of a patch's structure tensor over that of a perfect corner; 0 on an edge


class CornerDetector:
    """It works at half size, where a corner has about the extent of a template, for a quarter of the cost."""

    def __init__(self, area: VisibleArea, wanted: int) -> None:
        self._area, halved = area, area.mask[::2, ::2]
        self._spacing = max(3, round(0.6 * np.sqrt(np.count_nonzero(halved) / wanted)))
        self._strength = np.empty(halved.shape, np.float32)  # reused: page faults cost as much as the filter

    def detect(self, pyramid: Pyramid, taken: Array, wanted: int) -> Array:
        """Pixels for as many new tracks as are missing, away from those taken; closer where the scene is plain."""
        cv2.cornerMinEigenVal(pyramid[1], 3, dst=self._strength)
        peaks = _cell_peaks(self._strength.view(np.int32), self._area.mask, max(2, self._spacing // 2))
        peaks = peaks.take(np.argsort(-peaks[:, 2]), axis=0)
        pixels = _spread(pyramid[1], peaks, taken / 2, self._spacing, wanted)
        if len(pixels) < _PLAIN_SHARE * wanted:
            pixels = _spread(pyramid[1], peaks, pixels, self._spacing // 2, int(_PLAIN_SHARE * wanted))
        return 2 * pixels[len(taken) :]


@kernel
def _cell_peaks(bits: Array, mask: Array, cell: int) -> Array:
    """Rows of x, y and rank: the strongest visible pixel of each grid cell that has a corner.

    `bits` are those of the strengths. They are in the same order as positive floats, and their maximum vectorises.
    """
    height, width = bits.shape
    peaks, count = np.empty(((height // cell + 1) * (width // cell + 1), 3)), 0
    tops = np.empty(width, np.int32)
    for top in range(0, height, cell):
        bottom = min(top + cell, height)
        for x in range(width):
            tops[x] = 0
        for y in range(top, bottom):
            row = bits[y]
            for x in range(width):
                tops[x] = max(tops[x], row[x])
        for left in range(0, width, cell):
            right, best, best_x, best_y = min(left + cell, width), _MIN_STRENGTH_BITS, -1, -1
            while True:  # the column with the highest top first. Unless that is masked, no other can beat it
                x = left
                for other in range(left, right):
                    x = other if tops[other] > tops[x] else x
                if tops[x] <= best:
                    break
                tops[x] = 0
                for y in range(top, bottom):
                    if bits[y, x] > best and mask[2 * y, 2 * x]:
                        best, best_x, best_y = bits[y, x], x, y
            if best_x >= 0:
                peaks[count, 0], peaks[count, 1], peaks[count, 2] = best_x, best_y, best
                count += 1
    return peaks[:count]


@kernel
def _spread(image: Array, peaks: Array, taken: Array, spacing: int, wanted: int) -> Array:
    """The taken pixels, then the best peaks that keep their distance and are no edges, along which a track slides."""
    chosen, count = np.empty((max(wanted, len(taken)), 2)), len(taken)
    for n in range(count):
        chosen[n, 0], chosen[n, 1] = taken[n, 0], taken[n, 1]
    for n in range(len(peaks)):
        if count >= wanted:
            break
        x, y, near = peaks[n, 0], peaks[n, 1], 0
        for k in range(count):
            near += (chosen[k, 0] - x) ** 2 + (chosen[k, 1] - y) ** 2 < spacing * spacing
        if near:
            continue
        xx = xy = yy = 0.0
        for row in range(max(int(y) - 3, 1), min(int(y) + 4, image.shape[0] - 1)):
            for column in range(max(int(x) - 3, 1), min(int(x) + 4, image.shape[1] - 1)):
                dx = np.float64(image[row, column + 1]) - np.float64(image[row, column - 1])
                dy = np.float64(image[row + 1, column]) - np.float64(image[row - 1, column])
                xx, xy, yy = xx + dx * dx, xy + dx * dy, yy + dy * dy
        if 4 * (xx * yy - xy * xy) > _MIN_ISOTROPY * (xx + yy) ** 2:
            chosen[count, 0], chosen[count, 1] = x, y
            count += 1
    return chosen[:count]

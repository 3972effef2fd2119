"""Keypoints at extrema of the Hessian's determinant over position and scale: blobs and saddles."""

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel
from d2swarm_frontend.places.pyramid import STEP, Pyramid

_MIN_RESPONSE = 0.4  # (grey levels / pixel²)², on coarse levels; fine ones have more sensor noise
_MAX_ELONGATION = 12.0  # trace² / determinant of a blob; an edge has more
_CELLS = 24  # a view is divided into about this many, which share the features


def find_blobs(pyramid: Pyramid) -> tuple[Array, Array, Array]:
    """Pixels, fractional pyramid levels and contrasts."""
    found, width = np.empty((pyramid.planes[0].size // 16, 4)), pyramid.planes.shape[2]
    scratch = np.zeros((3, width), np.float32), np.zeros(width, np.bool_)
    found = found[: _find_extrema(pyramid.planes, pyramid.sizes, *scratch, found)]
    return found[:, :2], found[:, 2], found[:, 3]


def spread(pixels: Array, strengths: Array, count: int) -> Array:
    """Indices of `count` strong keypoints. Each counts for less the more there are in its part of the image."""
    if len(pixels) <= count:
        return np.arange(len(pixels))
    x, y = pixels.T
    cell_size = max(np.sqrt(np.ptp(x) * np.ptp(y) / _CELLS), 1.0)
    cells = (x / cell_size).astype(int) * (1 << 16) + (y / cell_size).astype(int)
    order = np.argsort(cells + 1 / (2 + strengths))
    rank = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    return order[np.argsort((rank + 2) / strengths[order])[:count]]


@in_place_kernel
def _respond(plane: Array, y: int, width: int, responses: Array) -> None:
    """The size of the determinant along one row."""
    above, row, below = plane[y - 1], plane[y], plane[y + 1]
    for x in range(width - 2):
        twice = row[x + 1] + row[x + 1]
        xy = np.float32(0.25) * (below[x + 2] - below[x] - above[x + 2] + above[x])
        responses[x + 1] = abs((row[x] + row[x + 2] - twice) * (above[x + 1] + below[x + 1] - twice) - xy * xy)


@in_place_kernel
def _curvatures(plane: Array, x: int, y: int) -> tuple[float, float, float]:
    xx = plane[y, x - 1] + plane[y, x + 1] - 2.0 * plane[y, x]
    yy = plane[y - 1, x] + plane[y + 1, x] - 2.0 * plane[y, x]
    return xx, yy, 0.25 * (plane[y + 1, x + 1] - plane[y + 1, x - 1] - plane[y - 1, x + 1] + plane[y - 1, x - 1])


@in_place_kernel
def _response_near(plane: Array, height: int, width: int, x: float, y: float) -> float:
    """The largest response of the four pixels around a point."""
    left, top = min(max(int(x), 1), width - 3), min(max(int(y), 1), height - 3)
    largest = 0.0
    for corner in range(4):
        xx, yy, xy = _curvatures(plane, left + corner % 2, top + corner // 2)
        largest = max(largest, abs(xx * yy - xy * xy))
    return largest


@in_place_kernel
def _find_extrema(planes: Array, sizes: Array, rows: Array, peaks: Array, found: Array) -> int:
    """Fills rows of x, y, level and contrast, and counts them. Three `rows` of responses stay in the cache."""
    count = 0
    for level in range(len(planes) - 1):
        plane, height, width = planes[level], sizes[level, 0], sizes[level, 1]
        least = np.float32(_MIN_RESPONSE * max(4 / STEP**level, 1))
        for y in range(height - 2):
            above, row, below = rows[(y + 2) % 3], rows[y % 3], rows[(y + 1) % 3]
            _respond(plane, y + 1, width, below)
            if y < 3:
                continue
            for x in range(width - 2):
                sides = max(max(above[x], above[x + 2]), max(below[x], below[x + 2]))
                cross = max(max(row[x], row[x + 2]), max(above[x + 1], below[x + 1]))
                peaks[x + 1] = row[x + 1] > max(max(sides, cross), least)
            for x in range(3, width - 3):
                if not peaks[x] or count == len(found):
                    continue
                xx, yy, xy = _curvatures(plane, x, y)
                if xx * xx + yy * yy + 2 * xy * xy > _MAX_ELONGATION * row[x]:
                    continue

                # The top of the quadric through the nine responses.
                gx, gy = 0.5 * (row[x + 1] - row[x - 1]), 0.5 * (below[x] - above[x])
                xx, yy = row[x - 1] + row[x + 1] - 2.0 * row[x], above[x] + below[x] - 2.0 * row[x]
                xy = 0.25 * (below[x + 1] - below[x - 1] - above[x + 1] + above[x - 1])
                dx, dy = (xy * gy - yy * gx) / (xx * yy - xy * xy), (xy * gx - xx * gy) / (xx * yy - xy * xy)
                if not (abs(dx) < 1 and abs(dy) < 1):
                    continue
                u, v, top = x + dx + 0.5, y + dy + 0.5, row[x] + 0.5 * (gx * dx + gy * dy)

                size, finer, offset = sizes[level + 1], 0.0, 0.0
                coarser = _response_near(planes[level + 1], size[0], size[1], u / STEP - 0.5, v / STEP - 0.5)
                if level > 0:
                    size = sizes[level - 1]
                    finer = _response_near(planes[level - 1], size[0], size[1], u * STEP - 0.5, v * STEP - 0.5)
                if max(finer, coarser) >= row[x]:
                    continue
                if level > 0:
                    offset = 0.5 * (coarser - finer) / (2 * row[x] - finer - coarser)
                found[count, 0], found[count, 1] = u * STEP**level - 0.5, v * STEP**level - 0.5
                found[count, 2], found[count, 3] = level + offset, np.sqrt(top)
                count += 1
    return count

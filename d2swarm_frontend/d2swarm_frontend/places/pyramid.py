"""A Gaussian pyramid in steps of √2, and patches sampled from it."""

import itertools
import math

import cv2
import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel

LEVELS = 8
STEP = math.sqrt(2)
_FIRST_BLUR, _NEXT_BLUR = 1.15, 0.9  # each level ends up blurred by about 1.35 of its own pixels


class Pyramid:
    """Every level lies in the top left corner of one plane of `planes`, which is reused from image to image."""

    def __init__(self, width: int, height: int) -> None:
        self.planes = np.zeros((LEVELS, height, width), np.float32)
        sizes = [(height, width)]
        for _ in range(1, LEVELS):
            sizes.append((round(sizes[-1][0] / STEP), round(sizes[-1][1] / STEP)))
        self.sizes = np.array(sizes)

    def fill(self, image: Array, levels: int = LEVELS) -> None:
        planes = [plane[:height, :width] for plane, (height, width) in zip(self.planes, self.sizes, strict=True)]
        planes[0][:] = image
        cv2.GaussianBlur(planes[0], (7, 7), _FIRST_BLUR, dst=planes[0], borderType=cv2.BORDER_REPLICATE)
        for finer, plane in itertools.pairwise(planes[:levels]):
            cv2.resize(finer, None, dst=plane, fx=1 / STEP, fy=1 / STEP)
            cv2.GaussianBlur(plane, (5, 5), _NEXT_BLUR, dst=plane, borderType=cv2.BORDER_REPLICATE)

    def patches(self, levels: Array, centres: Array, axes: Array, size: int) -> Array:
        """Square patches (n, size, size). The columns of `axes` are one step right and one down, in image pixels."""
        patches, centres = np.empty((len(levels), size, size), np.float32), np.ascontiguousarray(centres)
        _sample_patches(self.planes, self.sizes, levels, centres, np.ascontiguousarray(axes), patches)
        return patches


@in_place_kernel
def sample_row(plane: Array, height: int, width: int, x: float, y: float, dx: float, dy: float, row: Array) -> None:
    """Bilinear samples along a line. The border is repeated outside the plane, and wherever x or y is NaN."""
    for i in range(len(row)):
        u, v = x + i * dx, y + i * dy
        u = min(u, width - 1.001) if u > 0 else 0.0
        v = min(v, height - 1.001) if v > 0 else 0.0
        left, top = np.uint32(u), np.uint32(v)
        right, bottom = np.uint32(left + 1), np.uint32(top + 1)
        across, down = np.float32(u - left), np.float32(v - top)
        above = plane[top, left] + across * (plane[top, right] - plane[top, left])
        below = plane[bottom, left] + across * (plane[bottom, right] - plane[bottom, left])
        row[i] = above + down * (below - above)


@in_place_kernel
def _sample_patches(planes: Array, sizes: Array, levels: Array, centres: Array, axes: Array, patches: Array) -> None:
    size = patches.shape[1]
    half = (size - 1) / 2
    for n in range(len(levels)):
        level = levels[n]
        plane, shrink = planes[level], 1 / STEP**level
        dx, dy = axes[n, 0, 0] * shrink, axes[n, 1, 0] * shrink
        for j in range(size):
            x = (centres[n, 0] + 0.5 + (j - half) * axes[n, 0, 1]) * shrink - 0.5 - half * dx
            y = (centres[n, 1] + 0.5 + (j - half) * axes[n, 1, 1]) * shrink - 0.5 - half * dy
            sample_row(plane, sizes[level, 0], sizes[level, 1], x, y, dx, dy, patches[n, j])

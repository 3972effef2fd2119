"""Kernels that find an image patch in another image, whatever the change of exposure.

A *warp* is a 2x3 matrix that maps an offset from a patch's centre to a pixel; its last column is the centre.
A *pyramid* is a tuple of 8-bit images, each half the size of the one before.
"""

import math
from typing import Any

import cv2
import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel, kernel

Pyramid = tuple[Array, ...]
Grid = tuple[Array, Array]  # x and y offsets from a patch's centre, and room for `sample` to work in
LEVELS = 4
COARSE_SIDE = 9
COARSE_AREA = COARSE_SIDE**2
_SURE_CORRELATION = 0.9
FLAT_VARIANCE = 1e-3
_UPRIGHT = np.eye(2)


def build_pyramid(image: Array) -> Pyramid:
    levels = [np.require(image, requirements=["C", "W"])]  # numba compiles anew for read-only arrays
    while len(levels) < LEVELS:
        levels.append(cv2.pyrDown(levels[-1]))
    return tuple(levels)


@kernel
def square(side: Any) -> Grid:
    """Give the side as np.int64: numba would compile this anew for each literal."""
    offsets = np.empty((2, side * side), np.float32)
    for n in range(side * side):
        offsets[0, n], offsets[1, n] = n % side - side // 2, n // side - side // 2
    return offsets, np.empty(side * side, np.uint32)


@in_place_kernel
def sample(image: Array, warp: Array, grid: Grid, patch: Array) -> None:
    """Fill the flat `patch` with bilinear samples at the grid's offsets. The image's border is repeated.

    Fetching pixels has a loop of its own so that the other two vectorise, which makes it three times as quick.
    """
    (offsets, cells), (height, width) = grid, image.shape
    pixels, stride, one = image.flat, np.uint64(width), np.uint64(1)
    right, bottom, zero = np.float32(width - 1.01), np.float32(height - 1.01), np.float32(0)
    xx, xy, x0 = np.float32(warp[0, 0]), np.float32(warp[0, 1]), np.float32(warp[0, 2])
    yx, yy, y0 = np.float32(warp[1, 0]), np.float32(warp[1, 1]), np.float32(warp[1, 2])
    for n in range(len(patch)):
        x = min(right, max(zero, xx * offsets[0, n] + xy * offsets[1, n] + x0))
        y = min(bottom, max(zero, yx * offsets[0, n] + yy * offsets[1, n] + y0))
        cells[n] = np.int32(y) * np.int32(width) + np.int32(x)
    for n in range(len(patch)):
        at = np.uint64(min(cells[n], image.size - width - 2))  # unsigned, to spare numba's check for negative ones
        upper_pair = np.uint32(pixels[at]) | np.uint32(pixels[at + one]) << 8
        cells[n] = upper_pair | np.uint32(pixels[at + stride]) << 16 | np.uint32(pixels[at + stride + one]) << 24
    for n in range(len(patch)):
        x = min(right, max(zero, xx * offsets[0, n] + xy * offsets[1, n] + x0))
        y = min(bottom, max(zero, yx * offsets[0, n] + yy * offsets[1, n] + y0))
        across, down = x - np.float32(np.int32(x)), y - np.float32(np.int32(y))
        a, b = np.float32(np.int32(cells[n] & 255)), np.float32(np.int32(cells[n] >> 8 & 255))
        c, d = np.float32(np.int32(cells[n] >> 16 & 255)), np.float32(np.int32(cells[n] >> 24))
        upper = a + across * (b - a)
        patch[n] = upper + down * (c + across * (d - c) - upper)


@in_place_kernel
def dot(a: Array, b: Array) -> float:
    total = np.float32(0)
    for n in range(len(a)):
        total += a[n] * b[n]
    return float(total)


@in_place_kernel
def normalise(patch: Array) -> float:
    """Give the patch zero mean and unit length, and return the factor that scaled it."""
    total = np.float32(0)
    for n in range(len(patch)):
        total += patch[n]
    mean = np.float32(total / len(patch))
    for n in range(len(patch)):
        patch[n] -= mean
    scale = np.float32(1 / math.sqrt(dot(patch, patch) + FLAT_VARIANCE))
    for n in range(len(patch)):
        patch[n] *= scale
    return float(scale)


@in_place_kernel
def split_gradients(bordered: Array, side: Any, values: Array, along_x: Array, along_y: Array) -> None:
    """From a patch with a border of one pixel: its normalised inner values, and their gradients."""
    wide = side + 2
    for row in range(side):
        for column in range(side):
            inner, at = np.uint64(row * side + column), (row + 1) * wide + column + 1
            values[inner] = bordered[np.uint64(at)]
            along_x[inner] = bordered[np.uint64(at + 1)] - bordered[np.uint64(at - 1)]
            along_y[inner] = bordered[np.uint64(at + wide)] - bordered[np.uint64(at - wide)]
    scale = np.float32(0.5 * normalise(values))
    for n in range(side * side):
        along_x[n] *= scale
        along_y[n] *= scale


@in_place_kernel
def ignore_exposure(direction: Array, values: Array) -> None:
    """Remove from a direction of change what a change of brightness or contrast would explain."""
    total = np.float32(0)
    for n in range(len(values)):
        total += direction[n]
    mean, gain = np.float32(total / len(values)), np.float32(dot(direction, values))
    for n in range(len(values)):
        direction[n] -= mean + gain * values[n]


@in_place_kernel
def _place(warp: Array, shape: Array, x: float, y: float, level: int) -> None:
    for i in range(2):
        for j in range(2):
            warp[i, j] = shape[i, j]
    warp[0, 2], warp[1, 2] = x / (1 << level), y / (1 << level)


@kernel
def follow(source: Pyramid, target: Pyramid, pixels: Array, shapes: Array, guesses: Array, top: int) -> Array:
    """Lucas-Kanade down to pyramid level 1: where each source pixel is in the target, to about a pixel.

    `shapes` (n, 2, 2) map an offset in the target to the same offset in the source. Most guesses are near, so level 1
    is tried first, and the levels from `top` down only where that fails. A guess of NaN is left as it is.
    """
    found, warp, upright = guesses.copy(), np.empty((2, 3)), _UPRIGHT.copy()
    bordered, scratch = np.empty((COARSE_SIDE + 2) ** 2, np.float32), np.empty((4, COARSE_AREA), np.float32)
    values, along_x, along_y, patch = scratch[0], scratch[1], scratch[2], scratch[3]
    grid, wide_grid = square(np.int64(COARSE_SIDE)), square(np.int64(COARSE_SIDE + 2))
    for n in range(len(pixels)):
        if math.isnan(guesses[n, 0]):
            continue
        for attempt in range(top + 1 if top > 1 else 1):
            is_shortcut = (attempt == 0) & (top > 1)
            level = top + 1 - attempt if attempt else 1
            after = target[level]
            _place(warp, shapes[n], pixels[n, 0], pixels[n, 1], level)
            sample(source[level], warp, wide_grid, bordered)
            split_gradients(bordered, np.int64(COARSE_SIDE), values, along_x, along_y)
            ignore_exposure(along_x, values)
            ignore_exposure(along_y, values)
            xx, xy, yy = dot(along_x, along_x) + 0.01, dot(along_x, along_y), dot(along_y, along_y) + 0.01
            _place(warp, upright, found[n, 0], found[n, 1], level)
            has_converged = False
            for _ in range(3 if is_shortcut else 8):
                sample(after, warp, grid, patch)
                normalise(patch)
                ex, ey, scale = dot(along_x, patch), dot(along_y, patch), 1 / (xx * yy - xy * xy)
                dx, dy = scale * (yy * ex - xy * ey), scale * (xx * ey - xy * ex)
                warp[0, 2] -= dx
                warp[1, 2] -= dy
                has_converged = dx * dx + dy * dy < 0.2**2
                if has_converged:
                    break
            correlation = dot(values, patch)
            # A level that went astray must not mislead the finer ones.
            if correlation > (_SURE_CORRELATION if is_shortcut else 0.5) and (has_converged or not is_shortcut):
                found[n, 0], found[n, 1] = warp[0, 2] * (1 << level), warp[1, 2] * (1 << level)
                if is_shortcut:
                    break
    return found


@in_place_kernel
def _correlation_near(image: Array, x: int, y: int, values: Array) -> float:
    """Of normalised values with the whole pixels around one. The image's border is repeated."""
    (height, width), half = image.shape, COARSE_SIDE // 2
    is_inside = half <= x < width - half
    total, squares, product = np.int64(0), np.int64(0), np.float32(0)
    for row in range(COARSE_SIDE):
        line = image[np.uint64(min(max(y + row - half, 0), height - 1))]
        for column in range(COARSE_SIDE):
            at = x + column - half
            grey = np.int64(line[np.uint64(at if is_inside else min(max(at, 0), width - 1))])
            total, squares = total + grey, squares + grey * grey
            product += np.float32(grey) * values[np.uint64(row * COARSE_SIDE + column)]
    return float(product / math.sqrt(squares - total * total / COARSE_AREA + FLAT_VARIANCE))


@kernel
def search_curves(source: Array, target: Array, level: int, pixels: Array, shapes: Array, curves: Array) -> Array:
    """The best match of each source pixel along a polyline (n, knots, 2) in the target; NaN where none is alike.

    The images are one pyramid level; all coordinates are those of level 0.
    """
    found, warp, size = np.empty((len(pixels), 2)), np.empty((2, 3)), 1 << level
    values, grid = np.empty(COARSE_AREA, np.float32), square(np.int64(COARSE_SIDE))
    for n in range(len(pixels)):
        _place(warp, shapes[n], pixels[n, 0], pixels[n, 1], level)
        sample(source, warp, grid, values)
        normalise(values)
        best, last = 0.5, (-1, -1)
        found[n, 0] = found[n, 1] = np.nan
        for knot in range(curves.shape[1] - 1):
            x, y = curves[n, knot, 0], curves[n, knot, 1]
            dx, dy = curves[n, knot + 1, 0] - x, curves[n, knot + 1, 1] - y
            length = math.sqrt(dx * dx + dy * dy) / size
            if not length < target.shape[1]:
                continue
            steps = int(length) + 1
            for step in range(steps):
                u, v = (x + dx * step / steps) / size + 0.5, (y + dy * step / steps) / size + 0.5
                if 0 <= u < target.shape[1] and 0 <= v < target.shape[0] and (int(u), int(v)) != last:
                    last = int(u), int(v)
                    correlation = _correlation_near(target, last[0], last[1], values)
                    if correlation > best:
                        best, found[n, 0], found[n, 1] = correlation, last[0] * size, last[1] * size
    return found

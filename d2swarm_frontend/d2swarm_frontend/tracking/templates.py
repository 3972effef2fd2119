"""Each track keeps the patch that it was born with, and is aligned to it by an affine warp on every frame.

Frame-to-frame flow drifts by a little on each frame. Alignment to a kept patch does not.
"""

import math
from typing import Any

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel, kernel
from d2swarm_frontend.tracking.patches import (
    FLAT_VARIANCE,
    dot,
    ignore_exposure,
    sample,
    split_gradients,
    square,
)

SIDE = 15
RADIUS = SIDE // 2
_AREA = SIDE**2
_SHAPE_STIFFNESS, _SHIFT_STIFFNESS = 0.3, 1e-4  # a small patch shows the four shape parameters poorly


def blank(count: int) -> Array:
    """A template is its normalised values, then for each of the six warp parameters a filter that corrects it."""
    return np.zeros((count, 7, _AREA), np.float32)


@kernel
def cut(image: Array, pixels: Array, templates: Array, rows: Array) -> None:
    """Fill `templates[row]` with the template around each pixel."""
    bordered, warp, grid = np.empty((SIDE + 2) ** 2, np.float32), np.zeros((2, 3)), square(np.int64(SIDE + 2))
    offsets, hessian = square(np.int64(SIDE))[0], np.zeros((7, 7), np.float32)
    warp[0, 0] = warp[1, 1] = 1.0
    for n in range(len(pixels)):
        template = templates[rows[n]]
        warp[0, 2], warp[1, 2] = pixels[n, 0], pixels[n, 1]
        sample(image, warp, grid, bordered)
        split_gradients(bordered, np.int64(SIDE), template[0], template[3], template[6])
        for shift in (3, 6):  # the rows of a shift's two shape parameters come before its own
            for axis in range(2):
                direction, gradient, offset = template[shift - 2 + axis], template[shift], offsets[axis]
                for k in range(len(direction)):
                    direction[k] = offset[k] * gradient[k]
        for i in range(1, 7):
            ignore_exposure(template[i], template[0])
            for j in range(1, i + 1):
                hessian[i, j] = hessian[j, i] = dot(template[i], template[j])
            hessian[i, i] += _SHAPE_STIFFNESS if i % 3 else _SHIFT_STIFFNESS
        _solve_rows(hessian, template)


@in_place_kernel
def _solve_rows(hessian: Array, template: Array) -> None:
    """Multiply rows 1 to 6 by the inverse of their Hessian, which is used up: Gauss-Jordan elimination."""
    for pivot in range(1, 7):
        for row in range(1, 7):
            if row != pivot:
                factor = hessian[row, pivot] / hessian[pivot, pivot]
                _subtract(hessian[row], factor, hessian[pivot])
                _subtract(template[row], factor, template[pivot])
    for row in range(1, 7):
        scale = np.float32(1) / hessian[row, row]
        for k in range(template.shape[1]):
            template[row, k] *= scale


@in_place_kernel
def _subtract(values: Array, factor: float, others: Array) -> None:
    for k in range(len(values)):
        values[k] -= factor * others[k]


@in_place_kernel
def _responses(template: Array, patch: Array) -> tuple[Any, ...]:
    """Each row of the template times the normalised patch, in one pass. The rows have no mean to match."""
    total = squares = r0 = r1 = r2 = r3 = r4 = r5 = r6 = np.float32(0)
    offset = patch[_AREA // 2]
    for k in range(len(patch)):
        value = patch[k] - offset
        total, squares, r0 = total + value, squares + value * value, r0 + value * template[0, k]
        r1, r2, r3 = r1 + value * template[1, k], r2 + value * template[2, k], r3 + value * template[3, k]
        r4, r5, r6 = r4 + value * template[4, k], r5 + value * template[5, k], r6 + value * template[6, k]
    scale = 1 / math.sqrt(abs(squares - total * total / _AREA) + FLAT_VARIANCE)
    return scale * r0, scale * r1, scale * r2, scale * r3, scale * r4, scale * r5, scale * r6


@kernel
def align(image: Array, templates: Array, rows: Array, warps: Array) -> Array:
    """Refine each warp in place against `templates[row]`, by inverse composition. Returns the correlations."""
    correlations, patch, grid = np.zeros(len(rows)), np.empty(_AREA, np.float32), square(np.int64(SIDE))
    for n in range(len(rows)):
        template, warp = templates[rows[n]], warps[n]
        for iteration in range(10 if math.isfinite(warp[0, 2]) else 0):
            sample(image, warp, grid, patch)
            correlation, a, b, dx, c, d, dy = _responses(template, patch)
            a, d = 1 + a, 1 + d
            determinant = a * d - b * c
            if not determinant > 0.3 or (iteration > 1 and correlation < 0.5):
                break
            for i in range(2):
                first, second = warp[i, 0], warp[i, 1]
                warp[i, 0], warp[i, 1] = (first * d - second * c) / determinant, (second * a - first * b) / determinant
                warp[i, 2] -= warp[i, 0] * dx + warp[i, 1] * dy
            if iteration > 0 and dx * dx + dy * dy < 0.03**2:
                correlations[n] = correlation
                break
    return correlations


def distortion(warps: Array) -> Array:
    """The largest factor by which each warp stretches or shrinks its patch in any direction."""
    return _distortion(np.ascontiguousarray(warps))


@kernel
def _distortion(warps: Array) -> Array:
    factors = np.empty(len(warps))
    for n in range(len(warps)):
        a, b, c, d = warps[n, 0, 0], warps[n, 0, 1], warps[n, 1, 0], warps[n, 1, 1]
        scale, shear = math.sqrt((a + d) ** 2 + (c - b) ** 2) / 2, math.sqrt((a - d) ** 2 + (c + b) ** 2) / 2
        factors[n] = max(scale + shear, 1 / max(scale - shear, 1e-6)) if math.isfinite(scale + shear) else np.inf
    return factors

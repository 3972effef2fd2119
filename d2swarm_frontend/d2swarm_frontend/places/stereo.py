"""Depth from a second view: a search along each epipolar curve, then alignment to a fraction of a pixel.

The second view is another camera of the rig, or the same camera at an earlier keyframe.
"""

import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_frontend.places.pyramid import STEP, Pyramid, sample_row
from d2swarm_frontend.places.views import Keypoints, View, tangents

LEVELS_USED = 4
NEAREST_M = 0.3
_MAX_PARALLAX = 0.45  # radians
_KNOTS = 7  # of the polygon that stands for an epipolar curve
_SIDE = 9
_SPACING = 1.4  # between samples, in pixels of their level
_BEYOND = 2  # steps searched past infinity
_MIN_CORRELATION = 0.8
_MAX_RIVALRY = 0.6  # the best place's mismatch over that of the next best
_MAX_OFF_CURVE_PX = 2.0
_FLOOR_PX = 0.1

_DOWN, _RIGHT = np.mgrid[0:_SIDE, 0:_SIDE].reshape(2, -1).astype(np.float32) - _SIDE // 2


def measure_depths(
    keypoints: Keypoints,
    view: View,
    other: View,
    T_camera_other: Array,
    nearest_m: float = NEAREST_M,
    turn_sigma: float = 0.0,
) -> tuple[Array, Array]:
    """Inverse ranges and their standard deviations, which are infinite where there is no sure match.

    `turn_sigma` is that of the angle between the views.
    """
    R, baseline = T_camera_other[:3, :3], T_camera_other[:3, 3]
    inverse_depths, sigmas = np.zeros(len(keypoints.levels)), np.full(len(keypoints.levels), np.inf)
    across, along = tangents(keypoints.bearings, -baseline)  # a nearer point moves along, in the other view
    sideways = -along @ baseline
    rows = np.flatnonzero(
        (sideways > 0.3 * np.linalg.norm(baseline))
        & (other.clearance(other.lens.project((keypoints.bearings + 0.05 * along) @ R)) > 0)
    )
    bearings, along, across, sideways = keypoints.bearings[rows], along[rows], -across[rows], sideways[rows]
    levels = np.clip(np.rint(keypoints.levels[rows]).astype(np.int64), 1, LEVELS_USED - 1)
    steps = _SPACING * STEP**levels / min(view.pixels_per_radian, other.pixels_per_radian)
    pixels, axes = view.pixel_axes(bearings, along, across)

    def in_other(parallax: Array) -> tuple[Array, Array]:
        cosine, sine = np.cos(parallax)[..., None], np.sin(parallax)[..., None]
        directions = (cosine * bearings + sine * along, cosine * along - sine * bearings, across + 0 * sine)
        return other.pixel_axes(*(direction.reshape(-1, 3) @ R for direction in directions))

    # Search, on a coarse level.
    first = -(_BEYOND + _SIDE // 2) * steps
    strides = np.ceil((np.minimum(sideways / nearest_m, _MAX_PARALLAX) - 2 * first) / steps / (_KNOTS - 1))
    knots, knot_axes = in_other(first + np.arange(_KNOTS)[:, None] * strides * steps)
    templates = _standardised(view.pyramid.patches(levels, pixels, axes * steps[:, None, None], _SIDE))
    curves = np.concatenate([knots, knot_axes[:, :, 1] * np.tile(steps, _KNOTS)[:, None]], axis=1)
    found = _search(other.pyramid.planes, other.pyramid.sizes, levels, templates, curves, strides.astype(np.int64))
    parallax = (np.nan_to_num(found) - _BEYOND) * steps

    # Align, on a finer one.
    levels = np.maximum(levels - 2, 0)
    steps = _SPACING * STEP**levels / min(view.pixels_per_radian, other.pixels_per_radian)
    templates = view.pyramid.patches(levels, pixels, axes * steps[:, None, None], _SIDE + 2)
    starts, start_axes = in_other(parallax)
    matched, sigma_steps = _align(other.pyramid, levels, templates, starts, start_axes * steps[:, None, None])

    seen = other.lens.unproject(matched) @ R.T
    sine, cosine = np.sum(seen * along, axis=1), np.sum(seen * bearings, axis=1)
    lever = sideways * cosine + (bearings @ baseline) * sine  # the law of sines
    sigma = np.hypot(sigma_steps * steps, np.hypot(_FLOOR_PX / other.pixels_per_radian, turn_sigma))
    sure = np.isfinite(found) & (lever > 0) & (sine > -3 * sigma) & (other.clearance(matched) > _SIDE / 2)
    sure &= np.abs(np.sum(seen * across, axis=1)) * other.pixels_per_radian < _MAX_OFF_CURVE_PX
    sure &= np.isfinite(sigma) & (np.abs(np.arctan2(sine, cosine) - parallax) < 3 * steps)
    inverse_depths[rows[sure]] = np.maximum(sine / lever, 0)[sure]
    sigmas[rows[sure]] = (sigma * sideways / lever**2)[sure]
    return inverse_depths, sigmas


def _standardised(patches: Array) -> Array:
    """Rows with zero mean and unit length."""
    rows = patches.reshape(len(patches), _SIDE**2)
    rows = rows - rows.mean(axis=1, keepdims=True)
    return rows / np.sqrt(np.einsum("ij,ij->i", rows, rows) + np.float32(1e-6))[:, None]


def _align(pyramid: Pyramid, levels: Array, padded: Array, centres: Array, axes: Array) -> tuple[Array, Array]:
    """Inverse-compositional alignment of a shift, and of the stretch and shear that a slanted surface causes.

    Returns the centres, and their standard deviation along the curve in steps: infinite where the patches differ.
    """
    count, inner = len(padded), padded[:, 1:-1, 1:-1]
    templates = _standardised(inner)
    scale = 0.5 / (_SIDE * inner.std(axis=(1, 2))[:, None] + np.float32(1e-3))
    x = (padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]).reshape(count, _SIDE**2) * scale
    y = (padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]).reshape(count, _SIDE**2) * scale
    J = np.stack([x, y, x * _RIGHT, x * _DOWN], axis=1)
    J -= J.mean(axis=2, keepdims=True)
    J -= (J @ templates[:, :, None]) * templates[:, None]  # neither brightness nor contrast says anything
    covariances = np.linalg.inv(J @ J.transpose(0, 2, 1) + np.diag([1e-4, 3e-3, 2e-2, 2e-2]))
    errors = templates
    for _ in range(4):
        errors = _standardised(pyramid.patches(levels, centres, axes, _SIDE)) - templates
        step = -(covariances @ (J @ errors[:, :, None]))[:, :, 0]
        centres = centres + (axes @ step[:, :2, None])[:, :, 0]
        axes = axes + axes[:, :, :1] * step[:, None, 2:]
    mismatch = np.einsum("ij,ij->i", errors, errors)
    independent_samples = _SIDE**2 / 8  # the blur ties neighbouring ones together
    sigmas = np.sqrt(covariances[:, 0, 0] * mismatch / independent_samples)
    return centres, np.where(mismatch < 2 * (1 - _MIN_CORRELATION), sigmas, np.inf)


@kernel
def _search(planes: Array, sizes: Array, levels: Array, templates: Array, curves: Array, strides: Array) -> Array:
    """For each template, the step along its curve where it correlates best; NaN if another place is nearly as good.

    `curves` has a row for each knot and template: the pixel, and one step across the curve.
    """
    count = len(levels)
    found = np.full(count, np.nan)
    for n in range(count):
        level, stride = levels[n], strides[n]
        plane, shrink, length = planes[level], 1 / STEP**level, stride * (_KNOTS - 1)
        places = length - _SIDE + 1
        row, products = np.empty(length, np.float32), np.zeros(places, np.float32)
        sums, squares = np.zeros(length), np.zeros(length)
        for j in range(_SIDE):
            for knot in range(_KNOTS - 1):
                start, end, off = curves[knot * count + n], curves[(knot + 1) * count + n], j - _SIDE // 2
                x, y = start[0] + off * start[2], start[1] + off * start[3]
                dx, dy = (end[0] + off * end[2] - x) * shrink / stride, (end[1] + off * end[3] - y) * shrink / stride
                x, y, part = (
                    (x + 0.5) * shrink - 0.5,
                    (y + 0.5) * shrink - 0.5,
                    row[knot * stride : (knot + 1) * stride],
                )
                sample_row(plane, sizes[level, 0], sizes[level, 1], x, y, dx, dy, part)
            for place in range(length):
                sums[place] += row[place]
                squares[place] += np.float64(row[place]) ** 2
            for i in range(_SIDE):
                weight, shifted = templates[n, j * _SIDE + i], row[i:]
                for place in range(places):
                    products[place] += weight * shifted[place]

        best = 0
        for place in range(places):
            total = total_squares = 0.0
            for i in range(_SIDE):
                total, total_squares = total + sums[place + i], total_squares + squares[place + i]
            products[place] /= np.sqrt(max(total_squares - total * total / _SIDE**2, 1.0))
            if products[place] > products[best]:
                best = place
        rival = -1.0
        for place in range(1, places - 1):
            if place != best and products[place - 1] <= products[place] >= products[place + 1]:
                rival = max(rival, products[place])
        if 0 < best < places - 1 and 1.01 - products[best] < _MAX_RIVALRY * (1.01 - rival):
            before, after = products[best - 1], products[best + 1]
            found[n] = best + 0.5 * (after - before) / (2 * products[best] - before - after)
    return found

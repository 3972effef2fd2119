"""The descriptor of a place: its upright surfaces as seen from above, and a signature that ignores the viewpoint."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.scan_places import MAX_CELL_M, MAX_OUTLINE_CELLS, MIN_CELL_M, NO_DIRECTION, ScanSummary

RADIUS_CELLS = 32
_SIDE, _LAYERS = 2 * RADIUS_CELLS + 2, 96  # with a border of one cell
_COVERED = 0.97  # the share of the points that the cells should reach
_STEPS_PER_CELL = 4
_THINNEST_LAYER_M = 0.2
_FLATNESS = 6.0  # least ratio of the variance along a wall to that across it
_LEAST_VARIANCE, _FEWEST = 0.15, 6  # along a wall, in cells squared; and its points
_NEIGHBOURS = (np.arange(-1, 2)[:, None] * _SIDE + np.arange(-1, 2)).ravel()

_SIGNATURE_CELLS = 128
_DISTANCES, _NEAREST_M, _DISTANCE_RATIO = 24, 0.8, 1.22
_ANGLES = 9  # and one more for cells without a direction
SIGNATURE_SIZE = _DISTANCES * (_ANGLES + 1) ** 2


def levelled(summary: ScanSummary) -> Array:
    """From the IMU's frame to the outline's."""
    R = lie.level_rotation(summary.up)
    return lie.pose(R, -R @ summary.centre)


def outline_of(points: Array) -> tuple[float, Array]:
    """The cell size and the outline of points, which are columns in a level frame whose origin is their centre."""
    radii = np.sqrt(points[0] ** 2 + points[1] ** 2)
    some = np.sort(radii[::8])
    cell_m = min(max(float(some[int(_COVERED * len(some))]) / RADIUS_CELLS, MIN_CELL_M), MAX_CELL_M)
    x, y, z = points.compress(radii < (RADIUS_CELLS - 0.5) * cell_m, axis=1)
    x, y = x / cell_m, y / cell_m
    columns = (x + _SIDE // 2).astype(np.intp) * _SIDE + (y + _SIDE // 2).astype(np.intp)
    layers = np.clip(z / max(cell_m / 2, _THINNEST_LAYER_M) + _LAYERS // 2, 1, _LAYERS - 2).astype(np.intp)
    voxels, occupied = columns * _LAYERS + layers, np.zeros(_SIDE**2 * _LAYERS, bool)
    occupied[voxels] = True
    upright = occupied[voxels - 1] & occupied[voxels + 1]  # ground, floors and roofs fill two layers at most
    x, y, columns = (values.compress(upright) for values in (x, y, columns))

    moments = np.array([np.bincount(columns, weights, _SIDE**2) for weights in (None, x, y, x * x, x * y, y * y)])
    cells = np.flatnonzero(moments[0])
    cells = np.sort(cells[np.argsort(-moments[0, cells], kind="stable")[:MAX_OUTLINE_CELLS]])
    positions = _STEPS_PER_CELL * (moments[1:3, cells] / moments[0, cells] + RADIUS_CELLS)
    directions = _directions(moments[:, cells[:, None] + _NEIGHBOURS].sum(axis=2))
    return cell_m, np.column_stack([*np.round(positions), directions]).astype(np.uint8)


def positions_m(outline: Array, cell_m: float) -> Array:
    """As complex numbers x + iy, from the centre."""
    return (outline[:, 0] + 1j * outline[:, 1] - (1 + 1j) * _STEPS_PER_CELL * RADIUS_CELLS) * (cell_m / _STEPS_PER_CELL)


def spread(outline: Array, most: int) -> Array:
    """At most so many of its cells, from all over it."""
    return outline[np.linspace(0, len(outline) - 1, min(most, len(outline))).astype(np.intp)]


def signature_of(outline: Array, cell_m: float) -> Array:
    """A unit vector: the histogram, over pairs of cells, of their distance and of each normal's angle to their line."""
    outline = spread(outline, _SIGNATURE_CELLS)
    positions, (i, j) = positions_m(outline, cell_m).astype(np.complex64), np.triu_indices(len(outline), 1)
    lines = positions[j] - positions[i]
    steps = np.log(np.maximum(np.abs(lines) / _NEAREST_M, 1)) / np.log(_DISTANCE_RATIO)
    degrees = np.angle(lines, deg=True).astype(np.intp)
    first, second = (
        np.where(normals == NO_DIRECTION, _ANGLES, (normals - degrees + 90 // _ANGLES) % 180 * _ANGLES // 180)
        for normals in (outline[i, 2], outline[j, 2])
    )
    bins = (np.minimum(steps.astype(np.intp), _DISTANCES - 1) * (_ANGLES + 1) + first) * (_ANGLES + 1) + second
    counts = np.bincount(bins, minlength=SIGNATURE_SIZE).reshape(_DISTANCES, _ANGLES + 1, _ANGLES + 1)
    return np.sqrt((counts + counts.transpose(0, 2, 1)).ravel() / max(2 * len(bins), 1)).astype(np.float32)


def _directions(moments: Array) -> Array:
    x, y, xx, xy, yy = moments[1:] / moments[0]
    xx, xy, yy = xx - x * x, xy - x * y, yy - y * y
    mean, half_gap = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    is_flat = (mean + half_gap > np.maximum(_FLATNESS * (mean - half_gap), _LEAST_VARIANCE)) & (moments[0] >= _FEWEST)
    return np.where(is_flat, np.round(np.degrees(np.arctan2(2 * xy, xx - yy)) / 2 + 90) % 180, NO_DIRECTION)

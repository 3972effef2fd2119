"""The space that a LiDAR saw through. A wrong alignment puts the other place's points there."""

import numpy as np
from scipy.ndimage import minimum_filter

from d2swarm_core.arrays import Array
from d2swarm_core.messages.scan_places import CLEARANCE_COLUMNS, CLEARANCE_ROWS

_SHAPE = CLEARANCE_ROWS, CLEARANCE_COLUMNS
_NEAREST_M, _RATIO = 0.1, 1.03
_RANGES_M = _NEAREST_M * _RATIO ** np.arange(256)
_MARGIN_M, _MARGIN_SHARE = 0.15, 0.03


def clearance_of(scan: Array, place: Array) -> Array:
    """For each direction that the scan covers, how far it is at least to any point of the scan or its place."""
    nearest_m, is_covered = np.full(np.prod(_SHAPE), np.inf, np.float32), np.zeros(np.prod(_SHAPE), bool)
    for cloud in scan, place:
        np.minimum.at(nearest_m, *_polar(cloud, 0.0))
    is_covered[_polar(scan, 0.5)[0]] = True
    nearest_m = minimum_filter(nearest_m.reshape(_SHAPE), 2, mode=("nearest", "wrap"))
    steps = np.searchsorted(_RANGES_M[1:], nearest_m)
    return np.where(is_covered.reshape(_SHAPE), steps, 0).astype(np.uint8)


def intruders(clearance: Array, points: Array) -> int:
    """How many of the points lie in free space."""
    directions, ranges_m = _polar(points, 0.5)
    free_m = _RANGES_M[clearance.ravel()[directions]]
    return int(np.count_nonzero(ranges_m < (1 - _MARGIN_SHARE) * free_m - _MARGIN_M))


def _polar(points: Array, shift: float) -> tuple[Array, Array]:
    """Directions and ranges. A shift of half a bin gives the nearest corner, which stands for the four bins at it."""
    x, y, z = np.ascontiguousarray(points.T, np.float32)
    across = x * x + y * y
    rows = np.minimum(np.arctan2(np.sqrt(across), z) * (CLEARANCE_ROWS / np.pi) + shift, CLEARANCE_ROWS - 1)
    columns = (np.arctan2(y, x) + np.float32(np.pi)) * (CLEARANCE_COLUMNS / 2 / np.pi) + shift
    return rows.astype(np.intp) * CLEARANCE_COLUMNS + columns.astype(np.intp) % CLEARANCE_COLUMNS, np.sqrt(
        across + z * z
    )

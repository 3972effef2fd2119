"""A hash table of voxels, in kernels: open addressing, in rows of (key, value)."""

import math

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel, kernel

_AXIS_BITS = 20  # keys repeat after a million voxels along an axis
_AXIS_MASK = (1 << _AXIS_BITS) - 1
EMPTY = -1


def new_table(capacity: int) -> Array:
    """A table with room for `capacity` keys."""
    return np.full((1 << (2 * capacity).bit_length(), 2), EMPTY, np.int64)


@kernel
def voxel_key(x: float, y: float, z: float, grid: int) -> int:
    """The key of the unit voxel around a point, or at an integer index, in one of eight grids."""
    i, j, k = math.floor(x) & _AXIS_MASK, math.floor(y) & _AXIS_MASK, math.floor(z) & _AXIS_MASK
    return ((grid << _AXIS_BITS | i) << _AXIS_BITS | j) << _AXIS_BITS | k


@in_place_kernel
def find_row(table: Array, key: int) -> int:
    """The row that holds the key, or else the empty row where it belongs."""
    mask = len(table) - 1
    row = ((key ^ key >> 29) * 0x2545F4914F6CDD1D >> 32) & mask
    while table[row, 0] != key and table[row, 0] != EMPTY:
        row = (row + 1) & mask
    return row


@in_place_kernel
def index_keys(table: Array, keys: Array) -> None:
    """Enter each key, with its place among `keys` as the value."""
    for n in range(len(keys)):
        row = find_row(table, keys[n])
        table[row, 0], table[row, 1] = keys[n], n


def voxel_keys(points: Array, voxel_m: float) -> Array:
    """The key of the voxel that each point lies in. Columns after the third are ignored."""
    indices = np.floor(points[:, :3] * (1 / voxel_m)).astype(np.int64) & _AXIS_MASK
    return (indices[:, 0] << _AXIS_BITS | indices[:, 1]) << _AXIS_BITS | indices[:, 2]


def thinned(points: Array, voxel_m: float) -> Array:
    """The first point in each voxel. Columns after the third are carried along."""
    return points[_first_in_voxel(np.ascontiguousarray(points, np.float64), 1 / voxel_m, new_table(len(points)))]


@kernel
def _first_in_voxel(points: Array, scale: float, table: Array) -> Array:
    first = np.zeros(len(points), np.bool_)
    for n in range(len(points)):
        key = voxel_key(points[n, 0] * scale, points[n, 1] * scale, points[n, 2] * scale, np.int64(0))  # type: ignore[arg-type]
        row = find_row(table, key)
        first[n] = table[row, 0] == EMPTY
        table[row, 0] = key
    return first

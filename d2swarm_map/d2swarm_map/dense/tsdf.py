"""A truncated signed distance field, in hashed blocks of voxels, so that only the space near surfaces takes memory.

A voxel's *slot* is its row in `Volume.voxels`. The last block is never used: it stands for all that are absent.
"""

import math
from collections.abc import Callable

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel
from d2swarm_estimation.voxels import EMPTY, find_row, index_keys, new_table, voxel_key, voxel_keys
from d2swarm_map.dense.surfels import GREY, WEIGHT

DISTANCE_SUM, GREY_SUM, WEIGHT_SUM = 0, 1, 2  # the columns of a voxel; distances are in voxels, positive outside
SIDE, BLOCK = 4, 64  # of a block, in voxels
FULL_WEIGHT = 6.0  # further points in such a voxel are skipped: it has averaged enough of them
_TRUNCATION = 3  # in voxels; a ray is sampled once in each
_SPLAT_SIDE = 4
_SPARE_BLOCKS = 10  # more than one surfel can open


class Volume:
    def __init__(self, voxel_m: float) -> None:
        self.voxel_m = voxel_m
        self._count = np.zeros(1, np.int64)  # of blocks; the kernels raise it
        self._corners, self.voxels = np.zeros((0, 3), np.int64), np.zeros((0, 3), np.float32)
        self._grow()

    @property
    def corners(self) -> Array:
        """The index of each block's lowest voxel."""
        return self._corners[: self._count[0]]

    def clear(self) -> None:
        """Fresh memory would cost more than filling it does."""
        self.voxels[: BLOCK * len(self.corners)], self.table[:], self._count[0] = 0.0, EMPTY, 0

    def add_rays(self, surfels: Array, T_volume_frame: Array) -> None:
        """Fuse measured points. The normal of each points back along its ray, to the sensor."""
        self._add(_add_rays, surfels, np.array(T_volume_frame, order="C"))

    def add_surface(self, surfels: Array) -> None:
        """Fuse points of a known surface, each as a small piece of its plane."""
        self._add(_add_planes, surfels)

    def _add(self, add: Callable[..., int], surfels: Array, *more: Array) -> None:
        """The kernel stops when it runs out of blocks, and says how far it has come."""
        surfels = np.ascontiguousarray(surfels, np.float32)
        while len(surfels):
            surfels = surfels[add(self.table, self._corners, self._count, self.voxels, surfels, self.voxel_m, *more) :]
            if len(surfels):
                self._grow()

    def _grow(self) -> None:
        corners, voxels, capacity = self.corners, self.voxels, max(2 * len(self._corners), 256)
        self._corners, self.voxels = np.zeros((capacity, 3), np.int64), np.zeros((capacity * BLOCK, 3), np.float32)
        self._corners[: len(corners)], self.voxels[: len(voxels)], self.table = corners, voxels, new_table(capacity - 1)
        index_keys(self.table, voxel_keys(corners, SIDE))


@in_place_kernel
def _block_key(i: int, j: int, k: int) -> int:
    return voxel_key(float(i >> 2), float(j >> 2), float(k >> 2), np.int64(0))  # type: ignore[arg-type]


@in_place_kernel
def place_in_block(i: int, j: int, k: int) -> int:
    return (i & 3) << 4 | (j & 3) << 2 | k & 3


@in_place_kernel
def slot_of(table: Array, i: int, j: int, k: int) -> int:
    """Negative for a voxel of an absent block."""
    return table[find_row(table, _block_key(i, j, k)), 1] * BLOCK + place_in_block(i, j, k)


@in_place_kernel
def _opened(table: Array, corners: Array, count: Array, i: int, j: int, k: int) -> int:
    """The voxel's slot, in a new block if need be."""
    key = _block_key(i, j, k)
    row = find_row(table, key)
    if table[row, 0] == EMPTY:
        table[row, 0], table[row, 1] = key, count[0]
        corners[count[0], 0], corners[count[0], 1], corners[count[0], 2] = i & -SIDE, j & -SIDE, k & -SIDE
        count[0] += 1
    return table[row, 1] * BLOCK + place_in_block(i, j, k)


@in_place_kernel
def _add_rays(
    table: Array, corners: Array, count: Array, voxels: Array, surfels: Array, voxel_m: float, T: Array
) -> int:
    for n in range(len(surfels)):
        if count[0] + _SPARE_BLOCKS > len(corners):
            return n
        a, b, c = surfels[n, 0], surfels[n, 1], surfels[n, 2]
        x = (T[0, 0] * a + T[0, 1] * b + T[0, 2] * c + T[0, 3]) / voxel_m
        y = (T[1, 0] * a + T[1, 1] * b + T[1, 2] * c + T[1, 3]) / voxel_m
        z = (T[2, 0] * a + T[2, 1] * b + T[2, 2] * c + T[2, 3]) / voxel_m
        i, j, k = round(x), round(y), round(z)
        slot = _opened(table, corners, count, i, j, k)
        if voxels[slot, WEIGHT_SUM] >= FULL_WEIGHT:
            continue
        a, b, c, weight = surfels[n, 3], surfels[n, 4], surfels[n, 5], surfels[n, WEIGHT]
        nx = T[0, 0] * a + T[0, 1] * b + T[0, 2] * c
        ny = T[1, 0] * a + T[1, 1] * b + T[1, 2] * c
        nz = T[2, 0] * a + T[2, 1] * b + T[2, 2] * c
        for along in range(-_TRUNCATION, _TRUNCATION + 1):
            last, (i, j, k) = (i, j, k), (round(x + along * nx), round(y + along * ny), round(z + along * nz))
            if (i ^ last[0] | j ^ last[1] | k ^ last[2]) >> 2:
                slot = _opened(table, corners, count, i, j, k)
            slot = slot & -BLOCK | place_in_block(i, j, k)
            voxels[slot, DISTANCE_SUM] += weight * ((i - x) * nx + (j - y) * ny + (k - z) * nz)
            voxels[slot, GREY_SUM] += weight * surfels[n, GREY]
            voxels[slot, WEIGHT_SUM] += weight
    return len(surfels)


@in_place_kernel
def _add_planes(table: Array, corners: Array, count: Array, voxels: Array, surfels: Array, voxel_m: float) -> int:
    for n in range(len(surfels)):
        if count[0] + _SPARE_BLOCKS > len(corners):
            return n
        x, y, z = surfels[n, 0] / voxel_m, surfels[n, 1] / voxel_m, surfels[n, 2] / voxel_m
        for i in range(math.floor(x) - 1, math.floor(x) - 1 + _SPLAT_SIDE):
            for j in range(math.floor(y) - 1, math.floor(y) - 1 + _SPLAT_SIDE):
                for k in range(math.floor(z) - 1, math.floor(z) - 1 + _SPLAT_SIDE):
                    squared = (i - x) * (i - x) + (j - y) * (j - y) + (k - z) * (k - z)
                    if squared < 3.0:
                        slot = _opened(table, corners, count, i, j, k)
                        weight = surfels[n, WEIGHT] * math.exp(-2 * squared)
                        distance = (i - x) * surfels[n, 3] + (j - y) * surfels[n, 4] + (k - z) * surfels[n, 5]
                        voxels[slot, DISTANCE_SUM] += weight * distance
                        voxels[slot, GREY_SUM] += weight * surfels[n, GREY]
                        voxels[slot, WEIGHT_SUM] += weight
    return len(surfels)

"""A truncated signed distance field in a hash table of voxels, so that only the space near surfaces takes memory."""

import math

import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_map.dense.surfels import GREY, WEIGHT

EMPTY = -1
DISTANCE_SUM, GREY_SUM, WEIGHT_SUM = 0, 1, 2  # the columns of a voxel; distances are in voxels, positive outside
_TRUNCATION = 3.0
_RAY_STEPS = 9
_SPLAT_SIDE = 4
_BATCH = 4096
_HALF_RANGE = 1 << 20


class Volume:
    def __init__(self, voxel_m: float) -> None:
        self.voxel_m, self._count = voxel_m, 0
        self.keys, self.voxels = np.full(1 << 12, EMPTY), np.zeros((1 << 12, 3), np.float32)

    def add_rays(self, surfels: Array) -> None:
        """Fuse measured points. The normal of each points back along its ray, to the sensor."""
        for batch in np.split(surfels, range(_BATCH, len(surfels), _BATCH)):
            self._reserve(_RAY_STEPS * len(batch))
            self._count += _add_rays(self.keys, self.voxels, batch, self.voxel_m)

    def add_surface(self, surfels: Array) -> None:
        """Fuse points of a known surface, each as a small piece of its plane."""
        for batch in np.split(surfels, range(_BATCH, len(surfels), _BATCH)):
            self._reserve(_SPLAT_SIDE**3 * len(batch))
            self._count += _add_planes(self.keys, self.voxels, batch, self.voxel_m)

    def _reserve(self, more: int) -> None:
        if self._count + more > 0.7 * len(self.keys):
            size, used = 1 << int((self._count + more) / 0.7).bit_length(), self.keys != EMPTY
            keys, voxels = self.keys[used], self.voxels[used]
            self.keys, self.voxels = np.full(size, EMPTY), np.zeros((size, 3), np.float32)
            self.voxels[_insert(self.keys, keys)] = voxels


@kernel
def key_of(x: int, y: int, z: int) -> int:
    mask = 2 * _HALF_RANGE - 1
    return ((x + _HALF_RANGE) & mask) << 42 | ((y + _HALF_RANGE) & mask) << 21 | (z + _HALF_RANGE) & mask


@kernel
def index_of(key: int) -> tuple[int, int, int]:
    mask = 2 * _HALF_RANGE - 1
    return (key >> 42) - _HALF_RANGE, (key >> 21 & mask) - _HALF_RANGE, (key & mask) - _HALF_RANGE


@kernel
def slot_of(keys: Array, key: int) -> int:
    """Where the key is, or the empty slot where it belongs."""
    slot = ((key ^ key >> 29) * 0x2545F4914F6CDD1D >> 32) & (len(keys) - 1)
    while keys[slot] != key and keys[slot] != EMPTY:
        slot = (slot + 1) & (len(keys) - 1)
    return slot


@kernel
def _insert(keys: Array, new_keys: Array) -> Array:
    slots = np.empty(len(new_keys), np.int64)
    for n in range(len(new_keys)):
        slots[n] = slot_of(keys, new_keys[n])
        keys[slots[n]] = new_keys[n]
    return slots


@kernel
def _add_rays(keys: Array, voxels: Array, surfels: Array, voxel_m: float) -> int:
    """Returns the number of new voxels."""
    added = 0
    for n in range(len(surfels)):
        x, y, z = surfels[n, 0] / voxel_m, surfels[n, 1] / voxel_m, surfels[n, 2] / voxel_m
        nx, ny, nz, weight = surfels[n, 3], surfels[n, 4], surfels[n, 5], surfels[n, WEIGHT]
        for step in range(_RAY_STEPS):
            along = _TRUNCATION * (2 * step / (_RAY_STEPS - 1) - 1)
            i, j, k = round(x + along * nx), round(y + along * ny), round(z + along * nz)
            slot = slot_of(keys, key_of(i, j, k))
            added += keys[slot] == EMPTY
            keys[slot] = key_of(i, j, k)
            voxels[slot, DISTANCE_SUM] += weight * ((i - x) * nx + (j - y) * ny + (k - z) * nz)
            voxels[slot, GREY_SUM] += weight * surfels[n, GREY]
            voxels[slot, WEIGHT_SUM] += weight
    return added


@kernel
def _add_planes(keys: Array, voxels: Array, surfels: Array, voxel_m: float) -> int:
    added = 0
    for n in range(len(surfels)):
        x, y, z = surfels[n, 0] / voxel_m, surfels[n, 1] / voxel_m, surfels[n, 2] / voxel_m
        for corner in range(_SPLAT_SIDE**3):
            i = math.floor(x) - 1 + corner // _SPLAT_SIDE**2
            j, k = math.floor(y) - 1 + corner // _SPLAT_SIDE % _SPLAT_SIDE, math.floor(z) - 1 + corner % _SPLAT_SIDE
            squared = (i - x) ** 2 + (j - y) ** 2 + (k - z) ** 2
            if squared < 3.0:
                slot, weight = slot_of(keys, key_of(i, j, k)), surfels[n, WEIGHT] * math.exp(-2 * squared)
                distance = (i - x) * surfels[n, 3] + (j - y) * surfels[n, 4] + (k - z) * surfels[n, 5]
                added += keys[slot] == EMPTY
                keys[slot] = key_of(i, j, k)
                voxels[slot, DISTANCE_SUM] += weight * distance
                voxels[slot, GREY_SUM] += weight * surfels[n, GREY]
                voxels[slot, WEIGHT_SUM] += weight
    return added

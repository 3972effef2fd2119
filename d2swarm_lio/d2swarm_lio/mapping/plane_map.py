"""An incremental, bounded map: grids of several sizes, whose voxels each fit a plane to all points that fell in."""

import math

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel
from d2swarm_estimation.voxels import EMPTY, find_row, index_keys, new_table, voxel_key

_GRIDS = 4
_FINEST_M = 0.35  # each further grid doubles it
RANGE_VARIANCE = 0.02**2
_FEWEST_POINTS = 6
_THICKEST_M = 0.08
_FLATNESS = 9.0  # least ratio of the variance along a plane's short side to that across it
_REFIT_GROWTH = 1.15

# Columns of a voxel. The plane comes first, so that a look-up reads few cache lines.
_COUNT, _REFIT_AT, _VARIANCE, _NORMAL, _MEAN, _SCATTER, _STAMP, _COLUMNS = 0, 1, 2, 3, 6, 9, 15, 16


class PlaneMap:
    """Holds at most `capacity` voxels. When it is full, it forgets the half that has gone unseen for longest."""

    def __init__(self, capacity: int) -> None:
        self.size = 0
        self._table = new_table(0)  # it grows with the map, since a sparse one would miss the caches
        self._keys = np.empty(capacity, np.int64)
        self._voxels = np.empty((capacity, _COLUMNS))  # zeroing would touch pages that a small map never needs

    def add(self, points: Array, stamp: float = 0.0) -> None:
        """Add points, given in the map's frame. `stamp` is any measure of age that never decreases."""
        capacity = len(self._keys)
        points = points[: capacity // (2 * _GRIDS)]
        if self.size + _GRIDS * len(points) > capacity:
            self._keep(
                np.sort(np.argpartition(self._voxels[: self.size, _STAMP], -(capacity // 2))[-(capacity // 2) :])
            )
        if 3 * (self.size + _GRIDS * len(points)) > 2 * len(self._table):
            self._table = new_table(self.size + _GRIDS * len(points))
            index_keys(self._table, self._keys[: self.size])
        self.size = _add(self._table, self._keys, self._voxels, self.size, points, self._voxels_of(points), stamp)

    def forget_before(self, stamp: float) -> None:
        kept = np.flatnonzero(self._voxels[: self.size, _STAMP] >= stamp)
        if len(kept) < self.size:
            self._keep(kept)

    def planes_at(self, points: Array, slack_m: float) -> Array:
        """For each point, the plane around it that explains it best, if the point may be off by `slack_m`.

        Rows are the unit normal, the offset in normal·x + offset = 0, and the variance of a point's distance to the
        plane, which is 0 where there is none.
        """
        planes = np.zeros((len(points), 5))
        _choose_planes(self._voxels, points, self._voxels_of(points), slack_m**2, planes)
        return planes

    def _voxels_of(self, points: Array) -> Array:
        found = np.empty((len(points), _GRIDS), np.int64)
        _find(self._table, points, found)
        return found

    def _keep(self, indices: Array) -> None:
        self.size = len(indices)
        self._keys[: self.size], self._voxels[: self.size] = self._keys[indices], self._voxels[indices]
        self._table.fill(EMPTY)
        index_keys(self._table, self._keys[: self.size])


@in_place_kernel
def _key(points: Array, n: int, grid: int) -> int:
    """The grids are shifted against each other, so that a surface on the border of one lies inside the others."""
    scale, shift = 1 / (_FINEST_M * (1 << grid)), 0.37 + 0.29 * grid
    return voxel_key(points[n, 0] * scale + shift, points[n, 1] * scale + shift, points[n, 2] * scale + shift, grid)


@in_place_kernel
def _find(table: Array, points: Array, found: Array) -> None:
    """Each point's voxel in each grid, or EMPTY. In a loop of their own, the cache misses overlap."""
    for n in range(len(points)):
        for grid in range(_GRIDS):
            found[n, grid] = table[find_row(table, _key(points, n, grid)), 1]


@in_place_kernel
def _add(table: Array, keys: Array, voxels: Array, size: int, points: Array, found: Array, stamp: float) -> int:
    for n in range(len(points)):
        for grid in range(_GRIDS):
            v = found[n, grid]
            if v == EMPTY:
                key = _key(points, n, grid)
                row = find_row(table, key)
                if table[row, 0] == EMPTY:
                    table[row, 0], table[row, 1], keys[size] = key, size, key
                    for column in range(_COLUMNS):
                        voxels[size, column] = 0.0
                    voxels[size, _REFIT_AT] = _FEWEST_POINTS
                    size += 1
                v = table[row, 1]
            # Welford's update stays exact far from the origin.
            share = 1 / (voxels[v, _COUNT] + 1)
            x = points[n, 0] - voxels[v, _MEAN]
            y = points[n, 1] - voxels[v, _MEAN + 1]
            z = points[n, 2] - voxels[v, _MEAN + 2]
            voxels[v, _COUNT] += 1
            voxels[v, _STAMP] = stamp
            for axis, value in enumerate((x, y, z)):
                voxels[v, _MEAN + axis] += share * value
            for entry, value in enumerate((x * x, x * y, x * z, y * y, y * z, z * z)):
                voxels[v, _SCATTER + entry] += (1 - share) * value
    return size


@in_place_kernel
def _fit(voxel: Array) -> None:
    """Set the normal and the variance from the eigenvalues of the points' covariance, which have a closed form."""
    count, s = voxel[_COUNT], _SCATTER
    voxel[_REFIT_AT], voxel[_VARIANCE] = count * _REFIT_GROWTH, 0.0
    xx, xy, xz = voxel[s] / count, voxel[s + 1] / count, voxel[s + 2] / count
    yy, yz, zz = voxel[s + 3] / count, voxel[s + 4] / count, voxel[s + 5] / count
    mean = (xx + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    radius = math.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-12
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    angle = math.acos(min(1.0, max(-1.0, determinant / (2 * radius**3)))) / 3
    across = mean + 2 * radius * math.cos(angle + 2 * math.pi / 3)
    short_side = mean + 2 * radius * math.cos(angle - 2 * math.pi / 3)
    if across > _THICKEST_M**2 or short_side < _FLATNESS * max(across, RANGE_VARIANCE):
        return
    # The adjugate of (covariance - across·I) is a multiple of normal·normalᵀ: take its largest row.
    a, b, c = xx - across, yy - across, zz - across
    nx, ny, nz = b * c - yz * yz, xz * yz - xy * c, xy * yz - xz * b
    if a * c - xz * xz > max(nx, a * b - xy * xy):
        nx, ny, nz = ny, a * c - xz * xz, xy * xz - a * yz
    elif a * b - xy * xy > nx:
        nx, ny, nz = nz, xy * xz - a * yz, a * b - xy * xy
    length = math.sqrt(nx * nx + ny * ny + nz * nz)
    voxel[_NORMAL], voxel[_NORMAL + 1], voxel[_NORMAL + 2] = nx / length, ny / length, nz / length
    # Thickness beyond the sensor's noise is curvature or clutter. It does not average out, so it counts several times.
    excess = max(across * count / (count - 3) - RANGE_VARIANCE, 0.0)
    voxel[_VARIANCE] = (RANGE_VARIANCE + 4 * excess) * (1 + 12 / count)


@in_place_kernel
def _choose_planes(voxels: Array, points: Array, found: Array, slack_variance: float, planes: Array) -> None:
    for n in range(len(points)):
        for grid in range(_GRIDS):
            v = found[n, grid]
            if v == EMPTY:
                continue
            if voxels[v, _COUNT] >= voxels[v, _REFIT_AT]:
                _fit(voxels[v])
            variance = voxels[v, _VARIANCE]
            if variance == 0 or 0 < planes[n, 4] <= variance:
                continue
            offset = distance = 0.0
            for axis in range(3):
                offset -= voxels[v, _NORMAL + axis] * voxels[v, _MEAN + axis]
                distance += voxels[v, _NORMAL + axis] * points[n, axis]
            if (distance + offset) ** 2 < 9 * (variance + slack_variance):
                for axis in range(3):
                    planes[n, axis] = voxels[v, _NORMAL + axis]
                planes[n, 3], planes[n, 4] = offset, variance

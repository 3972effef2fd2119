"""The zero crossing of a distance field, by surface nets: a vertex in each cell that it cuts, a quad on each edge."""

import math
from typing import NamedTuple

import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_map.dense.surfels import COLUMNS, GREY, SIZE, WEIGHT, cells, stacked
from d2swarm_map.dense.tsdf import DISTANCE_SUM, EMPTY, GREY_SUM, WEIGHT_SUM, Volume, index_of, key_of, slot_of

_ANY_WEIGHT = 1e-6
_MAX_JUMP = 6.0  # voxels; a larger step between neighbours is the seam behind an object, not a surface


class Mesh(NamedTuple):
    vertices: Array  # surfels
    triangles: Array  # (n, 3) int32, counter-clockwise from outside


def surface(volume: Volume, min_weight: float) -> Array:
    """Surfels where every voxel around has been measured with at least this weight."""
    return _vertices(volume.keys, volume.voxels, min_weight, volume.voxel_m)[0]


def mesh_of(surfels: Array) -> Mesh:
    """One mesh through surfels of any origin. Where they overlap they are averaged, and finer ones replace coarser."""
    vertices, triangles = stacked([]), np.zeros((0, 3), np.int32)
    for voxel_m in np.unique(surfels[:, SIZE]).tolist():
        layer = surfels[surfels[:, SIZE] == voxel_m]
        mesh = _mesh_layer(layer[~np.isin(cells(layer, 2 * voxel_m), cells(vertices, 2 * voxel_m))], voxel_m)
        vertices, triangles = stacked([vertices, mesh.vertices]), np.vstack([triangles, mesh.triangles + len(vertices)])
    return Mesh(vertices, triangles)


def _mesh_layer(surfels: Array, voxel_m: float) -> Mesh:
    volume = Volume(voxel_m)
    volume.add_surface(surfels)
    vertices, vertex_of_slot = _vertices(volume.keys, volume.voxels, _ANY_WEIGHT, voxel_m)
    used, triangles = np.unique(_triangles(volume.keys, volume.voxels, vertex_of_slot), return_inverse=True)
    return Mesh(vertices[used], triangles.reshape(-1, 3).astype(np.int32))


@kernel
def _vertices(keys: Array, voxels: Array, min_weight: float, voxel_m: float) -> tuple[Array, Array]:
    """A cell is named by the voxel at its lowest corner."""
    vertices, vertex_of_slot = np.empty((len(keys), COLUMNS), np.float32), np.full(len(keys), -1, np.int32)
    distances, sums, count = np.empty(8), np.empty(6), 0
    for slot in range(len(keys)):
        if keys[slot] == EMPTY:
            continue
        x, y, z = index_of(keys[slot])
        weight, grey = math.inf, 0.0
        for corner in range(8):
            other = slot_of(keys, key_of(x + (corner & 1), y + (corner >> 1 & 1), z + (corner >> 2)))
            weight = min(weight, voxels[other, WEIGHT_SUM])
            if weight < min_weight:
                break
            distances[corner] = voxels[other, DISTANCE_SUM] / voxels[other, WEIGHT_SUM]
            grey += voxels[other, GREY_SUM] / voxels[other, WEIGHT_SUM] / 8
        cuts = _cut_edges(distances, sums) if weight >= min_weight else 0
        if cuts > 0:
            slope = math.sqrt(sums[3] ** 2 + sums[4] ** 2 + sums[5] ** 2) + 1e-9
            for axis, index in enumerate((x, y, z)):
                vertices[count, axis] = voxel_m * (index + sums[axis] / cuts)
                vertices[count, 3 + axis] = sums[3 + axis] / slope
            vertices[count, GREY], vertices[count, WEIGHT], vertices[count, SIZE] = grey, weight, voxel_m
            vertex_of_slot[slot] = count
            count += 1
    return vertices[:count].copy(), vertex_of_slot


@kernel
def _cut_edges(distances: Array, sums: Array) -> int:
    """How many of a cell's edges are cut. `sums` gets the sum of those places, then the field's gradient."""
    cuts = 0
    for n in range(6):
        sums[n] = 0.0
    for corner in range(8):
        for axis in range(3):
            if not corner >> axis & 1:
                near, far = distances[corner], distances[corner | 1 << axis]
                sums[3 + axis] += far - near
                if (near > 0) != (far > 0) and abs(far - near) < _MAX_JUMP:
                    cuts += 1
                    for n in range(3):
                        sums[n] += near / (near - far) if n == axis else corner >> n & 1
    return cuts


@kernel
def _triangles(keys: Array, voxels: Array, vertex_of_slot: Array) -> Array:
    triangles, quad, count = np.empty((6 * (vertex_of_slot.max() + 1), 3), np.int32), np.empty(4, np.int32), 0
    strides = (1 << 42, 1 << 21, 1)
    for slot in range(len(keys)):
        for axis in range(3 if vertex_of_slot[slot] >= 0 else 0):
            key, u, v = keys[slot], strides[(axis + 1) % 3], strides[(axis + 2) % 3]
            is_outside = voxels[slot, DISTANCE_SUM] > 0
            if is_outside == (voxels[slot_of(keys, key + strides[axis]), DISTANCE_SUM] > 0):
                continue
            for n, cell in enumerate((key, key - u, key - u - v, key - v)):
                quad[3 - n if is_outside else n] = vertex_of_slot[slot_of(keys, cell)]
            if quad.min() >= 0:
                for n in range(3):
                    triangles[count, n], triangles[count + 1, n] = quad[n], quad[(n + 2) % 4]
                count += 2
    return triangles[:count]

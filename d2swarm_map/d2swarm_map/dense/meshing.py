"""The zero crossing of a distance field, by surface nets: a vertex in each cell that it cuts, a quad on each edge."""

import math
from typing import NamedTuple

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel, kernel
from d2swarm_estimation.voxels import voxel_keys
from d2swarm_map.dense.surfels import COLUMNS, GREY, SIZE, WEIGHT, stacked
from d2swarm_map.dense.tsdf import BLOCK, DISTANCE_SUM, GREY_SUM, SIDE, WEIGHT_SUM, Volume, place_in_block, slot_of

_ANY_WEIGHT = 1e-6
_MAX_JUMP = 6.0  # voxels; a larger step between neighbours is the seam behind an object, not a surface


class Mesh(NamedTuple):
    vertices: Array  # surfels
    triangles: Array  # (n, 3) int32, counter-clockwise from outside


def surface(volume: Volume, min_weight: float) -> Array:
    """Surfels where every voxel around has been measured with at least this weight."""
    return _vertices(volume, min_weight)[0]


def mesh_of(surfels: Array) -> Mesh:
    """One mesh through surfels of any origin. Where they overlap they are averaged, and finer ones replace coarser."""
    vertices, triangles = stacked([]), np.zeros((0, 3), np.int32)
    for voxel_m in np.unique(surfels[:, SIZE]).tolist():
        layer = surfels[surfels[:, SIZE] == voxel_m]
        mesh = _mesh_layer(layer[~np.isin(voxel_keys(layer, 2 * voxel_m), voxel_keys(vertices, 2 * voxel_m))], voxel_m)
        vertices, triangles = stacked([vertices, mesh.vertices]), np.vstack([triangles, mesh.triangles + len(vertices)])
    return Mesh(vertices, triangles)


def _mesh_layer(surfels: Array, voxel_m: float) -> Mesh:
    volume = Volume(voxel_m)
    volume.add_surface(surfels)
    vertices, slots = _vertices(volume, _ANY_WEIGHT)
    vertex_of_slot, quads = np.full(len(volume.voxels), -1, np.int32), np.empty((3 * len(slots), 4), np.int32)
    vertex_of_slot[slots] = np.arange(len(slots))
    quads = quads[: _find_quads(volume.table, volume.corners, volume.voxels, slots, vertex_of_slot, quads)]
    is_used = np.bincount(quads.ravel(), minlength=len(slots)) > 0
    rows = np.cumsum(is_used, dtype=np.int32) - 1
    return Mesh(vertices[is_used], rows[quads[:, [0, 1, 2, 2, 3, 0]]].reshape(-1, 3))


def _vertices(volume: Volume, min_weight: float) -> tuple[Array, Array]:
    """One in each cell that the surface cuts, and the slot of the voxel at that cell's lowest corner."""
    most = BLOCK * len(volume.corners)
    vertices, slots = np.empty((most, COLUMNS), np.float32), np.empty(most, np.int64)
    count = _find_vertices(volume.table, volume.corners, volume.voxels, min_weight, vertices, slots)
    vertices = vertices[:count].copy()
    vertices[:, :3] *= volume.voxel_m
    vertices[:, SIZE] = volume.voxel_m
    return vertices, slots[:count]


@kernel
def _find_vertices(
    table: Array, corners: Array, voxels: Array, min_weight: float, vertices: Array, slots: Array
) -> int:
    distances, sums, count = np.empty(8), np.empty(6), 0
    starts, around = (
        np.empty(8, np.int64),
        np.empty(8, np.int64),
    )  # slots: of the blocks that cells reach into; of a cell
    for block in range(len(corners)):
        x, y, z = corners[block, 0], corners[block, 1], corners[block, 2]
        for n in range(8):
            starts[n] = slot_of(table, x + SIDE * (n & 1), y + SIDE * (n >> 1 & 1), z + SIDE * (n >> 2))
        for place in range(BLOCK):
            weight, outside = math.inf, 0
            for n in range(8):
                i, j, k = (place >> 4) + (n & 1), (place >> 2 & 3) + (n >> 1 & 1), (place & 3) + (n >> 2)
                around[n] = starts[i >> 2 | j >> 2 << 1 | k >> 2 << 2] + place_in_block(i, j, k)
                weight = min(weight, voxels[around[n], WEIGHT_SUM])
                outside += voxels[around[n], DISTANCE_SUM] > 0
                if weight < min_weight:
                    break
            if weight < min_weight or outside % 8 == 0:
                continue
            grey = 0.0
            for n in range(8):
                distances[n] = voxels[around[n], DISTANCE_SUM] / voxels[around[n], WEIGHT_SUM]
                grey += voxels[around[n], GREY_SUM] / voxels[around[n], WEIGHT_SUM] / 8
            cuts = _cut_edges(distances, sums)
            if cuts > 0:
                slope = math.sqrt(sums[3] ** 2 + sums[4] ** 2 + sums[5] ** 2) + 1e-9
                for axis in range(3):
                    vertices[count, axis] = corners[block, axis] + (place >> 4 - 2 * axis & 3) + sums[axis] / cuts
                    vertices[count, 3 + axis] = sums[3 + axis] / slope
                vertices[count, GREY], vertices[count, WEIGHT], slots[count] = grey, weight, around[0]
                count += 1
    return count


@in_place_kernel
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


@in_place_kernel
def _find_quads(table: Array, corners: Array, voxels: Array, slots: Array, vertex_of_slot: Array, quads: Array) -> int:
    """For each edge that the surface cuts, the vertices of the four cells around it."""
    count = 0
    for slot in slots:
        block, is_outside = slot // BLOCK, voxels[slot, DISTANCE_SUM] > 0
        x, y, z = (
            corners[block, 0] + (slot >> 4 & 3),
            corners[block, 1] + (slot >> 2 & 3),
            corners[block, 2] + (slot & 3),
        )
        for axis in range(3):
            i, j, k = int(axis == 0), int(axis == 1), int(axis == 2)
            if is_outside == (voxels[slot_of(table, x + i, y + j, z + k), DISTANCE_SUM] > 0):
                continue
            least = 0
            for n in range(4):
                u, v = (n + 1) >> 1 & 1, n >> 1  # steps back along the next axis, and the one after it
                vertex = vertex_of_slot[slot_of(table, x - u * k - v * j, y - u * i - v * k, z - u * j - v * i)]
                quads[count, 3 - n if is_outside else n], least = vertex, min(least, vertex)
            count += least == 0
    return count

"""The compact forms of bearings and covariances in packets, and small helpers for stacks of vectors."""

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from d2swarm_core.arrays import Array

_BEARING_SCALE = 16384  # a step of 0.12 mrad, out to 126° from the axis


def pack_bearings(bearings: Array) -> Array:
    projected = bearings[:, :2] / np.maximum(1 + bearings[:, 2:], 1e-9)
    return np.rint(projected * _BEARING_SCALE).clip(-32767, 32767).astype(np.int16)


def unpack_bearings(packed: Array) -> Array:
    projected = packed / _BEARING_SCALE
    squared = np.square(projected).sum(axis=1, keepdims=True)
    return np.hstack([2 * projected, 1 - squared]) / (1 + squared)


def pack_covariances(covariances: Array) -> Array:
    """As Cholesky factors, so that rounding cannot make them indefinite."""
    rows, columns = np.tril_indices(covariances.shape[1])
    return np.linalg.cholesky(covariances)[:, rows, columns].astype(np.float32)


def unpack_roots(packed: Array, size: int) -> Array:
    roots = np.zeros((len(packed), size, size))
    rows, columns = np.tril_indices(size)
    roots[:, rows, columns] = packed
    return roots


def unpack_covariances(packed: Array, size: int) -> Array:
    roots = unpack_roots(packed, size)
    return roots @ roots.swapaxes(1, 2)


def hats(vectors: Array) -> Array:
    """`lie.hat` of each row."""
    matrices = np.zeros((len(vectors), 3, 3))
    matrices[:, [2, 0, 1], [1, 2, 0]], matrices[:, [1, 2, 0], [2, 0, 1]] = vectors, -vectors
    return matrices


def rotations(vectors: Array) -> Array:
    return Rotation.from_rotvec(vectors).as_matrix()


def rotation_vectors(matrices: Array) -> Array:
    return Rotation.from_matrix(matrices).as_rotvec()


def shifted(shifts: Array) -> Array:
    """Poses from rows of a rotation vector and a position."""
    return lie.pose(rotations(shifts[:, :3]), shifts[:, 3:])


def times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)


def sum_by(groups: Array, values: Array, count: int) -> Array:
    """The sum of the values in each of `count` groups."""
    members = sparse.csc_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (count, len(groups)))
    return (members @ values.reshape(len(groups), np.prod(values.shape[1:], dtype=int))).reshape(-1, *values.shape[1:])

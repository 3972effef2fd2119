"""Checks and conversions of single fields."""

import math

import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_core.lie import from_quaternion, to_quaternion

_LARGEST = 1e15  # products of such numbers stay finite, in single precision too
_FEW = 32  # up to here, a list is quicker than numpy


class DecodeError(ValueError):
    """The bytes are not a valid message of the expected type."""


def require_finite(numbers: tuple[float, ...] | Array, name: str) -> None:
    if isinstance(numbers, tuple):
        size = math.hypot(*numbers)
    elif len(numbers) <= _FEW:
        size = math.hypot(*numbers.tolist())
    else:
        size = float(np.abs(numbers).max())
    if not size < _LARGEST:
        raise DecodeError(f"{name} holds {size}, which is not a usable number")


@kernel
def rows_from_poses(poses: Array) -> Array:
    rows = np.empty(7 * len(poses))
    R = np.empty((3, 3))
    for n in range(len(poses)):
        for i in range(3):
            rows[7 * n + i] = poses[n, i, 3]
            for j in range(3):
                R[i, j] = poses[n, i, j]
        q = to_quaternion(R)
        for i in range(4):
            rows[7 * n + 3 + i] = q[i]
    return rows


@kernel
def poses_from_rows(rows: Array) -> tuple[Array, bool]:
    """The poses, and whether every quaternion had unit length."""
    poses = np.zeros((len(rows) // 7, 4, 4))
    q = np.empty(4)
    all_unit = True
    for n in range(len(poses)):
        for i in range(4):
            q[i] = rows[7 * n + 3 + i]
        if not abs(q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2 - 1) < 1e-3:
            all_unit = False
        R = from_quaternion(q)
        for i in range(3):
            poses[n, i, 3] = rows[7 * n + i]
            for j in range(3):
                poses[n, i, j] = R[i, j]
        poses[n, 3, 3] = 1.0
    return poses, all_unit

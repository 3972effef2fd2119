"""The bearing of an inverse-depth landmark (Civera et al., Inverse Depth Parametrization), and its Jacobians.

A landmark is its anchor, two coordinates across its first direction, and its inverse depth. Unlike the camera
estimators' landmarks, its anchor is estimated, since no pose but the newest is. So it needs Jacobians of its own.
"""

from typing import NamedTuple

import numpy as np

from d2swarm_core.arrays import Array, normalised

ANCHOR, ACROSS, INVERSE_DEPTH, LANDMARK_SIZE = slice(0, 3), slice(3, 5), 5, 6


class Residuals(NamedTuple):
    """Two angles for each observation, and their Jacobians."""

    angles: Array
    by_pose: Array  # a turn about odom's axes through the IMU, and a shift
    by_camera: Array  # a turn of the camera alone, about odom's axes
    by_landmark: Array


def axes_around(directions: Array) -> Array:
    """For each unit vector, a rotation whose last row it is (Duff et al., Building an Orthonormal Basis, Revisited)."""
    x, y, z = directions.T
    sign = np.copysign(1.0, z)
    a = -1 / (sign + z)
    b = x * y * a
    return np.array([1 + sign * x * x * a, sign * b, -sign * x, b, sign + y * y * a, -y, x, y, z]).T.reshape(-1, 3, 3)


def rays(landmarks: Array, axes: Array, centres: Array) -> Array:
    """From each centre to its landmark, times the inverse depth, which keeps it finite for a far one."""
    directions = (landmarks[:, None, ACROSS] @ axes[:, :2])[:, 0] + axes[:, 2]
    return directions + landmarks[:, INVERSE_DEPTH, None] * (landmarks[:, ANCHOR] - centres)


def residuals(landmarks: Array, axes: Array, position: Array, levers: Array, bearings: Array) -> Residuals:
    """Predicted less observed. `levers` lead from the IMU to each observation's camera; all is on odom's axes."""
    centres, inverse_depths = position + levers, landmarks[:, INVERSE_DEPTH, None]
    predicted = rays(landmarks, axes, centres)
    across = axes_around(normalised(predicted))[:, :2]
    by_ray = across / np.linalg.norm(predicted, axis=1)[:, None, None]
    by_anchor = inverse_depths[..., None] * by_ray
    by_camera = across[:, ::-1] * [[-1.0], [1.0]]
    by_turn = by_camera + np.cross(by_anchor, levers[:, None])
    by_direction = by_ray @ axes[:, :2].transpose(0, 2, 1)
    by_depth = by_ray @ (landmarks[:, ANCHOR] - centres)[..., None]
    angles = -(across @ bearings[..., None])[..., 0]
    angles[(predicted * bearings).sum(axis=1) <= 0] = np.pi / 2
    return Residuals(
        angles,
        np.concatenate([by_turn, -by_anchor], axis=2),
        by_camera,
        np.concatenate([by_anchor, by_direction, by_depth], axis=2),
    )

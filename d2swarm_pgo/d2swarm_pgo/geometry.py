"""Stacks of poses. A perturbation is a rotation vector about the map's axes, then a change of position."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array, kernel

_ROWS, _COLUMNS = np.triu_indices(6)
_AHEAD, _BEHIND = np.array([1, 2, 0]), np.array([2, 0, 1])


@kernel
def perturbation(T: Array, T_base: Array) -> Array:
    """What turns each base pose into T (Eq. 32)."""
    delta = np.empty((len(T), 6))
    R = np.empty((3, 3))
    for n in range(len(T)):
        for i in range(3):
            for j in range(3):
                R[i, j] = T[n, i, 0] * T_base[n, j, 0] + T[n, i, 1] * T_base[n, j, 1] + T[n, i, 2] * T_base[n, j, 2]
        phi = lie.so3_log(R)
        for i in range(3):
            delta[n, i], delta[n, 3 + i] = phi[i], T[n, i, 3] - T_base[n, i, 3]
    return delta


@kernel
def perturbed(T: Array, delta: Array) -> Array:
    """Move each pose along a screw, so that a step which turns many poses together keeps them rigid."""
    moved = T.copy()
    phi = np.empty(3)
    for n in range(len(T)):
        for i in range(3):
            phi[i] = delta[n, i]
        R, J = lie.so3_exp(phi), lie.right_jacobian(phi)
        for i in range(3):
            for j in range(3):
                moved[n, i, j] = R[i, 0] * T[n, 0, j] + R[i, 1] * T[n, 1, j] + R[i, 2] * T[n, 2, j]
                moved[n, i, 3] += J[j, i] * delta[n, 3 + j]
    return moved


def carried(T: Array, covariance: Array) -> Array:
    """The covariance of Adjoint(T) xi, given that of xi. Either may be a stack."""
    R, p = T[..., :3, :3], T[..., :3, 3, None]
    adjoint = np.zeros((*T.shape[:-2], 6, 6))
    adjoint[..., :3, :3] = adjoint[..., 3:, 3:] = R
    adjoint[..., 3:, :3] = p[..., _AHEAD, :] * R[..., _BEHIND, :] - p[..., _BEHIND, :] * R[..., _AHEAD, :]
    return adjoint @ covariance @ np.swapaxes(adjoint, -1, -2)


def twists(T: Array) -> Array:
    """The logarithm of each pose: the screw along which `perturbed` takes the identity there."""
    phi, p = np.split(perturbation(np.ascontiguousarray(T), np.tile(np.eye(4), (len(T), 1, 1))), 2, axis=1)
    half = np.maximum(np.linalg.norm(phi, axis=1, keepdims=True) / 2, 1e-3)
    swept = _cross(phi, p)
    return np.hstack([phi, p - swept / 2 + (1 - half / np.tan(half)) / (2 * half) ** 2 * _cross(phi, swept)])


def _cross(u: Array, v: Array) -> Array:
    return u[:, _AHEAD] * v[:, _BEHIND] - u[:, _BEHIND] * v[:, _AHEAD]


def progress(drift: Array) -> Array:
    """How far along its segment a keyframe is, by the variance of the rotation, which no choice of frame changes."""
    return np.trace(drift[..., :3, :3], axis1=-2, axis2=-1)


def edge_chi2(T_a: Array, T_b: Array, T_a_b: Array, information: Array) -> Array:
    """Of a stack of edges, with their ends at these poses."""
    errors = twists(lie.inverse(T_a @ T_a_b) @ T_b)
    return np.einsum("ni,nij,nj->n", errors, information, errors)


def axis_variances(covariance: Array) -> Array:
    """The mean of the diagonal, for rotation and for position."""
    return np.diagonal(covariance, axis1=-2, axis2=-1).reshape(*covariance.shape[:-2], 2, 3).mean(-1)


def packed(covariances: Array) -> Array:
    """The upper triangles of 6x6 matrices."""
    return covariances[..., _ROWS, _COLUMNS]


def unpacked(triangles: Array) -> Array:
    covariances = np.zeros((*triangles.shape[:-1], 6, 6))
    covariances[..., _ROWS, _COLUMNS] = covariances[..., _COLUMNS, _ROWS] = triangles
    return covariances


def nearest_rotation(matrices: Array) -> Array:
    """Eq. 30."""
    U, _, Vt = np.linalg.svd(matrices)
    U[..., 2] *= np.sign(np.linalg.det(U @ Vt))[..., None]
    return U @ Vt


def fit_frames(T_new: Array, T_old: Array, level: bool) -> Array:
    """T_new_old from the same poses in two frames. Between `level` frames it turns about z alone."""
    turns = (T_new[:, :3, :3] @ np.swapaxes(T_old[:, :3, :3], 1, 2)).sum(0)
    R = lie.yaw_rotation(lie.nearest_yaw(turns)) if level else nearest_rotation(turns)
    return lie.pose(R, np.median(T_new[:, :3, 3] - T_old[:, :3, 3] @ R.T, axis=0))

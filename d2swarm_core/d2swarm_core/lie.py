"""Rotations (3x3) and poses (4x4). `T_a_b` maps points from frame b into frame a.

Tangent vectors and 6x6 covariances put rotation first, then translation. Quaternions are x, y, z, w.
The kernels take one element and can be called from other kernels; the plain functions also take stacks.
"""

import math

import numpy as np

from d2swarm_core.arrays import Array, kernel


@kernel
def matmul(A: Array, B: Array) -> Array:
    """A @ B for small matrices in kernels, where a BLAS call would cost more than the product."""
    product = np.zeros((A.shape[0], B.shape[1]))
    for i in range(A.shape[0]):
        for k in range(A.shape[1]):
            for j in range(B.shape[1]):
                product[i, j] += A[i, k] * B[k, j]
    return product


@kernel
def matvec(A: Array, x: Array) -> Array:
    product = np.zeros(A.shape[0])
    for i in range(A.shape[0]):
        for k in range(A.shape[1]):
            product[i] += A[i, k] * x[k]
    return product


@kernel
def hat(v: Array) -> Array:
    """The matrix of the cross product: hat(v) @ w = v × w."""
    K = np.zeros((3, 3))
    K[0, 1], K[0, 2], K[1, 2] = -v[2], v[1], -v[0]
    K[1, 0], K[2, 0], K[2, 1] = v[2], -v[1], v[0]
    return K


@kernel
def _series(v: Array, first: float, second: float) -> Array:
    """I + first·hat(v) + second·hat(v)²."""
    M = hat(v)
    squared = v[0] ** 2 + v[1] ** 2 + v[2] ** 2
    for i in range(3):
        for j in range(3):
            M[i, j] = first * M[i, j] + second * v[i] * v[j]
        M[i, i] += 1.0 - second * squared
    return M


@kernel
def so3_exp(phi: Array) -> Array:
    angle = math.sqrt(phi[0] ** 2 + phi[1] ** 2 + phi[2] ** 2)
    if angle < 1e-6:
        return _series(phi, 1.0, 0.5)
    return _series(phi, math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2)


@kernel
def right_jacobian(phi: Array) -> Array:
    """Exp(phi + d) ≈ Exp(phi) Exp(right_jacobian(phi) d). The left Jacobian is its transpose."""
    angle = math.sqrt(phi[0] ** 2 + phi[1] ** 2 + phi[2] ** 2)
    if angle < 1e-4:
        return _series(phi, -0.5, 1 / 6)
    return _series(phi, -(1 - math.cos(angle)) / angle**2, (angle - math.sin(angle)) / angle**3)


@kernel
def right_jacobian_inverse(phi: Array) -> Array:
    angle = math.sqrt(phi[0] ** 2 + phi[1] ** 2 + phi[2] ** 2)
    if angle < 1e-4:
        return _series(phi, 0.5, 1 / 12)
    return _series(phi, 0.5, (1 - 0.5 * angle / math.tan(angle / 2)) / angle**2)


@kernel
def to_quaternion(R: Array) -> Array:
    """The unit quaternion with w ≥ 0, computed from the largest component to stay exact near a half turn."""
    q = np.empty(4)
    trace = R[0, 0] + R[1, 1] + R[2, 2]
    i = 0 if R[0, 0] >= max(R[1, 1], R[2, 2]) else (1 if R[1, 1] >= R[2, 2] else 2)
    if trace >= R[i, i]:
        q[0], q[1], q[2], q[3] = R[2, 1] - R[1, 2], R[0, 2] - R[2, 0], R[1, 0] - R[0, 1], 1 + trace
    else:
        j, k = (i + 1) % 3, (i + 2) % 3
        q[i], q[j], q[k], q[3] = 1 - trace + 2 * R[i, i], R[j, i] + R[i, j], R[k, i] + R[i, k], R[k, j] - R[j, k]
    scale = math.copysign(1.0, q[3]) / math.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2)
    for n in range(4):
        q[n] *= scale
    return q


@kernel
def from_quaternion(q: Array) -> Array:
    scale = 2 / (q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2)
    return _series(q, scale * q[3], scale)


@kernel
def so3_log(R: Array) -> Array:
    q = to_quaternion(R)
    sine = math.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2)
    scale = 2.0 if sine < 1e-10 else 2 * math.atan2(sine, q[3]) / sine
    phi = np.empty(3)
    for n in range(3):
        phi[n] = scale * q[n]
    return phi


def pose(R: Array, p: Array) -> Array:
    T = np.zeros((*np.shape(p)[:-1], 4, 4))
    T[..., :3, :3], T[..., :3, 3], T[..., 3, 3] = R, p, 1.0
    return T


def inverse(T: Array) -> Array:
    R = np.swapaxes(T[..., :3, :3], -1, -2)
    return pose(R, -(R @ T[..., :3, 3:])[..., 0])


def transform(T: Array, points: Array) -> Array:
    """Apply one pose to rows of points."""
    return points @ T[:3, :3].T + T[:3, 3]


def se3_exp(xi: Array) -> Array:
    return pose(so3_exp(xi[:3]), right_jacobian(xi[:3]).T @ xi[3:])


def se3_log(T: Array) -> Array:
    phi = so3_log(T[:3, :3].copy())
    return np.concatenate([phi, right_jacobian_inverse(phi).T @ T[:3, 3]])


def adjoint(T: Array) -> Array:
    """T Exp(xi) = Exp(adjoint(T) xi) T."""
    A = np.zeros((6, 6))
    A[:3, :3] = A[3:, 3:] = T[:3, :3]
    A[3:, :3] = hat(T[:3, 3].copy()) @ T[:3, :3]
    return A


def yaw_rotation(yaw: float) -> Array:
    cosine, sine = math.cos(yaw), math.sin(yaw)
    return np.array([[cosine, -sine, 0.0], [sine, cosine, 0.0], [0.0, 0.0, 1.0]])


def nearest_yaw(R: Array) -> float:
    """The angle of the rotation about z that is closest to R."""
    return math.atan2(R[1, 0] - R[0, 1], R[0, 0] + R[1, 1])


def level_rotation(up: Array) -> Array:
    """The shortest rotation that turns the direction `up` onto +z."""
    x, y, z = up / np.linalg.norm(up)
    return from_quaternion(np.array([y, -x, 0.0, 1 + z] if z > -1 + 1e-9 else [1.0, 0.0, 0.0, 0.0]))


def warm_up() -> None:
    """Compile what the plain functions call."""
    T = se3_exp(np.ones(6))
    adjoint(T)
    se3_log(T)
    from_quaternion(to_quaternion(T[:3, :3]))
    to_quaternion(np.eye(3))

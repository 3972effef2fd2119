"""Bundle adjustment of points in x, y and z, seen by calibrated cameras.

The reprojection is the sliding window's. The elimination is not: `bundle.py` keeps inverse depths and calibration
states, and discards each landmark's coupling to the poses, from which callers here make covariances.

A pose's step is a turn about its own position, then a shift, both on the world's axes.
"""

from typing import NamedTuple

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel
from d2swarm_estimation.reprojection import POSE, RESIDUAL, ROW_SIZE, VIEW, observation_rows
from d2swarm_estimation.tables import LANDMARK, OBSERVATION, POSE_SIZE


def reproject(arms: Array, levers: Array, bearings: Array) -> tuple[Array, Array]:
    """Each observation's residual (2) in radians, and its Jacobian (2, 6) to the pose.

    Arms lead from the pose to the point, and levers from the pose to the camera. All three are on the world's axes.
    The Jacobian to the point is the negative of the last three columns.
    """
    vectors = np.empty((len(arms), 3, 3))
    vectors[:, 0], vectors[:, 1], vectors[:, 2] = arms, levers, bearings
    view, landmark, observation = np.zeros(1, VIEW), np.zeros(1, LANDMARK), np.zeros(1, OBSERVATION)
    view["R_camera"], landmark["inverse_depth"], observation["weight"] = np.eye(3), 1.0, 1.0
    rows = np.empty((len(arms), 3, ROW_SIZE))
    _fill_rows(vectors, view, landmark, observation, rows)
    is_behind = np.einsum("ni,ni->n", arms - levers, bearings) < 0  # the sine of that angle may be small
    return np.where(is_behind[:, None], 1.0, rows[:, :2, RESIDUAL]), rows[:, :2, POSE : POSE + POSE_SIZE].copy()


@in_place_kernel
def _fill_rows(vectors: Array, views: Array, landmarks: Array, observations: Array, rows: Array) -> None:
    """With the world's origin at the pose, a turn about the one is a turn about the other."""
    view, landmark, observation = views[0], landmarks[0], observations[0]
    for n in range(len(vectors)):
        for i in range(3):
            landmark.direction[i] = observation.bearing[i] = vectors[n, 2, i]
            landmark.anchor[i], view.centre[i] = vectors[n, 0, i] - vectors[n, 2, i], vectors[n, 1, i]
        observation_rows(view, landmark, observation, rows[n])


class NormalEquations(NamedTuple):
    H: Array  # of the poses
    g: Array
    coupling: Array  # (points, 3, 6 · poses)
    H_points: Array  # (points, 3, 3)
    g_points: Array


def normal_equations(
    poses: Array, points: Array, residuals: Array, jacobians: Array, weights: Array, pose_count: int, point_count: int
) -> NormalEquations:
    """`poses` and `points` have each observation's row among those."""
    size = POSE_SIZE * pose_count
    shapes = (size, size), (size,), (point_count, 3, size), (point_count, 3, 3), (point_count, 3)
    equations = NormalEquations(*(np.zeros(shape) for shape in shapes))
    _accumulate(np.column_stack([poses, points]), np.array(residuals, order="C"), jacobians, weights, *equations)
    return equations


@in_place_kernel
def _accumulate(
    indices: Array,
    residuals: Array,
    jacobians: Array,
    weights: Array,
    H: Array,
    g: Array,
    coupling: Array,
    H_points: Array,
    g_points: Array,
) -> None:
    for n in range(len(indices)):
        J, r, at, row = jacobians[n], residuals[n], POSE_SIZE * indices[n, 0], indices[n, 1]
        for i in range(POSE_SIZE):
            slope = weights[n] * (J[0, i] * r[0] + J[1, i] * r[1])
            g[at + i] += slope
            if i >= 3:
                g_points[row, i - 3] -= slope
            for j in range(POSE_SIZE):
                curvature = weights[n] * (J[0, i] * J[0, j] + J[1, i] * J[1, j])
                H[at + i, at + j] += curvature
                if i >= 3:
                    coupling[row, i - 3, at + j] -= curvature
                    if j >= 3:
                        H_points[row, i - 3, j - 3] += curvature


class Reduced:
    """The poses' normal equations `H` and `g`, with the points eliminated (Schur). `damping` is for each point."""

    def __init__(self, equations: NormalEquations, damping: Array | float) -> None:
        H, g, coupling, H_points, g_points = equations
        self.covariances = np.linalg.inv(H_points + np.multiply.outer(damping, np.eye(3)))  # with the poses fixed
        self.by_poses = -self.covariances @ coupling  # how each point follows the poses
        self._steps = -np.einsum("nij,nj->ni", self.covariances, g_points)
        self.H = H + coupling.reshape(-1, len(g)).T @ self.by_poses.reshape(-1, len(g))
        self.g = g + self._steps.ravel() @ coupling.reshape(-1, len(g))

    def point_steps(self, pose_steps: Array) -> Array:
        return self._steps + self.by_poses @ pose_steps.ravel()


def warm_up() -> None:
    vectors, rows = np.eye(3), np.zeros(3, np.int64)
    normal_equations(rows, rows, *reproject(vectors, 0 * vectors, vectors), np.ones(3), 1, 1)

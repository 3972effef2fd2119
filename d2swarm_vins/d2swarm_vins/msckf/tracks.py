"""Features that never enter the state: triangulated, used once and projected out (Eq. 17 to 19)."""

from dataclasses import dataclass

import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_estimation import bundle, reprojection
from d2swarm_estimation.reprojection import HUBER, RESIDUAL, ROW_SIZE, observation_rows
from d2swarm_estimation.robust import huber_weight
from d2swarm_estimation.tables import tangents
from d2swarm_vins.window.window import Window, positions

_OUTLIER = 4.0  # sigmas, or medians where the poses themselves are off
_ITERATIONS = 2
_LEAST_KEYFRAMES = 3  # of a track that is used before it has to be


@dataclass(frozen=True, eq=False)
class Constraints:
    """Normal equations in the calibration and the clones, and each landmark as a function of the same errors."""

    information: Array
    gradient: Array
    landmarks: Array
    factors: Array  # lower triangular: factorᵀ · the landmark's step + whitened · (errors, 1) is unit noise
    whitened: Array

    def points(self, rows: Array) -> tuple[Array, Array, Array]:
        """Positions, the Jacobians of their errors to (errors, 1), and roots of the noise on top of that."""
        landmarks, by_step = self.landmarks[rows], _position_jacobians(self.landmarks[rows])
        roots = by_step @ np.linalg.inv(self.factors[rows]).transpose(0, 2, 1)
        return positions(landmarks), -roots @ self.whitened[rows], roots


def triangulate(window: Window, views: Array) -> None:
    """Fit every landmark to the clones as they are, and drop the observations that do not fit."""
    indices = window.indices(window.observations)
    for _ in range(_ITERATIONS):
        blocks, gradients = _normal_equations(views, window.landmarks, window.observations, indices)
        factors = np.linalg.cholesky(blocks)
        bundle.retract_landmarks(window.landmarks, factors, np.linalg.solve(factors, gradients)[..., 0].copy())
    errors = reprojection.observation_errors(views, window.landmarks, window.observations, indices)
    is_newest = indices[:, 0] == len(window.frames) - 1
    typical = np.median(errors[is_newest]) if is_newest.any() else 0.0
    if not (fits := errors < _OUTLIER * max(typical, 1.0)).all():
        window.keep_observations(fits)


def due(window: Window, tracked: Array, clones: int) -> Array:
    """Which landmarks to use now: those that are lost, or seen by the clone that leaves next.

    The longest of the others make up a steady share, since tracks that were born together would all be due together.
    """
    frame_of, landmark_of = window.indices(window.observations).T
    spans = np.zeros(len(window.landmarks), np.int64)
    spans[landmark_of[::-1]] = len(window.frames) - frame_of[::-1]  # observations are in order of time
    is_due = ~np.isin(window.landmarks["id"], tracked) | (spans >= clones)
    shortfall = len(spans) // clones - np.count_nonzero(is_due)
    if shortfall > 0:
        longest = np.argsort(-spans * ~is_due, kind="stable")[:shortfall]
        is_due[longest[spans[longest] >= _LEAST_KEYFRAMES]] = True
    return is_due


def constrain(window: Window, views: Array, chosen: Array, first_positions: Array) -> Constraints:
    """The Schur complement of the chosen landmarks, which equals their projection onto the null space in Eq. 18."""
    indices = window.indices(window.observations)
    used = chosen[indices[:, 1]]
    indices = np.column_stack([indices[used, 0], (np.cumsum(chosen) - 1)[indices[used, 1]]])
    landmarks, pivot = window.landmarks.compress(chosen), first_positions[-1]
    near_views, near_landmarks = views.copy(), landmarks.copy()
    near_views["centre"] -= pivot
    near_landmarks["anchor"] -= pivot
    block, W, factors = bundle.linearise(
        near_views, near_landmarks, window.observations.compress(used), indices, *views.shape
    )

    # Those Jacobians turn every clone about the pivot. Ours turn each about its first estimate.
    J, at = np.eye(len(block)), window.calibration.size + 6 * np.arange(len(first_positions))[:, None]
    levers = first_positions - pivot
    following, preceding = at + np.array([1, 2, 0]), at + np.array([2, 0, 1])
    J[3 + preceding, following], J[3 + following, preceding] = levers, -levers  # each clone's hat(lever)
    rows = W.reshape(-1, len(block)) @ J
    block = J.T @ block @ J - rows.T @ rows
    return Constraints(block[:-1, :-1], block[:-1, -1], landmarks, np.tril(factors), rows.reshape(W.shape))


@kernel
def _normal_equations(views: Array, landmarks: Array, observations: Array, indices: Array) -> tuple[Array, Array]:
    blocks, gradients = np.zeros((len(landmarks), 3, 3)), np.zeros((len(landmarks), 3, 1))
    rows = np.zeros((3, ROW_SIZE))
    for point in range(len(landmarks)):
        for i in range(3):
            blocks[point, i, i] = 1e-3  # one ray leaves the depth open
    for n in range(len(observations)):
        point = indices[n, 1]
        count = observation_rows(views[indices[n, 0], observations[n].camera], landmarks[point], observations[n], rows)
        weight = huber_weight(rows[0, RESIDUAL] ** 2 + rows[1, RESIDUAL] ** 2, HUBER**2)
        for k in range(count):
            for i in range(3):
                gradients[point, i, 0] += weight * rows[k, RESIDUAL + 1 + i] * rows[k, RESIDUAL]
                for j in range(3):
                    blocks[point, i, j] += weight * rows[k, RESIDUAL + 1 + i] * rows[k, RESIDUAL + 1 + j]
    return blocks, gradients


@kernel
def _position_jacobians(landmarks: Array) -> Array:
    J = np.empty((len(landmarks), 3, 3))
    for n in range(len(landmarks)):
        direction, depth = landmarks[n].direction, 1 / landmarks[n].inverse_depth
        along = tangents(direction[0], direction[1], direction[2])
        for i in range(3):
            J[n, i, 0], J[n, i, 1], J[n, i, 2] = depth * along[i], depth * along[3 + i], -depth * depth * direction[i]
    return J

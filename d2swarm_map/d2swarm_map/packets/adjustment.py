"""Solves a subgraph from its own factors (Sect. III-B.3), and marginalises it (Eq. 4 and 5)."""

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from d2swarm_core.arrays import Array
from d2swarm_core.messages.packets import Subgraph
from d2swarm_estimation.points import Reduced, normal_equations
from d2swarm_estimation.robust import cauchy_weight
from d2swarm_map.packets.factors import STATE_SIZE, InertialFactors, Observations, States, with_observations

_ITERATIONS = 6
_POINT_DAMPING = 1e-6
_SETTLED = 1e-4  # metres or radians
_CAUCHY_SCALE, _LEAST_CAUCHY_SCALE = 4.0, 0.3  # in median errors; in sigmas
_OUTLIER, _CLEANING_ROUNDS = 3.0, 3  # in sigmas
# What a subgraph cannot tell, such as one camera's scale in steady flight, stays near the odometry's value.
_ODOMETRY_SIGMAS = np.repeat([0.01, 0.02, 0.05, 0.003, 0.05], 3)
# The odometry has used the same measurements, so covariances must not count on it. They assume no more than this.
_VAGUE_SIGMAS = np.repeat([3.0, 100.0, 30.0, 1.0, 10.0], 3)
_GAUGE, _GAUGE_WEIGHT = np.arange(2, 6), 1e10  # the first keyframe's yaw and position; gravity tells its tilt


def well_constrained(subgraph: Subgraph) -> Subgraph:
    """Without the observations that contradict the odometry's poses, and the landmarks that cannot be placed."""
    states = States.first_guess(subgraph)
    for rounds_left in reversed(range(_CLEANING_ROUNDS)):
        observations = Observations(subgraph)
        points, is_sound = observations.triangulate(states)
        errors = np.linalg.norm(observations.linearise(states, points)[0], axis=1)
        worst = np.zeros(len(points))
        np.fmax.at(worst, observations.landmarks, errors)
        is_clean = (is_sound & (worst < _OUTLIER))[observations.landmarks]
        if is_clean.all():
            break
        subgraph = with_observations(
            subgraph, is_clean | ((errors < worst[observations.landmarks]) & (rounds_left > 0))
        )
    return subgraph


class Adjustment:
    """The most likely states and landmarks of a subgraph. Raises LinAlgError if its numbers allow none."""

    def __init__(self, subgraph: Subgraph) -> None:
        self.states = guess = States.first_guess(subgraph)
        observations = Observations(subgraph)
        points, is_sound = observations.triangulate(guess)
        self.subgraph, self.points = with_observations(subgraph, is_sound[observations.landmarks]), points[is_sound]
        self._observations, count = Observations(self.subgraph), len(guess.R)
        self._inertial = InertialFactors(self.subgraph)
        self._pose_columns = np.arange(count * STATE_SIZE).reshape(count, STATE_SIZE)[:, :6].ravel()
        prior = np.tile(_ODOMETRY_SIGMAS**-2, count)
        for _ in range(_ITERATIONS):
            gradient = self._linearise()
            steps = -self._solve(prior, gradient + prior * self.states.steps_from(guess).ravel())
            self.states = self.states.moved(steps.reshape(count, STATE_SIZE))
            self.points = self.points + self._visual.point_steps(steps[self._pose_columns])
            if np.abs(steps[self._pose_columns]).max() < _SETTLED:
                break

    def covariance(self, keyframes: Array, landmarks: Array) -> Array:
        """Of these keyframes' turns and shifts, then these landmarks: the inverse of the marginal of Eq. 5."""
        poses = np.eye(len(self._information))[:, self._pose_columns]
        of_poses = self._solve(np.tile(_VAGUE_SIGMAS**-2, len(self.states.R)), poses)[self._pose_columns]
        size = len(of_poses)
        rows = [np.eye(size).reshape(-1, 6, size)[keyframes], self._visual.by_poses[landmarks]]
        J = np.vstack([part.reshape(-1, size) for part in rows])
        own_noise = block_diag(np.zeros((6 * len(keyframes),) * 2), *self._visual.covariances[landmarks])
        return J @ of_poses @ J.T + own_noise

    def _linearise(self) -> Array:
        """Form the information of the states, with the landmarks eliminated, and return its gradient."""
        observations, counts = self._observations, (len(self.states.R), len(self.points))
        residuals, jacobians = observations.linearise(self.states, self.points)
        weights = _cauchy_weights(np.linalg.norm(residuals, axis=1))
        visual = normal_equations(
            observations.keyframes, observations.landmarks, residuals, jacobians, weights, *counts
        )
        self._visual = Reduced(visual, _POINT_DAMPING)
        self._information, gradient = self._inertial.normal_equations(self.states)
        self._information[np.ix_(self._pose_columns, self._pose_columns)] += self._visual.H
        gradient[self._pose_columns] += self._visual.g
        return gradient

    def _solve(self, prior_weights: Array, right: Array) -> Array:
        information = self._information + np.diag(prior_weights)
        information[_GAUGE, _GAUGE] += _GAUGE_WEIGHT
        return cho_solve(cho_factor(information), right)


def _cauchy_weights(errors: Array) -> Array:
    scale = max(_CAUCHY_SCALE * float(np.median(errors)) if len(errors) else 0.0, _LEAST_CAUCHY_SCALE)
    return cauchy_weight(errors**2, scale**2)

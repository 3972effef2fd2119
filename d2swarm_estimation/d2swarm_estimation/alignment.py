"""Uncertain transforms between two odom frames: inverting, chaining and fusing them."""

from dataclasses import dataclass

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array

_SHARES = np.array([0.0, 0.25, 0.5, 0.75, 1.0])
_LARGEST_VALUE, _LEAST_VARIANCE, _WORST_CONDITION = 1e6, 1e-20, 1e15


@dataclass(frozen=True, eq=False)
class UncertainPose:
    T: Array
    covariance: Array  # of xi in Exp(xi) · T

    def is_sound(self) -> bool:
        """Whether it can be computed with. What teammates send need not be."""
        if not (is_moderate(self.T) and np.isfinite(self.covariance).all()):
            return False
        least, *_, greatest = np.linalg.eigvalsh(self.covariance)
        return bool(least > max(_LEAST_VARIANCE, greatest / _WORST_CONDITION))

    def inverse(self) -> "UncertainPose":
        T = lie.inverse(self.T)
        return UncertainPose(T, moved(self.covariance, T))

    def __matmul__(self, other: "UncertainPose") -> "UncertainPose":
        return UncertainPose(self.T @ other.T, self.covariance + moved(other.covariance, self.T))

    def widened(self, covariance: Array) -> "UncertainPose":
        return UncertainPose(self.T, self.covariance + covariance)

    def distance(self, other: "UncertainPose") -> float:
        """The Mahalanobis distance to another estimate of the same pose."""
        error = lie.se3_log(other.T @ lie.inverse(self.T))
        return float(np.sqrt(error @ np.linalg.solve(self.covariance + other.covariance, error)))

    def position_variance(self, position: Array) -> float:
        """Of a point that the pose carries to this position, summed over the axes."""
        J = np.hstack([-lie.hat(position.copy()), np.eye(3)])
        return float(np.sum(J @ self.covariance * J))

    def intersect(self, other: "UncertainPose", share: float | None = None) -> "UncertainPose":
        """Covariance intersection, which holds however the two are correlated. `share` is the other's weight."""
        own, others = np.linalg.inv(self.covariance), np.linalg.inv(other.covariance)
        if share is None:
            share = _SHARES[np.argmax(np.linalg.slogdet(own + _SHARES[:, None, None] * (others - own))[1])]
        covariance = np.linalg.inv(own + share * (others - own))
        step = share * covariance @ others @ lie.se3_log(other.T @ lie.inverse(self.T))
        return UncertainPose(lie.se3_exp(step) @ self.T, covariance)


def is_moderate(*values: Array | float) -> bool:
    return bool(np.abs(np.concatenate(values, axis=None)).max(initial=0.0) < _LARGEST_VALUE)


def moved(covariance: Array, T_a_b: Array) -> Array:
    """The covariance in frame a of a perturbation that is given in frame b."""
    adjoint = lie.adjoint(T_a_b)
    return adjoint @ covariance @ adjoint.T


def around(position: Array, variances: Array) -> Array:
    """The covariance of independent turns about a point and shifts of it."""
    return moved(np.diag(variances), lie.pose(np.eye(3), position))

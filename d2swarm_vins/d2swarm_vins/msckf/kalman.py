"""The two things that happen to a covariance, both in place, and where each state lies in it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular

from d2swarm_core.arrays import Array

_RANK_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Layout:
    """The calibration; velocity and biases; a slot for each clone; a slot for each SLAM feature.

    Clones take their slots in turn, and the newest is the IMU's pose. Its error is a rotation about the odom frame's
    axes, then a shift. To overwrite a slot is to marginalise what it held, so the covariance never changes its size.
    """

    calibration: int
    clones: int
    features: int = 0

    @property
    def size(self) -> int:
        return self.calibration + 9 + 6 * self.clones + 3 * self.features

    @property
    def motion(self) -> Array:
        return np.arange(self.calibration, self.calibration + 9)

    def poses(self, numbers: Array | int) -> Array:
        """The columns of the clones of keyframes, which are numbered from 0."""
        return (self.calibration + 9 + 6 * (np.asarray(numbers)[..., None] % self.clones) + np.arange(6)).ravel()

    def inertial(self, number: int) -> Array:
        """The columns of rotation, position, velocity and biases, while this keyframe is the newest."""
        return np.concatenate([self.poses(number), self.motion])

    def points(self, slots: Array) -> Array:
        return (self.calibration + 9 + 6 * self.clones + 3 * slots[:, None] + np.arange(3)).ravel()


@dataclass(frozen=True, eq=False)
class Measurement:
    """residual = H · error[columns] + noise of unit variance."""

    columns: Array
    H: Array
    residual: Array

    @staticmethod
    def whitened(columns: Array, H: Array, residual: Array, noise: Array) -> "Measurement":
        weight = np.linalg.inv(np.linalg.cholesky(noise))
        return Measurement(columns, weight @ H, weight @ residual)

    @staticmethod
    def compressed(columns: Array, information: Array, gradient: Array) -> "Measurement":
        """The fewest rows with these normal equations. H is zero below its diagonal."""
        tolerance = _RANK_TOLERANCE * max(information.diagonal().max(), 1e6)
        root, pivots, rank, _ = lapack.dpstrf(information, tol=tolerance)
        H, order = np.triu(root[:rank]), pivots - 1
        if not rank:
            return Measurement(columns, H, np.zeros(0))
        residual = solve_triangular(H[:, :rank], -gradient[order[:rank]], trans="T", check_finite=False)
        return Measurement(columns[order], H, residual)

    def distance(self, P: Array) -> float:
        """The Mahalanobis distance of the residual."""
        S = self.H @ P[np.ix_(self.columns, self.columns)] @ self.H.T + np.eye(len(self.H))
        return float(np.sqrt(self.residual @ np.linalg.solve(S, self.residual)))


def replace(P: Array, targets: Array, sources: Array, A: Array, Q: Array) -> None:
    """error[targets] becomes A · error[sources] + noise of covariance Q: Eq. 12, 14 and 15 in one."""
    rows = A @ P[sources]
    block = rows[:, sources] @ A.T + Q
    rows[:, targets] = (block + block.T) / 2
    P[targets], P[:, targets] = rows, rows.T


def update(P: Array, measurement: Measurement) -> Array:
    """The Kalman update. Returns the correction; raises LinAlgError, with P untouched, if it has broken down."""
    columns, H = measurement.columns, measurement.H
    if not len(H):
        return np.zeros(len(P))
    HP = H @ P[columns]
    S = HP[:, columns] @ H.T
    S.flat[:: len(S) + 1] += 1.0
    whitening, _ = lapack.dtrtri(cholesky(S, lower=True, check_finite=False), lower=True)
    W = whitening @ HP
    correction = whitening @ measurement.residual @ W
    if not np.isfinite(correction).all():
        raise np.linalg.LinAlgError("the correction is not finite")
    P -= W.T @ W
    return correction

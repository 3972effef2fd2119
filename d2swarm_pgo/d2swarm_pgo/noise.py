"""How far to trust the covariances of front-ends. They leave out what errors have in common, so they are too small."""

import numpy as np

from d2swarm_core.arrays import Array

TILT_SIGMA = np.radians(1.5)  # of gravity at one keyframe; loose, because neighbouring keyframes err alike

_LOST_SIGMAS = np.repeat([0.5, 1.0], 3)  # radians, then metres, as all sigmas here
_STEP_INFLATION, _LOOP_INFLATION = 1.0, 1.0  # of the variances
_STEP_FLOOR = np.repeat([2e-4, 1e-3], 3)
_STEP_FLOOR_PER_METRE = np.repeat([5e-4, 5e-3], 3)
_LOOP_FLOOR = np.repeat([2e-3, 1e-2], 3)


def is_lost(step_covariance: Array) -> bool:
    return not (np.isfinite(step_covariance).all() and (np.diag(step_covariance) <= _LOST_SIGMAS**2).all())


def of_step(covariance: Array, length_m: float) -> Array:
    return _STEP_INFLATION * _usable(covariance) + np.diag(_STEP_FLOOR**2 + (_STEP_FLOOR_PER_METRE * length_m) ** 2)


def of_loop(covariance: Array) -> Array:
    return _LOOP_INFLATION * _usable(covariance) + np.diag(_LOOP_FLOOR**2)


def _usable(covariance: Array) -> Array:
    """Symmetric, and without the negative variances that rounding leaves."""
    variances, axes = np.linalg.eigh((covariance + covariance.T) / 2)
    return (axes * np.abs(variances)) @ axes.T

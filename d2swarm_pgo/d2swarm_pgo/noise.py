"""How far to trust the covariances of front-ends. They leave out what errors have in common, so they are too small."""

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.health import HealthState

TILT_SIGMA = np.radians(1.5)  # of gravity at one keyframe; loose, because neighbouring keyframes err alike
LOOP_FLOOR = np.diag(np.repeat([2e-3, 1e-2], 3) ** 2)  # radians, then metres, as all sigmas here

_LOST_SIGMAS = np.repeat([0.5, 1.0], 3)
_STEP_FLOOR = np.repeat([2e-4, 1e-3], 3)
_STEP_FLOOR_PER_METRE = np.repeat([5e-4, 5e-3], 3)
# What odometry that is not healthy may add: radians and metres in a second, and a share of the length.
_UNHEALTHY: dict[int, tuple[float, float, float]] = {
    HealthState.DEGRADED: (0.02, 0.2, 0.2),
    HealthState.LOST: (0.2, 1.0, 1.0),
}


def is_lost(step_covariance: Array) -> bool:
    return not (np.isfinite(step_covariance).all() and (np.diag(step_covariance) <= _LOST_SIGMAS**2).all())


def of_step(covariance: Array, length_m: float) -> Array:
    return _usable(covariance) + np.diag(_STEP_FLOOR**2 + (_STEP_FLOOR_PER_METRE * length_m) ** 2)


def of_health(state: int, length_m: float, duration_ns: int) -> Array:
    turn, shift, share = _UNHEALTHY.get(state, (0.0, 0.0, 0.0))
    seconds = duration_ns / NS_PER_S
    return np.diag(np.repeat([turn**2 * seconds, shift**2 * seconds + (share * length_m) ** 2], 3))


def of_loop(covariance: Array) -> Array:
    return _usable(covariance) + LOOP_FLOOR


def _usable(covariance: Array) -> Array:
    """Symmetric, and without the negative variances that rounding leaves. It may be a stack."""
    variances, axes = np.linalg.eigh((covariance + np.swapaxes(covariance, -1, -2)) / 2)
    return (axes * np.abs(variances)[..., None, :]) @ np.swapaxes(axes, -1, -2)

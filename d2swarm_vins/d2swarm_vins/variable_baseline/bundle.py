"""One drone's share of the bundle adjustment (Eq. 58): its own points, half of each range, and the consensus terms."""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from d2swarm_core.arrays import Array
from d2swarm_estimation.points import Reduced, normal_equations
from d2swarm_estimation.robust import cauchy_weight
from d2swarm_vins.variable_baseline import factors
from d2swarm_vins.variable_baseline.local_map import LocalMap
from d2swarm_vins.variable_baseline.window import Key

# The penalty of ADMM, as the turn that costs one sigma. A shift counts by the angle under which the scene sees it, so
# one value serves every height.
PENALTY_RAD = 3e-3
_POINT_DAMPING = 3e-6  # of a point's information across its rays. It holds the depth when parallax leaves the window


def adjust(local_map: LocalMap, targets: Mapping[Key, Array], range_sigma_m: float, penalty_rad: float) -> None:
    """One Gauss-Newton step. A pose without a target is held to where it is, which also fixes the gauge."""
    keys = sorted(local_map.poses)
    poses, points = local_map.stack(keys), local_map.points
    observations = local_map.window.observations(keys)
    known, rows = local_map.find(observations.track_ids)
    observations = observations.where(known)

    residuals, jacobians = factors.reproject(
        poses, observations.frames, points["position"][rows], observations.bearings
    )
    errors = np.linalg.norm(residuals, axis=1) * observations.weights
    weights = cauchy_weight(errors**2, factors.CAUCHY_CHI2) * observations.weights**2
    equations = normal_equations(observations.frames, rows, residuals, jacobians, weights, len(keys), len(points))
    reduced = Reduced(equations, _POINT_DAMPING * np.trace(equations.H_points, axis1=1, axis2=2) + 1e-12)
    H, g = reduced.H, reduced.g
    local_map.range_error_m = _add_ranges(H, g, factors.RangeFactors(local_map.window, keys), poses, range_sigma_m)
    penalty = (penalty_rad * np.repeat([(1.0, local_map.depths_m[key]) for key in keys], 3)) ** -2
    wanted = np.array([targets.get(key, T) for key, T in zip(keys, poses, strict=True)])
    H[np.diag_indices_from(H)] += penalty
    g += penalty * factors.steps_between(wanted, poses).ravel()

    steps = -cho_solve(cho_factor(H, check_finite=False), g, check_finite=False).reshape(-1, 6)
    local_map.poses = dict(zip(keys, factors.moved(poses, steps), strict=True))
    points["position"] += reduced.point_steps(steps)
    points["covariance"] = reduced.covariances
    # A point that most of its observations contradict is triangulated anew, if its track is still in the window.
    fitting = np.bincount(rows, errors < factors.OUTLIER_SIGMAS, len(points))
    local_map.points = points[(fitting >= 2) & (2 * fitting > np.bincount(rows, minlength=len(points)))]


def _add_ranges(H: Array, g: Array, ranges: factors.RangeFactors, poses: Array, sigma_m: float) -> float | None:
    """Returns their median error, if there are any."""
    if not len(ranges.measured):
        return None
    predicted, J = ranges.predict(poses)
    errors = predicted - ranges.measured
    median_m = float(np.median(np.abs(errors)))
    spread = max(sigma_m, 1.5 * median_m)  # or a wrong scale would reject every range
    weights = 0.5 * cauchy_weight((errors / spread) ** 2, factors.CAUCHY_CHI2) / sigma_m**2
    whitened = J * np.sqrt(weights)[:, None]
    H += whitened.T @ whitened
    g += J.T @ (weights * errors)
    return median_m

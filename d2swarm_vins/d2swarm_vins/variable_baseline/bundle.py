"""One drone's share of the bundle adjustment (Eq. 58): its own points, half of each range, and the consensus terms."""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from d2swarm_core.arrays import Array, kernel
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
    H, g, coupling, H_points, g_points = _accumulate(
        observations.frames, rows, residuals, jacobians, weights, len(keys), len(points)
    )
    _add_ranges(H, g, factors.RangeFactors(local_map.window, keys), poses, range_sigma_m)
    penalty = (penalty_rad * np.repeat([(1.0, local_map.depths_m[key]) for key in keys], 3)) ** -2
    wanted = np.array([targets.get(key, T) for key, T in zip(keys, poses, strict=True)])
    H[np.diag_indices_from(H)] += penalty
    g += penalty * factors.steps_between(wanted, poses).ravel()

    H_points += (_POINT_DAMPING * np.trace(H_points, axis1=1, axis2=2) + 1e-12)[:, None, None] * np.eye(3)
    points["covariance"] = np.linalg.inv(H_points)
    pose_steps, point_steps = _solve(H, g, coupling, points["covariance"], g_points)
    local_map.poses = dict(zip(keys, factors.moved(poses, pose_steps), strict=True))
    points["position"] += point_steps
    # A point that most of its observations contradict is triangulated anew, if its track is still in the window.
    fitting = np.bincount(rows, errors < factors.OUTLIER_SIGMAS, len(points))
    local_map.points = points[(fitting >= 2) & (2 * fitting > np.bincount(rows, minlength=len(points)))]


def _add_ranges(H: Array, g: Array, ranges: factors.RangeFactors, poses: Array, sigma_m: float) -> None:
    if len(ranges.measured):
        predicted, J = ranges.predict(poses)
        errors = predicted - ranges.measured
        spread = max(sigma_m, 1.5 * float(np.median(np.abs(errors))))  # or a wrong scale would reject every range
        weights = 0.5 * cauchy_weight((errors / spread) ** 2, factors.CAUCHY_CHI2) / sigma_m**2
        whitened = J * np.sqrt(weights)[:, None]
        H += whitened.T @ whitened
        g += J.T @ (weights * errors)


def _solve(H: Array, g: Array, coupling: Array, covariances: Array, g_points: Array) -> tuple[Array, Array]:
    """Eliminate the points, solve for the poses, and substitute back."""
    roots = np.linalg.cholesky(covariances).transpose(0, 2, 1)
    whitened = (roots @ coupling).reshape(-1, len(g))
    whitened_gradient = (roots @ g_points[:, :, None]).ravel()
    step = cho_solve(
        cho_factor(H - whitened.T @ whitened, check_finite=False),
        whitened.T @ whitened_gradient - g,
        check_finite=False,
    )
    return step.reshape(-1, 6), -np.einsum("nij,nj->ni", covariances, g_points + coupling @ step)


@kernel
def _accumulate(
    frames: Array, rows: Array, residuals: Array, jacobians: Array, weights: Array, frame_count: int, point_count: int
) -> tuple[Array, Array, Array, Array, Array]:
    """The normal equations: of the poses, between each point and the poses, and of each point."""
    H, g = np.zeros((6 * frame_count, 6 * frame_count)), np.zeros(6 * frame_count)
    coupling = np.zeros((point_count, 3, 6 * frame_count))
    H_points, g_points = np.zeros((point_count, 3, 3)), np.zeros((point_count, 3))
    for n in range(len(frames)):
        J, r, at, row = jacobians[n], residuals[n], 6 * frames[n], rows[n]
        for i in range(6):
            slope = weights[n] * (J[0, i] * r[0] + J[1, i] * r[1] + J[2, i] * r[2])
            g[at + i] += slope
            if i >= 3:
                g_points[row, i - 3] -= slope
            for j in range(6):
                curvature = weights[n] * (J[0, i] * J[0, j] + J[1, i] * J[1, j] + J[2, i] * J[2, j])
                H[at + i, at + j] += curvature
                if i >= 3:
                    coupling[row, i - 3, at + j] -= curvature
                    if j >= 3:
                        H_points[row, i - 3, j - 3] += curvature
    return H, g, coupling, H_points, g_points

"""Point-to-plane residuals (Eq. 9) and the degeneration test (Sect. V-E).

A pose is perturbed by a rotation about the map's axes through its own position, then by a shift.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf

from d2swarm_core.arrays import Array, kernel
from d2swarm_estimation.robust import cauchy_weight
from d2swarm_lio.mapping.plane_map import RANGE_VARIANCE

_FEWEST_MATCHES = 30
_EYE = np.eye(6)
_WEAKEST_SHARE = 0.003  # of the information; below it, a direction is held only by the noise in the planes' normals


@dataclass(frozen=True, eq=False)
class PlaneFit:
    """The cost ½ δᵀ·information·δ + gradientᵀ·δ of a pose's perturbation. It is flat along degenerate directions."""

    information: Array
    gradient: Array
    matches: int
    free: Array  # (6, k); freeᵀ·δ are the motions that the points do not fix
    support: float  # the points' mean weight: 1 if each lay on a plane that is known exactly

    @property
    def degenerate(self) -> bool:
        return self.free.shape[1] > 0


def fit_planes(points: Array, planes: Array, R: Array, p: Array, slack_m: float) -> PlaneFit:
    """Linearise at the pose (R, p). `planes` are as `PlaneMap.planes_at` gives them, one for each point."""
    information, gradient, lever_m, matches = normal_equations(points, planes, R, p, slack_m**2)
    total = information[3, 3] + information[4, 4] + information[5, 5]
    support = total * RANGE_VARIANCE / max(len(points), 1)
    if matches < _FEWEST_MATCHES:
        return PlaneFit(np.zeros((6, 6)), np.zeros(6), matches, _EYE, support)
    # In these units a turn moves a typical point as far as a shift does, so that one threshold serves both.
    scale = np.array([lever_m, lever_m, lever_m, 1.0, 1.0, 1.0])
    weakest = _WEAKEST_SHARE * total
    if dpotrf(information - weakest * scale**2 * _EYE)[1] == 0:  # positive definite, so no direction is weaker
        return PlaneFit(information, gradient, matches, _EYE[:, :0], support)
    strengths, directions = np.linalg.eigh(information / scale / scale[:, None])
    held, free = directions[:, strengths >= weakest], scale[:, None] * directions[:, strengths < weakest]
    projection = scale[:, None] * (held @ held.T) / scale
    return PlaneFit(projection @ information @ projection.T, projection @ gradient, matches, free, support)


@kernel
def placed(points: Array, R: Array, p: Array) -> Array:
    moved = np.empty_like(points)
    for n in range(len(points)):
        for i in range(3):
            moved[n, i] = R[i, 0] * points[n, 0] + R[i, 1] * points[n, 1] + R[i, 2] * points[n, 2] + p[i]
    return moved


@kernel
def normal_equations(
    points: Array, planes: Array, R: Array, p: Array, slack_variance: float
) -> tuple[Array, Array, float, int]:
    """JᵀWJ, JᵀWr, the typical lever arm and the number of matches. W has Cauchy weights, widened by the slack."""
    arms, rows = placed(points, R, np.zeros(3)), np.empty((7, len(points)))
    matches = 0
    for n in range(len(points)):
        nx, ny, nz, variance = planes[n, 0], planes[n, 1], planes[n, 2], planes[n, 4]
        if variance == 0:
            continue
        x, y, z = arms[n, 0], arms[n, 1], arms[n, 2]
        distance = nx * (x + p[0]) + ny * (y + p[1]) + nz * (z + p[2]) + planes[n, 3]
        weight = np.sqrt(cauchy_weight(distance**2, 6 * (variance + slack_variance)) / variance)
        for i, value in enumerate((y * nz - z * ny, z * nx - x * nz, x * ny - y * nx, nx, ny, nz, distance)):
            rows[i, matches] = weight * value
        matches += 1
    information, gradient = np.empty((6, 6)), np.empty(6)
    for i in range(6):
        for j in range(i, 7):
            total = 0.0
            for n in range(matches):
                total += rows[i, n] * rows[j, n]
            if j == 6:
                gradient[i] = total
            else:
                information[i, j] = information[j, i] = total
    turn = information[0, 0] + information[1, 1] + information[2, 2]
    shift = information[3, 3] + information[4, 4] + information[5, 5]
    return information, gradient, np.sqrt(turn / shift) + 1e-3, matches

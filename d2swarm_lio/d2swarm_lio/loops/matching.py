"""Registers one keyframe's points to those of an earlier place, and judges the result."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_lio.mapping.plane_map import PlaneMap
from d2swarm_lio.mapping.registration import fit_planes, placed

_SLACKS_M = (1.0, 0.5, 0.5, 0.25, 0.12, 0.05, 0.02, 0.0)
_LEAST_OVERLAP = 0.3  # the share of the points that lie on the place's planes
_LEAST_AGREEMENT = 0.85  # the same, of those that lie near one
_NEAR_M = 0.25
_CORRELATED_POINTS = 20.0
_LEAST_VARIANCES = np.diag(np.repeat([0.002, 0.02], 3) ** 2)  # for the drift within the place


def match_scan(points: Array, place: Array, T_place_scan: Array) -> tuple[Array, Array] | None:
    """The refined pose and the covariance of xi in T · Exp(xi); None unless the points fit and fix all of it."""
    planes = PlaneMap(8 * len(place) + 8)
    planes.add(place)
    R, p = T_place_scan[:3, :3].copy(), T_place_scan[:3, 3].copy()
    for slack_m in _SLACKS_M:
        fit = fit_planes(points, planes.planes_at(placed(points, R, p), slack_m), R, p, slack_m)
        step = -np.linalg.solve(fit.information + np.eye(6), fit.gradient)
        R, p = lie.so3_exp(step[:3]) @ R, p + step[3:]
    near = np.count_nonzero(planes.planes_at(placed(points, R, p), _NEAR_M)[:, 4])
    if fit.degenerate or fit.matches < max(_LEAST_OVERLAP * len(points), _LEAST_AGREEMENT * near):
        return None
    to_scan = np.kron(np.eye(2), R.T)
    return lie.pose(R, p), _CORRELATED_POINTS * to_scan @ np.linalg.inv(fit.information) @ to_scan.T + _LEAST_VARIANCES

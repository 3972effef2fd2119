"""Whether two places are one, and the pose between them (D²SLAM, Sect. V-E)."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array, kernel, normalised
from d2swarm_core.lie import adjoint, inverse, pose
from d2swarm_estimation.pnp import (
    DIRECTION,
    INLIER_CHI2,
    INVERSE_DEPTH,
    ORIGIN,
    has_depth,
    linearise,
    refine_pose,
    search_pose,
)
from d2swarm_frontend.places.features import Features

_RATIO = 0.9  # Lowe's, of descriptor distances
_MIN_SUPPORT = 10
_MIN_INLIERS = 15
_MIN_SPOTS, _SPOT = 9, np.cos(np.radians(2.5))
_GUIDED_MARGIN = 0.22  # how much less alike than the first pairs those may be that the pose picks out
_MAX_TILT = np.radians(3.0)
_MAX_SIGMA_RAD, _MAX_SIGMA_M, _MAX_SIGMA_PER_RANGE = np.radians(1.0), 0.06, 0.015
_FAR_M, _MAX_LENIENCE = 6.0, 2.5  # a far scene offers few sure edges, so weaker ones pass, and the graph weighs them
_FLOOR_RAD, _FLOOR_M, _FLOOR_SCALE = np.radians(0.06), 0.003, 0.008
_MOUNT_RAD = np.radians(0.1)
_NEIGHBOURHOOD = np.cos(np.radians(6))
_MIN_EXPLAINED = 0.55
_VERIFIED = 2  # of the candidates, those with most pairs


class Rejection(Enum):
    """Why two places gave no pose, in the order of the checks."""

    FEW_MATCHES = "it sees nothing that this drone has seen. Turn both towards one textured scene"
    GRAVITY = "the pose from the common view disagrees with gravity. Check the camera-IMU calibration of both"
    UNCERTAIN = "the common view is too small or too far away for a sure pose. Fly nearer to it"
    LOOK_ALIKE = "only a patch of the common view matches, which may be a look-alike"
    UNCONFIRMED = "a first match waits for another that agrees with it"


@dataclass(frozen=True, eq=False)
class Match:
    a: Features
    b: Features
    T_a_b: Array  # between the IMUs
    covariance: Array  # of xi in T_a_b · Exp(xi)
    rows_a: Array
    rows_b: Array
    explained: float  # the share of the common view in which features match

    @property
    def sigma_m(self) -> float:
        return float(np.sqrt(np.trace(self.covariance[3:, 3:])))


@dataclass(frozen=True, eq=False)
class Pairs:
    """Features of two places whose descriptors agree, best first."""

    a: Features
    b: Features
    correlations: Array  # of every feature of a with every one of b
    rows_a: Array
    rows_b: Array


def best_match(candidates: list[Features], query: Features) -> Match | Rejection:
    """A match with the candidate that shares most features, or else the rejection that came nearest to one."""
    paired = sorted((pair_features(candidate, query) for candidate in candidates), key=lambda pairs: -len(pairs.rows_a))
    rejections = []
    for pairs in paired[:_VERIFIED]:
        if isinstance(result := verify(pairs), Match):
            return result
        rejections.append(result)
    return max(rejections, key=list(Rejection).index)


def warm_up() -> None:
    lie.warm_up()
    rays = np.ones((2, 9))
    refine_pose(search_pose(rays, rays)[0], rays, rays, (0.0,))
    _mutual_nearest(np.zeros((2, 2), np.float32))


def pair_features(a: Features, b: Features) -> Pairs:
    correlations = a.descriptors @ b.descriptors.T
    partners, ratios = _mutual_nearest(correlations)
    rows = np.argsort(ratios, kind="stable")[: np.count_nonzero(ratios < _RATIO**2)]
    return Pairs(a, b, correlations, rows, partners[rows])


def verify(pairs: Pairs) -> Match | Rejection:
    a, b = pairs.a, pairs.b
    rays_a, rays_b = a.rays[pairs.rows_a], b.rays[pairs.rows_b]
    T, support = search_pose(rays_a, rays_b)
    if support < _MIN_SUPPORT:
        return Rejection.FEW_MATCHES
    T, _, chi2 = refine_pose(T, rays_a, rays_b, (0.01, 0.005, 0.002, 0.001))
    if np.count_nonzero(chi2 < INLIER_CHI2) < _MIN_SUPPORT:
        return Rejection.FEW_MATCHES

    rows_a, rows_b = _pair_by_pose(pairs, T)
    T, information, chi2 = refine_pose(T, a.rays[rows_a], b.rays[rows_b], (0.001, 0.0, 0.0, 0.0))
    inliers = chi2 < INLIER_CHI2
    rows_a, rows_b = rows_a[inliers], rows_b[inliers]
    if len(rows_a) < _MIN_INLIERS:
        return Rejection.FEW_MATCHES
    if T[2, 2] < np.cos(_MAX_TILT):
        return Rejection.GRAVITY
    shares = _shares(a.rays[rows_a, DIRECTION : DIRECTION + 3])
    covariance = _covariance(T, information[inliers] * np.sqrt(shares)[:, None, None], chi2[inliers])
    if shares.sum() < _MIN_SPOTS or not _is_certain(covariance, min(a.place.range_m, b.place.range_m)):
        return Rejection.UNCERTAIN
    explained = max(_explained(a.rays, b.rays, rows_a, inverse(T)), _explained(b.rays, a.rays, rows_b, T))
    if explained < _MIN_EXPLAINED:
        return Rejection.LOOK_ALIKE

    T_level_a, T_level_b = (pose(side.place.T_odom_imu[:3, :3], np.zeros(3)) for side in (a, b))
    A, T_a_b = adjoint(inverse(T_level_b)), inverse(T_level_a) @ T @ T_level_b
    return Match(a, b, T_a_b, A @ covariance @ A.T + _mount_covariance(T_a_b), rows_a, rows_b, explained)


def _pair_by_pose(pairs: Pairs, T_a_b: Array) -> tuple[Array, Array]:
    """Pairs again, now that the pose tells repeated patterns apart."""
    typical = np.median(pairs.correlations[pairs.rows_a, pairs.rows_b])
    alike = np.flatnonzero(pairs.correlations > typical - _GUIDED_MARGIN)
    alike = alike[np.argsort(-pairs.correlations.flat[alike], kind="stable")[: 4 * len(pairs.correlations)]]
    rows_a, rows_b = np.divmod(alike, pairs.correlations.shape[1])
    _, _, chi2 = linearise(inverse(T_a_b), pairs.a.rays[rows_a], pairs.b.rays[rows_b], 0.001)
    rows_a, rows_b = rows_a[chi2 < INLIER_CHI2], rows_b[chi2 < INLIER_CHI2]
    best = np.intersect1d(np.unique(rows_a, return_index=True)[1], np.unique(rows_b, return_index=True)[1], True)
    return rows_a[best], rows_b[best]


def _shares(directions: Array) -> Array:
    """Matches in one spot of the image share their errors, so together they count as one."""
    return 1 / np.count_nonzero(directions @ directions.T > _SPOT, axis=1)


def _covariance(T_a_b: Array, information: Array, chi2: Array) -> Array:
    """Scaled by the residuals, with a floor for what all matches share, such as errors of calibration.

    The two most influential matches are left out. No other match can contradict those, so they may well be wrong.
    """
    total = information.sum(axis=0) + 1e-3 * np.eye(6)
    leverages = information.reshape(-1, 36) @ np.linalg.inv(total).ravel()
    total -= information[np.argsort(leverages)[-2:]].sum(axis=0)
    floor = [_FLOOR_RAD**2] * 3 + [_FLOOR_M**2 + _FLOOR_SCALE**2 * np.sum(T_a_b[:3, 3] ** 2)] * 3
    return max(chi2.mean() / 2, 0.2) * (np.linalg.inv(total) + np.diag(floor))


def _mount_covariance(T_a_b: Array) -> Array:
    """Images fix the pose between cameras. That between IMUs also has the error of each rig's mount."""
    turns = np.hstack([adjoint(inverse(T_a_b))[:, :3], np.eye(6, 3)])
    return _MOUNT_RAD**2 * turns @ turns.T


def _is_certain(covariance: Array, range_m: float) -> bool:
    sigma_rad, sigma_m = np.sqrt(np.diag(covariance).reshape(2, 3).sum(axis=1))
    per_range = _MAX_SIGMA_PER_RANGE * min(max(range_m / _FAR_M, 1.0), _MAX_LENIENCE)
    return bool(sigma_rad < _MAX_SIGMA_RAD and sigma_m < max(_MAX_SIGMA_M, per_range * range_m))


def _explained(a: Array, b: Array, matched: Array, T_b_a: Array) -> float:
    """Of a's features that b should see too, the share that has a match nearby.

    Two copies of one poster match as well as a place does with itself, but what surrounds them does not.
    """
    directions = a[:, DIRECTION : DIRECTION + 3]
    inverse_depths = a[:, INVERSE_DEPTH, None]
    scaled = (directions + inverse_depths * a[:, ORIGIN : ORIGIN + 3]) @ T_b_a[:3, :3].T + inverse_depths * T_b_a[:3, 3]
    cosines = normalised(scaled) @ b[:, DIRECTION : DIRECTION + 3].T
    common = has_depth(a) & (cosines.max(axis=1) > np.cos(np.radians(3)))
    near_match = (directions[common] @ directions[matched].T).max(axis=1) > _NEIGHBOURHOOD
    return float(near_match.sum() / max(len(near_match), _MIN_SUPPORT))


@kernel
def _mutual_nearest(correlations: Array) -> tuple[Array, Array]:
    """Each row's best column, and its squared distance over the second best's; 1 unless the choice is mutual."""
    rows, columns = correlations.shape
    partners, ratios = np.zeros(rows, np.int64), np.ones(rows)
    column_best = np.full(columns, -1.0, np.float32)
    for i in range(rows):
        for j in range(columns):
            column_best[j] = max(column_best[j], correlations[i, j])
    for i in range(rows):
        best = second = np.float32(-1.0)
        for j in range(columns):
            if correlations[i, j] > second:
                second = correlations[i, j]
                if second > best:
                    best, second, partners[i] = second, best, j
        if best >= column_best[partners[i]]:
            ratios[i] = (1.001 - best) / (1.001 - second)
    return partners, ratios

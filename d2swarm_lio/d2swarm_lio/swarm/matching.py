"""Trajectory matching (Eq. 1) with its excitation test (Eq. 2): which teammate flew what a tracker saw?"""

from dataclasses import dataclass

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.lie import pose, yaw_rotation
from d2swarm_lio.swarm.detections import Detections
from d2swarm_lio.swarm.extrinsics import Observations, about
from d2swarm_lio.swarm.team import Team

FEWEST_DETECTIONS = 20
LEAST_EXCITATION_M = 0.1
_FITS = 1.6  # mean chi-squared on one axis
_RIVAL = 4.0  # a second teammate that fits within this is not ruled out
_LOOSEST_YAW = np.radians(1.5)
_TILT_SIGMA = np.radians(1.2)  # between two odom frames, each levelled at its start
_MODEL_VARIANCE = 0.02**2  # for that tilt, and for the drift of both along the trajectory
_COVERED_VARIANCE = 0.1**2  # the teammate's position at a time is unknown when it is less sure than this


@dataclass(frozen=True, eq=False)
class Match:
    slot: int
    T_odom_teammate_odom: Array  # level
    prior: Array  # its covariance before the observations
    observations: Observations


def excitation_m(trajectory: Detections) -> float:
    """How far the trajectory strays from a straight line, beyond its noise."""
    centred = trajectory.positions - trajectory.positions.mean(axis=0)
    second = np.linalg.eigvalsh(centred.T @ centred / len(centred))[1]
    return max(second - trajectory.variances.mean(), 0.0) ** 0.5


def match_trajectory(trajectory: Detections, team: Team, candidates: Array) -> Match | None:
    """The one candidate that fits, by a turn about the vertical and a shift. None if none does, or several may."""
    shape = (len(candidates), len(trajectory.times))
    theirs, added = team.positions(np.repeat(candidates, shape[1]), np.tile(trajectory.times, shape[0]))
    theirs, added = theirs.reshape(*shape, 3), added.reshape(shape)
    variances, covered = trajectory.variances + added + _MODEL_VARIANCE, added < _COVERED_VARIANCE
    weights = covered / variances + 1e-12
    shares = (weights / weights.sum(axis=1, keepdims=True))[:, None]
    our_means, their_means = shares @ trajectory.positions, shares @ theirs
    a, b = trajectory.positions - our_means, theirs - their_means
    moments = (weights[..., None] * a).transpose(0, 2, 1) @ b
    cosines, sines = moments[:, 0, 0] + moments[:, 1, 1], moments[:, 1, 0] - moments[:, 0, 1]
    yaw_information = np.hypot(cosines, sines)
    costs = (weights * (a * a + b * b).sum(axis=2)).sum(axis=1) - 2 * (yaw_information + moments[:, 2, 2])
    counts = covered.sum(axis=1)
    # A teammate about which little is known fits anything, and so stands in the way until more is.
    misfits = costs / np.maximum(3 * counts - 4, 1)
    best = int(np.argmin(misfits))
    if misfits[best] > _FITS or np.count_nonzero(misfits < _RIVAL) > 1 or yaw_information[best] < _LOOSEST_YAW**-2:
        return None
    used = covered[best]
    if counts[best] < FEWEST_DETECTIONS or excitation_m(trajectory.where(used)) < LEAST_EXCITATION_M:
        return None
    R, pivot = yaw_rotation(np.arctan2(sines[best], cosines[best])), our_means[best, 0]
    slots = np.full(shape[1], candidates[best])
    return Match(
        int(candidates[best]),
        pose(R, pivot - R @ their_means[best, 0]),
        about(pivot, np.array([_TILT_SIGMA, _TILT_SIGMA, 0.1, 0.2, 0.2, 0.2])),
        Observations(slots, trajectory.positions, theirs[best], variances[best]).where(used),
    )

"""A match with a teammate: whether to believe it, and its landmarks in the window."""

from typing import Literal

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.component import Component
from d2swarm_core.messages.matches import TeammateMatch
from d2swarm_core.messages.status import Level
from d2swarm_estimation.alignment import UncertainPose, around, moved
from d2swarm_estimation.tables import OBSERVATION, joined
from d2swarm_estimation.teammates import TeammateTracker
from d2swarm_vins.window.window import Window

_TOLERANCE = np.repeat([np.radians(1.0), 0.05], 3) ** 2  # what drift may add before a match looks wrong
_GATE = 4.0  # Mahalanobis distance
_MATCHES_TO_OVERTURN = 3  # matches that must agree with each other to overturn what was believed
_MAX_LANDMARKS = 60  # of one match


def levelled(alignment: UncertainPose, tilt_variance: float) -> UncertainPose:
    """Add the knowledge that both odom frames have z up, give or take a tilt."""
    P, up = alignment.covariance, alignment.T[:3, 2]
    gain = P[:, :2] @ np.linalg.inv(P[:2, :2] + tilt_variance * np.eye(2))
    return UncertainPose(lie.se3_exp(gain @ np.array([up[1], -up[0]])) @ alignment.T, P - gain @ P[:2])


def upright(T: Array, pivot: Array) -> Array:
    """The transform without tilt that takes `pivot` to the same place."""
    R = lie.yaw_rotation(lie.nearest_yaw(T[:3, :3]))
    return lie.pose(R, lie.transform(T, pivot) - R @ pivot)


def measured_alignment(match: TeammateMatch, T_odom_keyframe: Array) -> UncertainPose:
    T_odom_teammate = T_odom_keyframe @ match.T_imu_teammate
    T = T_odom_teammate @ lie.inverse(match.T_odom_teammate_keyframe)
    return UncertainPose(T, moved(match.covariance, T_odom_teammate))


class MatchGate:
    """Keeps out matches that contradict what is known of a teammate, until several agree with each other."""

    def __init__(self, owner: Component, teammates: TeammateTracker) -> None:
        self._owner, self._teammates = owner, teammates
        self._contradicting: dict[int, list[UncertainPose]] = {}

    def check(self, teammate: int, measured: UncertainPose, place: Array) -> Literal["agrees", "ignored", "overturns"]:
        if not measured.is_sound():
            return "ignored"
        known, new = self._teammates.alignment(teammate), measured.widened(around(place, _TOLERANCE))
        contradicting = self._contradicting.pop(teammate, [])
        if known is None or known.distance(new) < _GATE:
            return "agrees"
        self._contradicting[teammate] = [*(old for old in contradicting if old.distance(new) < _GATE), new]
        if len(self._contradicting[teammate]) < _MATCHES_TO_OVERTURN:
            self._owner.report("match", f"Ignored a match with uav{teammate} that contradicts where it is.")
            return "ignored"
        self._owner.report("teammate", f"uav{teammate} is not where it was thought to be.", Level.WARNING)
        return "overturns"


def add_landmarks(window: Window, match: TeammateMatch, copy: int) -> None:
    """Add the teammate's observations: to own tracks' landmarks, or to new ones that the own keyframe sees too."""
    count = len(match.track_ids)
    rows = np.linspace(0, count - 1, min(count, _MAX_LANDMARKS)).astype(int)
    own, theirs = np.zeros(len(rows), OBSERVATION), np.zeros(len(rows), OBSERVATION)
    is_new = window.find(match.track_ids[rows]) < 0
    own["landmark"] = theirs["landmark"] = np.where(is_new, window.local_ids(len(rows)), match.track_ids[rows])
    own["weight"] = theirs["weight"] = 1 / match.teammate_sigma_rad
    own["frame"], own["camera"], own["bearing"] = match.keyframe, match.cameras[rows], match.bearings[rows]
    own["inverse_range"] = match.inverse_depths[rows]
    own["inverse_range_weight"] = 1 / np.maximum(match.inverse_depth_sigmas[rows], 1e-4)
    theirs["frame"], theirs["bearing"] = copy, match.teammate_bearings[rows]
    theirs["camera"] = match.teammate_cameras[rows]
    counted = window.observations["landmark"][window.observations["frame"] == copy]
    window.add_observations(joined(own.compress(is_new), theirs.compress(~np.isin(theirs["landmark"], counted))))

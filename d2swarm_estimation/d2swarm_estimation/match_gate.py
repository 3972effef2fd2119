"""A match with a teammate: the alignment that it gives, and whether to believe it."""

from typing import Literal

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.component import Component
from d2swarm_core.messages.matches import TeammateMatch
from d2swarm_core.messages.status import Level
from d2swarm_estimation.alignment import UncertainPose, around, moved
from d2swarm_estimation.teammates import TeammateTracker

_TOLERANCE = np.repeat([np.radians(1.0), 0.05], 3) ** 2  # what drift may add before a match looks wrong
_GATE = 4.0  # Mahalanobis distance
_MATCHES_TO_OVERTURN = 3  # matches that must agree with each other to overturn what was believed
_MIN_TILT_VARIANCE = np.radians(0.2) ** 2

Outcome = Literal["agrees", "ignored", "overturns"]


def levelled(alignment: UncertainPose, tilt_variance: float) -> UncertainPose:
    """Add the knowledge that both odom frames have z up, give or take a tilt."""
    P, up = alignment.covariance, alignment.T[:3, 2]
    gain = P[:, :2] @ np.linalg.inv(P[:2, :2] + max(tilt_variance, _MIN_TILT_VARIANCE) * np.eye(2))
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

    def admit(self, match: TeammateMatch, T_odom_keyframe: Array, tilt_variance: float = 0.0) -> Outcome:
        """Check a match, and align the teammate by it unless it is ignored. The tilt's variance is the own drone's."""
        measured = measured_alignment(match, T_odom_keyframe)
        outcome = self.check(match.teammate, measured, T_odom_keyframe[:3, 3])
        if outcome != "ignored":
            self._teammates.align(match.teammate, match.teammate_session, levelled(measured, tilt_variance))
        return outcome

    def check(self, teammate: int, measured: UncertainPose, place: Array) -> Outcome:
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

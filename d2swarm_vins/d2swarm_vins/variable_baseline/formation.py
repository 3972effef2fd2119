"""The formation controller (Sect. V-E). The leader plans the virtual stereo camera; each drone takes an end."""

import math

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.baseline import Waypoint
from d2swarm_core.settings.baseline import BaselineSettings

_REACH_M, _REACH_RAD = 10.0, 0.5  # how far a plan may be from the present formation
_DEPTH_SMOOTHING_S = 1.5


class FormationController:
    def __init__(self, settings: BaselineSettings) -> None:
        self._settings = settings
        self.goal: Waypoint | None = None  # without one, the formation stays where it first was
        self._depth_m, self._t_ns = 0.0, 0

    def plan(self, t_ns: int, leader: Array, follower: Array, depth_m: float) -> tuple[Array, float]:
        """T_odom_centre and the baseline, from the two positions in odom."""
        centre, (x, y, _) = (leader + follower) / 2, follower - leader
        yaw = math.atan2(y, x) - math.pi / 2
        goal = self.goal = self.goal or Waypoint(t_ns, centre, yaw)
        way = goal.position - centre
        centre = centre + way * _REACH_M / max(float(np.linalg.norm(way)), _REACH_M)
        yaw += min(max(math.remainder(goal.yaw - yaw, math.tau), -_REACH_RAD), _REACH_RAD)
        self._depth_m += (depth_m - self._depth_m) * min((t_ns - self._t_ns) / NS_PER_S / _DEPTH_SMOOTHING_S, 1.0)
        self._t_ns = t_ns
        baseline_m = 2 * self._depth_m * math.tan(math.radians(self._settings.angle_deg) / 2)
        return lie.pose(lie.yaw_rotation(yaw), centre), max(baseline_m, self._settings.min_baseline_m)

    def setpoint(self, t_ns: int, T_odom_centre: Array, baseline_m: float, is_leader: bool) -> Waypoint:
        left_m = max(baseline_m, self._settings.min_baseline_m) * (-0.5 if is_leader else 0.5)
        position = lie.transform(T_odom_centre, np.array([0.0, left_m, 0.0]))
        return Waypoint(t_ns, position, lie.nearest_yaw(T_odom_centre[:3, :3]))

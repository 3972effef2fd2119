"""A multirotor whose flight is made step by step, from its estimator's odometry and setpoints."""

import math

import numpy as np
from scipy.interpolate import BSpline

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.baseline import Waypoint
from d2swarm_core.messages.odometry import Odometry
from d2swarm_sim.camera_drone import FRAME_NS
from d2swarm_sim.flights import START_NS, Motion

_DT = FRAME_NS / NS_PER_S
_DEGREE = 5
_BEFORE, _AHEAD = 8, 3  # control points before the first frame, and beyond the newest: the airframe's lag
_POSITION_GAIN, _VELOCITY_GAIN = 0.6, 1.6  # 1/s
_MAX_ACCELERATION, _RESPONSE = 3.0, 0.4  # m/s² and rad/s²; the share of a command that one step takes up
_GUSTS = np.array([0.3, 0.3, 0.15, 0.05])  # m/s² and rad/s²
_STALE_NS = NS_PER_S


class PilotedFlight(Motion):
    """Its path is a B-spline that grows at the end, so the IMU's samples are exact whatever is commanded.

    Without a fresh setpoint, a pilot brakes it to a hover.
    """

    def __init__(self, start: Array, frames: int, rng: np.random.Generator) -> None:
        """`start` is x, y, z and yaw."""
        self._points = np.tile(start, (_BEFORE + frames + _AHEAD + _DEGREE, 1))
        knots = _DT * (np.arange(len(self._points) + _DEGREE + 1) - _BEFORE - (_DEGREE + 1) / 2)
        self._spline = BSpline.construct_fast(knots, self._points, _DEGREE)
        self._newest, self._acceleration = _BEFORE + _AHEAD - 1, np.zeros(4)
        self._gust_rates, self._gust_phases = rng.uniform(0.5, 3.0, (3, 4)), rng.uniform(0, 2 * np.pi, (3, 4))
        self.odometry: Odometry | None = None
        self.setpoint: Waypoint | None = None

    def step(self, t_ns: int) -> None:
        """Make the flight known up to the next frame, which is at t_ns."""
        n, points = self._newest, self._points
        velocity = (points[n] - points[n - 1]) / _DT
        command = np.clip(_VELOCITY_GAIN * self._velocity_error(t_ns, velocity), -_MAX_ACCELERATION, _MAX_ACCELERATION)
        gust = _GUSTS * np.sin(self._gust_rates * n * _DT + self._gust_phases).sum(axis=0) / 1.2
        self._acceleration += _RESPONSE * (command + gust - self._acceleration)
        points[n + 1] = points[n] + _DT * (velocity + _DT * self._acceleration)
        self._newest += 1

    def positions(self, t_ns: Array) -> Array:
        return self._path((t_ns - START_NS) / NS_PER_S)[:, :3]

    def _velocity_error(self, t_ns: int, true_velocity: Array) -> Array:
        """The estimate is in odom. Commands reach the motors in the body's frame, which is how they enter the world."""
        odometry, setpoint = self.odometry, self.setpoint
        if odometry is None or setpoint is None or t_ns - min(odometry.t_ns, setpoint.t_ns) > _STALE_NS:
            return -true_velocity
        T = odometry.T_odom_imu
        R_world_odom = self.pose(odometry.t_ns)[:3, :3] @ T[:3, :3].T
        error = R_world_odom @ (_POSITION_GAIN * (setpoint.position - T[:3, 3]) - odometry.velocity)
        turn = math.remainder(setpoint.yaw - lie.nearest_yaw(T[:3, :3]), math.tau)
        return np.append(error, _POSITION_GAIN * turn - true_velocity[3])

    def _path(self, t: Array) -> Array:
        return self._spline(t)

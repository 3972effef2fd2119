"""The odom frame never jumps: a correction of the estimate is held back, and eased in at a bounded rate."""

from dataclasses import replace

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.odometry import Odometry
from d2swarm_estimation.imu import GRAVITY_VECTOR


class Easing:
    """`speed` is in m/s and `turn_rate` in rad/s. The published pose is `T_odom_estimate` times the estimate."""

    def __init__(self, t_ns: int, speed: float, turn_rate: float = 0.0) -> None:
        self.T_odom_estimate = np.eye(4)
        self._t_ns, self._rates = t_ns, np.array([[turn_rate], [speed]])
        self._eased, self._is_holding = np.zeros(6), False

    def hold_back(self, T_before: Array, T_after: Array) -> None:
        """The estimate has jumped from one pose to the other."""
        self.T_odom_estimate, self._is_holding = self.T_odom_estimate @ T_before @ lie.inverse(T_after), True

    def hold_back_shift(self, shift: Array) -> None:
        """The estimate's position has jumped by this much."""
        self.hold_back(np.eye(4), lie.pose(np.eye(3), shift))

    def advance(self, t_ns: int, position: Array) -> Array:
        """Bring the published pose closer to the estimate, which is at `position`. Returns the turn and shift left."""
        dt, self._t_ns = (t_ns - self._t_ns) / NS_PER_S, t_ns
        if not self._is_holding:
            return np.zeros(6)
        turn = lie.so3_log(self.T_odom_estimate[:3, :3].copy())
        gap = np.array([turn, lie.transform(self.T_odom_estimate, position) - position])
        left = gap * np.maximum(1 - self._rates * dt / (np.linalg.norm(gap, axis=1, keepdims=True) + 1e-15), 0.0)
        R = lie.so3_exp(left[0])
        self.T_odom_estimate, self._is_holding = lie.pose(R, position - R @ position + left[1]), bool(left.any())
        self._eased += (gap - left).ravel()
        return left.ravel()

    def eased(self, estimate: Odometry) -> Odometry:
        """Advance to the estimate, and return it as it is published. Its covariance covers what is still held back."""
        left = self.advance(estimate.t_ns, estimate.T_odom_imu[:3, 3])
        if not self._is_holding:
            return estimate
        R = self.T_odom_estimate[:3, :3]
        return replace(
            estimate,
            T_odom_imu=self.T_odom_estimate @ estimate.T_odom_imu,
            velocity=R @ estimate.velocity,
            acceleration=R @ (estimate.acceleration - GRAVITY_VECTOR) + GRAVITY_VECTOR,
            covariance=estimate.covariance + np.outer(left, left),
        )

    def take_eased(self) -> Array:
        """The turn and shift that were eased in since the last call: an error in the published steps."""
        eased, self._eased = self._eased, np.zeros(6)
        return eased

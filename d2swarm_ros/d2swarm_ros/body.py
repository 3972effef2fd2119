"""From the IMU's state to the airframe's motion."""

import math
from dataclasses import dataclass

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.odometry import Odometry
from d2swarm_core.settings.autopilot import BodySettings

GYRO_VARIANCE = 1e-4  # of one sample, vibrating
_REST_SPEED, _REST_TURN, _REST_NS = 0.05, 0.1, NS_PER_S  # m/s and rad/s, for so long
_FAR_FROM_LEVEL_DEG = 30.0  # more than a slope or a tilted mount; a wrong axis gives 90 or 180


@dataclass(frozen=True, eq=False)
class Motion:
    """Of the airframe, with the twist on its own axes."""

    t_ns: int
    T_odom_body: Array
    velocity: Array
    angular_velocity: Array
    covariance: Array  # of the rotation about odom's axes, then of the position
    velocity_covariance: Array

    @property
    def twist_covariance(self) -> Array:
        """Linear, then angular."""
        covariance = GYRO_VARIANCE * np.eye(6)
        covariance[:3, :3] = self.velocity_covariance
        return covariance


def mounting(settings: BodySettings) -> Array:
    """T_imu_body, as the settings give it in numbers."""
    roll, pitch, yaw = (
        lie.so3_exp(math.radians(deg) * axis) for deg, axis in zip(settings.imu_rpy_deg, np.eye(3), strict=True)
    )
    return lie.inverse(lie.pose(yaw @ pitch @ roll, np.array(settings.imu_xyz_m)))


def body_motion(state: Odometry, T_imu_body: Array) -> Motion:
    T = state.T_odom_imu @ T_imu_body
    R, arm = T[:3, :3], T[:3, 3] - state.T_odom_imu[:3, 3]
    turn = state.angular_velocity @ T_imu_body[:3, :3]
    lever = lie.hat(arm @ R)
    J = np.eye(6)
    J[3:, :3] = -lie.hat(arm)
    velocity_covariance = R.T @ state.velocity_covariance @ R + GYRO_VARIANCE * lever @ lever.T
    return Motion(
        state.t_ns, T, state.velocity @ R - lever @ turn, turn, J @ state.covariance @ J.T, velocity_covariance
    )


class LevelCheck:
    """A drone stands about level. If the airframe does not, its axes are given wrongly."""

    def __init__(self) -> None:
        self._moved_ns: int | None = None
        self._has_warned = False

    def warning(self, motion: Motion) -> str:
        """Not empty the first time that it is found at rest and far from level."""
        is_moving = math.hypot(*motion.velocity) > _REST_SPEED or math.hypot(*motion.angular_velocity) > _REST_TURN
        if is_moving or self._moved_ns is None:
            self._moved_ns = motion.t_ns
        up = motion.T_odom_body[2, :3]
        tilt_deg = math.degrees(math.atan2(math.hypot(*up[:2]), up[2]))
        if self._has_warned or motion.t_ns - self._moved_ns < _REST_NS or tilt_deg < _FAR_FROM_LEVEL_DEG:
            return ""
        self._has_warned = True
        axis = int(np.abs(up).argmax())
        return (
            f"The drone is at rest, but its airframe is {tilt_deg:.0f}° from level: the axis nearest to up is "
            f"{'+' if up[axis] > 0 else '-'}{'xyz'[axis]}, and should be +z. Correct body.imu_rpy_deg, or TF."
        )

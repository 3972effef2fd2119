"""Teammates' poses at an own frame's instant, with the errors of alignment, latency and calibration."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.teammates import DroneState
from d2swarm_estimation.alignment import UncertainPose

_STEADY_S = 0.25  # how long an acceleration or a turn rate is taken to last
_SPEED_SIGMA, _TURN_CHANGE, _JERK = 0.02, 3.0, 5.0  # m/s, rad/s², m/s³: how quickly an extrapolation goes wrong
_CLOCK_SIGMA_S = 0.002  # of the offset between two drones' clocks
_ATTITUDE_SIGMA = np.radians(0.17)  # of a drone's IMU in its own odom frame, mostly from its sensors' calibration
_TURNS, _SHIFTS = np.diag([1.0, 1, 1, 0, 0, 0]), np.diag([0.0, 0, 0, 1, 1, 1])
_CROSS = np.array([np.cross(np.eye(3), axis).ravel() for axis in np.eye(3)])  # v @ _CROSS is hat(v), flat


def locate(own: DroneState, states: list[DroneState], alignments: list[UncertainPose]) -> tuple[Array, Array]:
    """The fields of TeammatePoses: each T_imu_teammate, and its covariance."""
    dt = np.array([[own.t_ns - state.t_ns] for state in states]) / NS_PER_S
    velocity, acceleration, turn_rate = np.array(
        [(state.velocity, state.acceleration, state.angular_velocity) for state in states]
    ).transpose(1, 0, 2)
    T, steady = np.array([state.T_odom_imu for state in states]), dt.clip(-_STEADY_S, _STEADY_S)
    T[:, :3, 3] += velocity * dt + acceleration * steady * (dt - steady / 2)
    T[:, :3, :3] @= np.array([lie.so3_exp(turn) for turn in turn_rate * dt.clip(-2 * _STEADY_S, 2 * _STEADY_S)])
    T_odom_teammate = np.array([alignment.T for alignment in alignments]) @ T
    T_imu_odom = lie.inverse(own.T_odom_imu)
    T_imu_teammate = T_imu_odom @ T_odom_teammate

    J = np.zeros((len(states), 6, 6))
    J[:, :3, :3] = J[:, 3:, 3:] = T_imu_odom[:3, :3]
    J[:, 3:, :3] = -T_imu_odom[:3, :3] @ _hats(T_odom_teammate[:, :3, 3])
    covariances = J @ np.array([alignment.covariance for alignment in alignments]) @ J.transpose(0, 2, 1)
    turns = (_TURN_CHANGE * dt**2 / 2) ** 2 + _ATTITUDE_SIGMA**2
    shifts = (_JERK * dt**3 / 6) ** 2 + (_SPEED_SIGMA * dt) ** 2 + _CLOCK_SIGMA_S**2 * velocity**2
    add_errors(covariances, T_imu_teammate, _ATTITUDE_SIGMA**2, turns, shifts.mean(axis=1, keepdims=True))
    return T_imu_teammate, covariances


def add_errors(covariances: Array, T_imu_teammate: Array, own_turn: float, turns: Array, shifts: Array) -> None:
    """Add variances: of the own attitude, which counts more the further a teammate is, and a column of each one's."""
    J = np.zeros((len(covariances), 6, 3))
    J[:, :3], J[:, 3:] = np.eye(3), -_hats(T_imu_teammate[:, :3, 3])
    covariances += own_turn * J @ J.transpose(0, 2, 1)
    covariances += turns[:, None] * _TURNS + shifts[:, None] * _SHIFTS


def _hats(vectors: Array) -> Array:
    return (vectors @ _CROSS).reshape(-1, 3, 3)

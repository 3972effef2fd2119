"""Covariance intersection (Eq. 26 to 29) between a clone and where a teammate puts it."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.alignment import UncertainPose, moved
from d2swarm_core.arrays import Array
from d2swarm_vins.msckf.kalman import Measurement

TEAMMATE_WEIGHT = 0.1  # ω of the teammate; the rest is the drone's own
DRIFTING = slice(2, 6)  # of a pose's error: heading and position


def inflate(P: Array, pose_columns: Array) -> None:
    """Divide by the own weight the covariance of a clone's heading and position, and all that they explain.

    These drift, and so carry the error that drones have in common. The rest of the state, given them, stays as sure.
    """
    columns = pose_columns[DRIFTING]
    root = np.linalg.inv(np.linalg.cholesky(P[np.ix_(columns, columns)])) @ P[columns]
    P += TEAMMATE_WEIGHT / (1 - TEAMMATE_WEIGHT) * (root.T @ root)


def measurement(pose_columns: Array, T_odom_imu: Array, offered: UncertainPose) -> Measurement:
    """Eq. 25, with all that is not the own error counted as noise."""
    turn = lie.so3_log(offered.T[:3, :3] @ T_odom_imu[:3, :3].T)
    residual = np.concatenate([turn, offered.T[:3, 3] - T_odom_imu[:3, 3]])
    return Measurement.whitened(pose_columns, np.eye(6), residual, about_itself(offered))


def about_itself(pose: UncertainPose) -> Array:
    """The covariance of a turn about the pose's own position and a shift, as the filter has it."""
    return moved(pose.covariance, lie.pose(np.eye(3), -pose.T[:3, 3]))


def uncertain(T: Array, covariance: Array) -> UncertainPose:
    """The reverse of `about_itself`."""
    return UncertainPose(T, moved(covariance, lie.pose(np.eye(3), T[:3, 3])))

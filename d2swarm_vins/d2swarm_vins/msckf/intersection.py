"""Covariance intersection (Eq. 26 to 29) between a clone and where a teammate puts it."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_estimation.alignment import UncertainPose, moved
from d2swarm_vins.msckf.kalman import Measurement

_MAX_WEIGHT = 0.15
_MAX_VARIANCE_RATIO = 4.0  # a teammate that is this much less sure would cost more than it gives
DRIFTING = slice(2, 6)  # of a pose's error: heading and position


def teammate_weight(own: UncertainPose, theirs: UncertainPose, match: UncertainPose) -> float:
    """ω of the teammate. It is small until the drone has drifted by more than a match is wrong."""
    own_variance, their_variance, noise = (np.trace(about_itself(pose)[3:, 3:]) for pose in (own, theirs, match))
    if their_variance > _MAX_VARIANCE_RATIO * own_variance:
        return 0.0
    return float(_MAX_WEIGHT * own_variance / (own_variance + noise))


def inflate(P: Array, pose_columns: Array, weight: float) -> None:
    """Divide by 1 - weight the covariance of a clone's heading and position, and all that they explain.

    These drift, and so carry the error that drones have in common. The rest of the state, given them, stays as sure.
    """
    columns = pose_columns[DRIFTING]
    root = np.linalg.inv(np.linalg.cholesky(P[np.ix_(columns, columns)])) @ P[columns]
    P += weight / (1 - weight) * (root.T @ root)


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

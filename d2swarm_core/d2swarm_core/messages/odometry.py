"""What every estimator publishes about its own drone.

A keyframe's id is its stamp in nanoseconds on its drone's clock, so ids increase and stay unique across restarts.
A session is one life of an `odom` frame, named by its first stamp. It changes when the estimator is restarted.
"""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Covariance6, Pose, PoseRows, Shape, Vector3
from d2swarm_core.topics import Topic


@dataclass(frozen=True, eq=False)
class Odometry:
    """The state at one frame or scan."""

    t_ns: int
    session: int
    T_odom_imu: Pose
    velocity: Vector3  # in odom
    angular_velocity: Vector3  # in the IMU frame, without bias
    acceleration: Vector3  # in odom, without gravity, smoothed
    gyro_bias: Vector3
    accel_bias: Vector3
    covariance: Covariance6  # of the rotation about odom's axes, then of the position
    velocity_covariance: Annotated[Array, Shape(3, 3)]


@dataclass(frozen=True, eq=False)
class Keyframe:
    """A new keyframe, with the newest estimates of the few before it."""

    id: int
    session: int
    T_odom_imu: Pose
    step_covariance: Covariance6  # of xi in T_previous_this · Exp(xi); huge after tracking was lost
    recent_ids: Annotated[Array, Shape("recent")]  # earlier keyframes that are still being refined, oldest first
    recent_T_odom_imu: Annotated[Array, PoseRows("recent")]
    track_ids: Annotated[Array, Shape("points")]  # the track of each point; -1 for a LiDAR point
    points: Annotated[Array, Shape("points", 3)]  # landmarks in view or the thinned scan, in this IMU frame
    # Each camera at the instant of exposure, by the refined calibration; none for an estimator that does not refine it.
    T_imu_cameras: Annotated[Array, PoseRows("cameras")] = field(default_factory=lambda: np.zeros((0, 4, 4)))


ODOMETRY = Topic("state", Odometry)
KEYFRAMES = Topic("keyframes", Keyframe)

"""Landmarks that two drones see."""

from dataclasses import dataclass
from typing import Annotated

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Covariance6, Pose, PoseRows, Shape
from d2swarm_core.topics import Topic


@dataclass(frozen=True, eq=False)
class TeammateMatch:
    """Verified matches between one of this drone's recent keyframes and a teammate's.

    Only one of the two drones publishes a pair of keyframes, and it owns the landmarks.
    """

    keyframe: int
    teammate: int
    teammate_session: int
    teammate_keyframe: int
    T_imu_teammate: Pose  # between the two keyframes, by PnP
    covariance: Covariance6  # of xi in T_imu_teammate · Exp(xi)
    T_teammate_camera: Annotated[Array, PoseRows("teammate_cameras")]
    teammate_sigma_rad: float  # noise of the teammate's bearings
    track_ids: Annotated[Array, Shape("matches")]  # the own track that each match lies on, or -1
    cameras: Annotated[Array, Shape("matches")]
    bearings: Annotated[Array, Shape("matches", 3)]  # unit vectors, each in its camera's frame
    inverse_depths: Annotated[Array, Shape("matches")]  # 1 / range along the own bearing
    inverse_depth_sigmas: Annotated[Array, Shape("matches")]
    teammate_cameras: Annotated[Array, Shape("matches")]
    teammate_bearings: Annotated[Array, Shape("matches", 3)]
    T_odom_teammate_keyframe: Pose  # in the teammate's odom frame


TEAMMATE_MATCHES = Topic("teammate_matches", TeammateMatch)

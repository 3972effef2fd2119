"""What the LiDAR estimators of two drones tell each other."""

from dataclasses import dataclass
from typing import Annotated

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Pose, PoseRows, Shape, Vector3
from d2swarm_core.topics import Channel, Priority

UNAIDED = 255  # hops of a drone whose LiDAR is degenerate, and that no teammate aids


@dataclass(frozen=True, eq=False)
class LidarState:
    """A drone's newest state, and the teammates that it has sighted since its last one."""

    sender: int
    session: int
    t_ns: int
    T_odom_imu: Pose
    velocity: Vector3
    angular_velocity: Vector3
    acceleration: Vector3
    drift_m2: float  # the variance that its position has gathered in this session
    doubt_m2: float  # the variance of its position while its LiDAR is degenerate; otherwise 0
    hops: int  # 0 when its LiDAR fixes its pose; one more than the teammate that aids it; or UNAIDED
    sighted_ids: Annotated[Array, Shape("sighted")]
    sightings: Annotated[Array, Shape("sighted", 5)]  # x, y, z in odom, seconds after t_ns, sigma in metres

    def __post_init__(self) -> None:
        if self.drift_m2 < 0 or self.doubt_m2 < 0:
            raise ValueError("a variance is negative")


@dataclass(frozen=True, eq=False)
class LidarFrames:
    """How a drone's odom frame lies to its newest keyframe, to the map, and to some of the teammates it has seen."""

    sender: int
    session: int
    keyframe_id: int
    T_odom_keyframe: Pose
    map_id: int  # as in MapFrame; 0 without a map
    T_map_odom: Pose
    map_sigma_m: float
    teammates: Annotated[Array, Shape("teammates")]
    teammate_sessions: Annotated[Array, Shape("teammates")]
    T_odom_teammate_odom: Annotated[Array, PoseRows("teammates")]
    covariance_roots: Annotated[Array, Shape("teammates", 6, 6)]  # L·Lᵀ is the covariance of xi in Exp(xi) · T


LIDAR_STATES = Channel("lidar_state", LidarState, Priority.STATE)
LIDAR_FRAMES = Channel("lidar_frames", LidarFrames, Priority.CONSENSUS)

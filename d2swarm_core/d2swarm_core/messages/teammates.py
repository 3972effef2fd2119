"""Where teammates are. `d2swarm_estimation.teammates` turns the other messages here into TeammatePoses."""

from dataclasses import dataclass
from typing import Annotated

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Pose, PoseRows, Shape, Vector3
from d2swarm_core.topics import Channel, Priority, Topic


@dataclass(frozen=True, eq=False)
class DroneState:
    """A drone's odometry at one frame, broadcast so that teammates can extrapolate it."""

    sender: int
    session: int
    t_ns: int
    T_odom_imu: Pose
    velocity: Vector3
    angular_velocity: Vector3
    acceleration: Vector3
    travelled_m: float  # path length in this session, from which teammates judge its drift
    map_id: int  # as in MapFrame; 0 without a map
    T_map_odom: Pose
    map_sigma_m: float


@dataclass(frozen=True)
class HealthReport:
    """A drone's health, for its teammates. A drone that has always been in good health sends none."""

    sender: int
    session: int
    t_ns: int
    state: int  # a HealthState
    drift_rad: float  # what its odometry may have drifted by in this session, while its health was not good
    drift_m: float


@dataclass(frozen=True, eq=False)
class Alignment:
    """How a teammate's odom frame lies in the sender's. It was good when they had travelled the stated lengths."""

    sender: int
    session: int
    teammate: int
    teammate_session: int
    T_odom_teammate_odom: Pose
    covariance: Annotated[Array, Shape(6, 6)]  # of xi in Exp(xi) · T_odom_teammate_odom
    travelled_m: float
    teammate_travelled_m: float


@dataclass(frozen=True, eq=False)
class MapFrame:
    """Where the pose graph puts this drone's odom frame."""

    session: int
    map_id: int  # equal on drones whose maps are merged; never 0
    T_map_odom: Pose
    sigma_m: float  # how far the drone's present position in the map may be off, relative to the map around it


@dataclass(frozen=True, eq=False)
class TeammatePoses:
    """Every localised teammate at the instant of one own frame."""

    t_ns: int
    ids: Annotated[Array, Shape("teammates")]
    T_imu_teammate: Annotated[Array, PoseRows("teammates")]
    covariances: Annotated[Array, Shape("teammates", 6, 6)]  # rotation, then position, on the own IMU's axes


DRONE_STATES = Channel("state", DroneState, Priority.STATE)
ALIGNMENTS = Channel("alignment", Alignment, Priority.STATE)
HEALTH_REPORTS = Channel("health", HealthReport, Priority.STATE)
MAP_FRAME = Topic("map_frame", MapFrame)
TEAMMATE_POSES = Topic("teammate_poses", TeammatePoses)

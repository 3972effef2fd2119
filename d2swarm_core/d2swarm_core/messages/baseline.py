"""Variable-baseline stereo: the UWB range, what the two drones tell each other, and the formation's setpoints."""

from dataclasses import dataclass
from typing import Annotated

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Pose, PoseRows, Shape, Vector3
from d2swarm_core.topics import Channel, Priority, Topic

_KEYFRAME_PERIOD_NS = 300_000_000


def starts_period(t_ns: int, last_ns: int) -> bool:
    """The pair uses the front-end's first keyframe of each period. Components agree on it without a word."""
    return t_ns // _KEYFRAME_PERIOD_NS != last_ns // _KEYFRAME_PERIOD_NS


@dataclass(frozen=True)
class UwbRange:
    """The distance between the two drones' antennas. It is finite and positive."""

    t_ns: int
    distance_m: float


@dataclass(frozen=True, eq=False)
class PairView:
    """A keyframe's image, small and without distortion: a pinhole's, with its axis through the middle."""

    sender: int
    keyframe: int
    t_ns: int
    focal_px: float
    jpeg: bytes


@dataclass(frozen=True, eq=False)
class PairSightings:
    """Where this drone's tracks are in a teammate's keyframe."""

    teammate: int
    keyframe: int
    focal_px: float
    track_ids: Annotated[Array, Shape("sightings")]
    bearings: Annotated[Array, Shape("sightings", 3)]  # in the teammate's camera


@dataclass(frozen=True, eq=False)
class PairRound:
    """The outcome of one ADMM round. It holds all of the sender's dual variables, so a lost one needs no repeat."""

    sender: int
    t_ns: int
    sender_clock_ns: int  # t_ns as it was sent, which places the sender's keyframes in time
    session: int
    map_id: int  # 0 without a map
    T_odom_map: Pose
    antenna: Vector3  # in the sender's camera frame
    owners: Annotated[Array, Shape("keyframes")]
    keyframes: Annotated[Array, Shape("keyframes")]
    T_map_camera: Annotated[Array, PoseRows("keyframes")]  # the dual variables, as the poses that they pull towards
    depths_m: Annotated[Array, Shape("keyframes")]  # of the scene, which sets each pose's penalty
    range_stamps: Annotated[Array, Shape("ranges")]  # the sender's newest ranges, on its clock
    ranges_m: Annotated[Array, Shape("ranges")]


@dataclass(frozen=True, eq=False)
class FormationPlan:
    """Where the leader wants the virtual stereo camera next."""

    sender: int
    t_ns: int
    map_id: int
    T_map_centre: Pose  # level, with the leader on its right
    baseline_m: float


@dataclass(frozen=True, eq=False)
class Waypoint:
    """A place and a heading in this drone's odom frame."""

    t_ns: int
    position: Vector3
    yaw: float


RANGES = Topic("ranges", UwbRange)
PAIR_SIGHTINGS = Topic("pair_sightings", PairSightings)
GOALS = Topic("formation_goals", Waypoint)  # for the middle between the drones; the one with the lower id obeys it
SETPOINTS = Topic("formation_setpoints", Waypoint)  # for this drone's IMU
PAIR_VIEWS = Channel("pair_view", PairView, Priority.MAP, reliable=True)
PAIR_ROUNDS = Channel("pair_round", PairRound, Priority.CONSENSUS)
FORMATION_PLANS = Channel("formation", FormationPlan, Priority.STATE)

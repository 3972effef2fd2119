"""What a drone tells a ground station, under ROS 2."""

from dataclasses import dataclass
from typing import Annotated

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Pose, Shape
from d2swarm_core.messages.radio import Packet
from d2swarm_core.topics import Topic

STARTING = 3  # after the values of HealthState: it has had no pose yet
MAX_REASON_BYTES = 120
MAX_PATH_POINTS = 13
_LATEST_NS = 1 << 62


@dataclass(frozen=True, eq=False)
class Beacon:
    """Beacon.msg explains the fields."""

    t_ns: int
    map_id: int
    T_map_imu: Pose
    health: int
    reason: str
    heard: int
    localised: int
    cpu_cores: float
    sent_bytes_per_s: float
    path_from_ns: int
    path_to_ns: int
    unit_m: float
    path: Annotated[Array, Shape("points", 3)]
    edge_slots: Annotated[Array, Shape("edges")]
    edges: Annotated[Array, Shape("edges", 2, 3)]

    def __post_init__(self) -> None:
        if self.health > STARTING or len(self.reason) > MAX_REASON_BYTES or len(self.path) > MAX_PATH_POINTS:
            raise ValueError("its health is unknown, or its reason or its path is too long")
        if not (0 <= self.path_from_ns <= self.path_to_ns < _LATEST_NS and 0 <= self.t_ns < _LATEST_NS):
            raise ValueError("a stamp is not usable")


# A topic of its own: DDS would send a station that listened to /swarm/packets a copy of all the swarm's traffic.
BEACONS = Topic("/swarm/beacons", Packet)

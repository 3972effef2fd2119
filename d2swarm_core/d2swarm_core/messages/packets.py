"""Map packets: what they hold, how drones pass them on, and what is rebuilt from them. The `.msg` files give units."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.limits import MAX_CAMERAS
from d2swarm_core.messages.fields import PoseRows, Shape
from d2swarm_core.messages.graph import LoopEdge
from d2swarm_core.topics import Channel, Priority, Topic

MAX_KEYFRAMES = 40
MAX_LANDMARKS = 1500
MAX_OBSERVATIONS = 60_000
MAX_LOGS = 1024
MAX_STEP_NS = 10 * NS_PER_S
_MAX_MAGNITUDE = 1e7


@dataclass(frozen=True, eq=False)
class MapPacket:
    """One entry of a drone's log. Origin, log and number name it, whoever passes it on."""

    sender: int
    receiver: int
    origin: int
    log: int
    number: int
    contents: bytes

    def __post_init__(self) -> None:
        _require(self.origin > 0, "it has no origin")


@dataclass(frozen=True, eq=False)
class PacketHoldings:
    """The paper's reception history, with the teammate from which the sender wants the rest of each log."""

    sender: int
    own_log: int
    origins: Annotated[Array, Shape("logs")]
    logs: Annotated[Array, Shape("logs")]
    counts: Annotated[Array, Shape("logs")]
    sources: Annotated[Array, Shape("logs")]

    def __post_init__(self) -> None:
        _require(len(self.logs) <= MAX_LOGS, f"it lists {len(self.logs)} logs")


@dataclass(frozen=True, eq=False)
class Subgraph:
    """The measurements along a stretch of flight. With few landmarks, it is an MKCS-VIP packet."""

    session: int
    keyframe_ids: Annotated[Array, Shape("keyframes")]
    T_odom_imu: Annotated[Array, PoseRows("keyframes")]
    velocities: Annotated[Array, Shape("keyframes", 3)]
    bias: Annotated[Array, Shape(6)]
    increments: Annotated[Array, Shape("steps", 9)]
    bias_jacobians: Annotated[Array, Shape("steps", 9, 6)]
    increment_roots: Annotated[Array, Shape("steps", 45)]
    bias_walks: Annotated[Array, Shape(6)]
    T_imu_camera: Annotated[Array, PoseRows("cameras")]
    mount_shifts: Annotated[Array, Shape("keyframes", 6)]
    sigmas_rad: Annotated[Array, Shape("cameras")]
    seen: Annotated[Array, Shape("landmarks", "cameras", "keyframes")]
    bearings: Annotated[Array, Shape("observations", 2)]

    def __post_init__(self) -> None:
        _require_path(self.keyframe_ids, self.increment_roots, 9)
        _require(0 < len(self.T_imu_camera) <= MAX_CAMERAS, f"it has {len(self.T_imu_camera)} cameras")
        _require(len(self.seen) <= MAX_LANDMARKS, f"it has {len(self.seen)} landmarks")
        _require(len(self.bearings) <= MAX_OBSERVATIONS, f"it has {len(self.bearings)} observations")
        _require(np.count_nonzero(self.seen) == len(self.bearings), "its bearings do not suit its observations")
        _require(min(self.sigmas_rad.min(), self.bias_walks.min()) > 0, "a noise is not positive")
        _require_modest(self.T_odom_imu, self.velocities, self.increments, self.T_imu_camera, self.mount_shifts)


@dataclass(frozen=True, eq=False)
class SparseFactors:
    """A stretch of flight as independent relative factors: an FS-VIP packet."""

    session: int
    keyframe_ids: Annotated[Array, Shape("keyframes")]
    T_odom_imu: Annotated[Array, PoseRows("keyframes")]
    step_roots: Annotated[Array, Shape("steps", 21)]
    anchors: Annotated[Array, Shape("landmarks")]
    landmarks: Annotated[Array, Shape("landmarks", 3)]
    landmark_roots: Annotated[Array, Shape("landmarks", 6)]

    def __post_init__(self) -> None:
        _require_path(self.keyframe_ids, self.step_roots, 6)
        _require(len(self.anchors) <= MAX_LANDMARKS, f"it has {len(self.anchors)} landmarks")
        _require(self.anchors.max(initial=0) < len(self.keyframe_ids), "a landmark names a keyframe that it lacks")
        _require_modest(self.T_odom_imu, self.step_roots, self.landmarks, self.landmark_roots)


@dataclass(frozen=True, eq=False)
class RebuiltPath:
    """Further keyframes of a drone. The fields mean what they do in a Keyframe."""

    drone: int
    session: int
    keyframe_ids: Annotated[Array, Shape("keyframes")]
    T_odom_imu: Annotated[Array, PoseRows("keyframes")]
    step_covariances: Annotated[Array, Shape("keyframes", 6, 6)]


def _require_path(ids: Array, roots: Array, size: int) -> None:
    _require(2 <= len(ids) <= MAX_KEYFRAMES, f"it has {len(ids)} keyframes")
    _require(len(roots) == len(ids) - 1, f"it has {len(roots)} steps between {len(ids)} keyframes")
    _require(ids.min() >= 0 and 0 < np.diff(ids).min() <= np.diff(ids).max() <= MAX_STEP_NS, "its stamps are no path's")
    _require(roots[:, np.equal(*np.tril_indices(size))].min() > 0, "a covariance is singular")


def _require_modest(*arrays: Array) -> None:
    _require(all(np.abs(array).max(initial=0) < _MAX_MAGNITUDE for array in arrays), "a value is impossibly large")


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


MAP_PACKETS = Channel("map_packet", MapPacket, Priority.BULK, reliable=True)
PACKET_HOLDINGS = Channel("packet_holdings", PacketHoldings, Priority.MAP)
REBUILT_PATHS = Topic("rebuilt_paths", RebuiltPath)
RELAYED_LOOPS = Topic("relayed_loops", LoopEdge)  # found by other drones

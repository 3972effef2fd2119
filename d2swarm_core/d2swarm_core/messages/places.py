"""Described keyframes, as drones keep them and send them to each other."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Pose, PoseRows, Shape, Vector3
from d2swarm_core.topics import Channel, Priority, Topic

DESCRIPTOR_BYTES = 32
SIGNATURE_BYTES = 1024
MAX_FEATURES = 2000
MAX_REQUESTED = 16
MAX_ORDER = 1 << 48
BEARING_SCALE = 32767
_MAX_CAMERAS = 32
_MAX_DISTANCE_M = 1e7


@dataclass(frozen=True, eq=False)
class PlaceSummary:
    """The paper's compact keyframe: enough to tell whether the whole is worth asking for."""

    sender: int
    receiver: int
    session: int
    keyframe: int
    t_ns: int
    order: int  # a Lamport clock. Of two keyframes, the drone with the earlier one matches them
    extractor: str  # drones match only if theirs are equal
    T_odom_imu: Pose
    focus: Vector3  # the middle of what is seen, in the IMU frame
    range_m: float  # the median distance of what is seen
    signature: Annotated[Array, Shape(SIGNATURE_BYTES)]  # the global descriptor, as bits

    def __post_init__(self) -> None:
        _require(0 <= self.order <= MAX_ORDER, f"order is {self.order}")
        _require(0 < self.range_m < _MAX_DISTANCE_M, f"range_m is {self.range_m}")
        _require(np.abs([self.focus, self.T_odom_imu[:3, 3]]).max() < _MAX_DISTANCE_M, "a position is too far away")


@dataclass(frozen=True, eq=False)
class Place(PlaceSummary):
    """The paper's complete keyframe. Its features are quantised, as Place.msg says."""

    T_imu_camera: Annotated[Array, PoseRows("rig")]
    pixel_rad: float  # the angle of one pixel
    cameras: Annotated[Array, Shape("features")]
    bearings: Annotated[Array, Shape("features", 3)]
    sizes: Annotated[Array, Shape("features")]
    inverse_depths: Annotated[Array, Shape("features")]
    inverse_depth_sigmas: Annotated[Array, Shape("features")]
    descriptors: Annotated[Array, Shape("features", DESCRIPTOR_BYTES)]

    def __post_init__(self) -> None:
        super().__post_init__()
        _require(0 < len(self.cameras) <= MAX_FEATURES, f"it has {len(self.cameras)} features")
        _require(self.cameras.max() < len(self.T_imu_camera) <= _MAX_CAMERAS, "a feature names a camera that it lacks")
        _require(np.abs(self.T_imu_camera).max() < 100, "a camera is too far from the IMU")
        _require(1e-5 < self.pixel_rad < 0.1, f"pixel_rad is {self.pixel_rad}")
        lengths = np.linalg.norm(self.bearings / BEARING_SCALE, axis=1)
        _require(np.abs(lengths - 1).max() < 1e-3, "a bearing is not of unit length")


@dataclass(frozen=True, eq=False)
class PlaceRequest:
    """Asks the receiver for whole keyframes."""

    sender: int
    receiver: int
    keyframes: Annotated[Array, Shape("keyframes")]

    def __post_init__(self) -> None:
        _require(len(self.keyframes) <= MAX_REQUESTED, f"it asks for {len(self.keyframes)} keyframes")


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


PLACE_SUMMARIES = Channel("place_summary", PlaceSummary, Priority.MAP, reliable=True)
PLACE_REQUESTS = Channel("place_request", PlaceRequest, Priority.MAP, reliable=True)
PLACES = Channel("place", Place, Priority.BULK)  # a lost one is asked for again, by those who need it
ASKED_PLACES = Channel("asked_place", Place, Priority.BULK, reliable=True)
# In the modes that send map packets, places travel inside those instead.
OWN_PLACES = Topic("own_places", Place)
RELAYED_PLACES = Topic("relayed_places", Place)  # a teammate's, at any age; its t_ns is on that drone's clock

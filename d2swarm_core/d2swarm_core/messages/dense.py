"""The dense map, on board and on the radio."""

from dataclasses import dataclass
from typing import Annotated

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import PoseRows, Shape
from d2swarm_core.topics import Channel, Priority, Topic


@dataclass(frozen=True, eq=False)
class Surface:
    """Points on every surface that this drone knows, its teammates' too, in its map frame."""

    t_ns: int
    points: Annotated[Array, Shape("points", 4)]  # float32 x, y, z, and grey from 0 to 255


@dataclass(frozen=True, eq=False)
class SubmapPiece:
    """Some of the surface of a finished submap, in the frame of the keyframe that it hangs on."""

    sender: int
    anchor: int
    piece: int
    positions_cm: Annotated[Array, Shape("points", 3)]  # int16
    greys: Annotated[Array, Shape("points")]  # uint8


@dataclass(frozen=True, eq=False)
class SubmapPoses:
    """Where the sender's pose graph now puts its submaps."""

    sender: int
    map_id: int
    anchors: Annotated[Array, Shape("submaps")]
    T_map_anchor: Annotated[Array, PoseRows("submaps")]


SURFACE = Topic("dense_surface", Surface)
SUBMAP_PIECES = Channel("submap", SubmapPiece, Priority.BULK, reliable=True)
SUBMAP_POSES = Channel("submap_poses", SubmapPoses, Priority.BULK)

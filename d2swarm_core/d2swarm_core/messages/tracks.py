"""What the visual front-end gives an estimator."""

from dataclasses import dataclass
from typing import Annotated

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Shape
from d2swarm_core.topics import Topic


@dataclass(frozen=True, eq=False)
class Tracks:
    """The features of one frame, a row for each observation.

    A track is born on a keyframe, and followed in that camera on every frame. Other cameras see it on keyframes only.
    A track's first row is from its own camera. Ids increase, and a lost track never returns.
    """

    t_ns: int
    is_keyframe: bool
    ids: Annotated[Array, Shape("observations")]  # int64
    cameras: Annotated[Array, Shape("observations")]  # uint8
    bearings: Annotated[Array, Shape("observations", 3)]  # float64 unit vectors, each in its camera's frame


TRACKS = Topic("tracks", Tracks)

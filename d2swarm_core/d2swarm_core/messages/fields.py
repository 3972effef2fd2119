"""Annotations that give an array field its shape. A `.msg` file holds arrays flat, and gives their element type."""

from dataclasses import dataclass
from typing import Annotated

from d2swarm_core.arrays import Array


class Shape:
    """Sizes of an array. A name stands for a size that varies, and is equal in all fields of a message that use it."""

    def __init__(self, *sizes: int | str) -> None:
        self.sizes = sizes


@dataclass(frozen=True)
class PoseRows:
    """A stack of 4x4 poses, or one when `count` is None. On the wire each is x y z qx qy qz qw.

    ROS field names are lower case, so `T_a_b` is `pose_a_b` in a `.msg` file.
    """

    count: str | None = None


Pose = Annotated[Array, PoseRows()]
Vector3 = Annotated[Array, Shape(3)]
Covariance6 = Annotated[Array, Shape(6, 6)]

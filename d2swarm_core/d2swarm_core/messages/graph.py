"""What goes into the pose graph, and what comes out."""

from dataclasses import dataclass
from typing import Annotated

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Covariance6, Pose, PoseRows, Shape
from d2swarm_core.topics import Topic


@dataclass(frozen=True, eq=False)
class LoopEdge:
    """A measured pose between two keyframes. At least one is the publishing drone's; only that drone publishes it."""

    drone_a: int
    keyframe_a: int
    drone_b: int
    keyframe_b: int
    T_a_b: Pose
    covariance: Covariance6  # of xi in T_a_b · Exp(xi)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """All keyframes of one drone in the publishing drone's map. A newer one replaces an older."""

    drone: int
    map_id: int
    keyframe_ids: Annotated[Array, Shape("keyframes")]
    T_map_imu: Annotated[Array, PoseRows("keyframes")]


LOOP_EDGES = Topic("loop_edges", LoopEdge)
TRAJECTORIES = Topic("trajectories", Trajectory)

"""What goes into the pose graph, and what comes out."""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Covariance6, Pose, PoseRows, Shape
from d2swarm_core.topics import Channel, Priority, Topic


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


@dataclass(frozen=True, eq=False)
class GraphSnapshot:
    """One drone's pose graph, published on finish. Edges name poses by their place in these arrays."""

    drones: Annotated[Array, Shape("poses")]
    keyframe_ids: Annotated[Array, Shape("poses")]
    T_map_imu: Annotated[Array, PoseRows("poses")]
    a: Annotated[Array, Shape("edges")]
    b: Annotated[Array, Shape("edges")]
    T_a_b: Annotated[Array, PoseRows("edges")]
    information: Annotated[Array, Shape("edges", 6, 6)]


@dataclass(frozen=True, eq=False)
class GraphUpdate:
    """What one drone's pose graph tells another's. It repeats everything that is not yet acknowledged."""

    sender: int
    receiver: int
    boot: int  # changes when the sender's graph starts afresh
    receiver_boot: int  # as the sender knows it; 0 if it does not
    sequence: int  # 0 if there is nothing to acknowledge
    acknowledged: int  # the newest sequence that the sender has received
    stage: int  # 0 rotation initialisation, 1 poses
    wanted_ids: Annotated[Array, Shape("wanted")]  # keyframes of the receiver that the sender's loop edges name
    offer_keys: Annotated[Array, Shape("offers")]  # offers are keyframes of the sender that the receiver wanted
    offer_ids: Annotated[Array, Shape("offers")]
    offer_segments: Annotated[Array, Shape("offers")]
    offer_map_ids: Annotated[Array, Shape("offers")]
    offer_T_map_imu: Annotated[Array, PoseRows("offers")]  # the duals perturb it, after the coarse correction
    offer_T_odom_imu: Annotated[Array, PoseRows("offers")]
    offer_drifts: Annotated[Array, Shape("offers", 21)]  # upper triangles of 6x6 covariances
    offer_penalties: Annotated[Array, Shape("offers", 2)]  # for rotation and position
    penalty_scale: float  # the duals are for this multiple of the offered penalties
    dual_keys: Annotated[Array, Shape("duals")]  # of the sender's offers; negated for the receiver's
    duals: Annotated[Array, Shape("duals", "width")]
    merge_map_ids: Annotated[Array, Shape("merges", 2)]  # a map of the receiver, and the one that it should join
    merge_T_new_old: Annotated[Array, PoseRows("merges")]
    # Of the edges that name the wanted keyframes, for rotation and position.
    wanted_variances: Annotated[Array, Shape("wanted", 2)] = field(default_factory=lambda: np.zeros((0, 2)))
    released_keys: Annotated[Array, Shape("released")] = field(default_factory=lambda: np.zeros(0, np.int64))

    def __post_init__(self) -> None:
        if len(self.duals) and self.duals.shape[1] != (6 if self.stage else 9):
            raise ValueError(f"duals of width {self.duals.shape[1]} do not suit stage {self.stage}")
        if len(self.offer_keys) and min(self.offer_keys.min(), self.offer_penalties.min()) <= 0:
            raise ValueError("an offer has a key or a penalty that is not positive")
        if (self.wanted_variances <= 0).any():
            raise ValueError("a variance is not positive")


@dataclass(frozen=True, eq=False)
class LoopClusters:
    """Edges of the coarse graph, from one life of one drone. A cluster is a group of consistent loop edges."""

    sender: int
    receiver: int  # 0 for all
    origin: int  # the first map id of the drone that holds the loop edges
    after: int  # no change between this version and the last one here is left out
    slots: Annotated[Array, Shape("slots")]  # a newer version replaces what a slot held
    versions: Annotated[Array, Shape("slots")]
    segments: Annotated[Array, Shape("slots", 2)]  # of the ends a and b
    T_odom_a: Annotated[Array, PoseRows("slots")]
    T_odom_b: Annotated[Array, PoseRows("slots")]
    drifts: Annotated[Array, Shape("slots", 2, 21)]  # upper triangles of 6x6 covariances
    T_a_b: Annotated[Array, PoseRows("slots")]
    covariances: Annotated[Array, Shape("slots", 21)]
    clusters: Annotated[Array, Shape("slots")]  # 0 empties the slot
    sizes: Annotated[Array, Shape("slots")]  # of the cluster, for the edge that represents it; else 0
    weights: Annotated[Array, Shape("slots")]  # how many independent edges they are worth

    def __post_init__(self) -> None:
        is_possible = (self.weights <= self.sizes) & ((self.weights > 0) | (self.sizes == 0))
        if not (is_possible.all() and self.segments[self.clusters > 0].all()):
            raise ValueError("a cluster has an impossible weight, or names segment 0")


@dataclass(frozen=True, eq=False)
class ClusterHoldings:
    """Up to which version the sender has every LoopClusters of each origin. The receiver sends what is missing."""

    sender: int
    receiver: int
    is_answer: bool
    origins: Annotated[Array, Shape("origins")]
    versions: Annotated[Array, Shape("origins")]


GRAPH_UPDATES = Channel("graph", GraphUpdate, Priority.MAP)
LOOP_CLUSTERS = Channel("loop_clusters", LoopClusters, Priority.MAP)
CLUSTER_HOLDINGS = Channel("cluster_holdings", ClusterHoldings, Priority.MAP)
GRAPH_SNAPSHOTS = Topic("graph_snapshots", GraphSnapshot)
LOOP_EDGES = Topic("loop_edges", LoopEdge)
TRAJECTORIES = Topic("trajectories", Trajectory)

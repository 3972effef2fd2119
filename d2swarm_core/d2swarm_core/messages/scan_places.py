"""LiDAR places, as drones send them to each other. docs/methods/lidar_places.md says how they are used."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Pose, Shape, Vector3
from d2swarm_core.topics import Channel, Priority

MAX_OUTLINE_CELLS = 255
MAX_SENT_POINTS = 1500
CLEARANCE_ROWS, CLEARANCE_COLUMNS = 32, 64
NO_DIRECTION = 180
MIN_CELL_M, MAX_CELL_M = 0.2, 1.5
MAX_RANGE_M = 300.0
_MAX_POSITION_M = 1e7


@dataclass(frozen=True, eq=False)
class ScanSummary:
    """The compact descriptor of a place: enough to find it among others, and to align it in position and heading."""

    sender: int
    keyframe: int
    map_id: int  # as in MapFrame; 0 without a map
    T_map_imu: Pose
    up: Vector3  # against gravity, in the IMU frame
    centre: Vector3  # the mean of the points, in the IMU frame
    range_m: float  # their median distance
    cell_m: float  # of the outline
    outline: Annotated[Array, Shape("cells", 3)]  # upright surfaces from above, as ScanSummary.msg says

    def __post_init__(self) -> None:
        if not (0 < self.range_m < MAX_RANGE_M and np.abs(self.centre).max() < MAX_RANGE_M):
            raise ValueError(f"range_m is {self.range_m} and centre is {self.centre}")
        if np.abs(self.T_map_imu).max() > _MAX_POSITION_M or abs(np.linalg.norm(self.up) - 1) > 1e-3:
            raise ValueError("its position is too far away, or up is not of unit length")
        if not MIN_CELL_M <= self.cell_m <= MAX_CELL_M:
            raise ValueError(f"cell_m is {self.cell_m}")
        if len(self.outline) > MAX_OUTLINE_CELLS or self.outline[:, 2].max(initial=0) > NO_DIRECTION:
            raise ValueError(f"its outline has {len(self.outline)} cells, or a direction above {NO_DIRECTION}")


@dataclass(frozen=True, eq=False)
class ScanRequest:
    """Asks the receiver for the cloud of a place that it has announced."""

    sender: int
    receiver: int
    keyframe: int


@dataclass(frozen=True, eq=False)
class ScanCloud:
    """A sample of a place's points, and the space that its LiDAR saw to be free."""

    sender: int
    receiver: int
    keyframe: int
    points_cm: Annotated[Array, Shape("points", 3)]  # in the IMU frame
    clearance: Annotated[Array, Shape(CLEARANCE_ROWS, CLEARANCE_COLUMNS)]  # as ScanCloud.msg says

    def __post_init__(self) -> None:
        if not 0 < len(self.points_cm) <= MAX_SENT_POINTS:
            raise ValueError(f"it has {len(self.points_cm)} points")


SCAN_SUMMARIES = Channel("scan_summary", ScanSummary, Priority.MAP)  # stored ones are repeated, so none is resent
SCAN_REQUESTS = Channel("scan_request", ScanRequest, Priority.MAP, reliable=True)
SCAN_CLOUDS = Channel("scan_cloud", ScanCloud, Priority.BULK, reliable=True)

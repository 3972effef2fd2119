"""Whether the LiDAR's stated rotation to the IMU is worth refining.

A gyro's axes are themselves skewed by a tenth of a degree or two, and a filter that always estimated the mount would
put that into the attitude. So it is held until the scans show a larger error.
"""

import math

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.lie import hat
from d2swarm_lio.odometry.state import solved

_NOTABLE_RAD = math.radians(0.5)
_RIDGE_RAD2 = 0.04  # keeps the estimate near 0 until the drone has turned by about its root, in steps of one scan
_LARGEST_RAD = math.radians(1.0)  # of an innovation; a larger one has another cause


class MountCheck:
    """A mount that is off by m makes a scan's turn differ from the gyro's by m × turn. This is the regression."""

    def __init__(self) -> None:
        self._information, self._gradient = _RIDGE_RAD2 * np.eye(3), np.zeros(3)

    def is_off(self, turn: Array, innovation: Array) -> bool:
        """Add one scan. Both are on the IMU's axes."""
        if math.hypot(*innovation) > _LARGEST_RAD:
            return False
        cross = hat(turn)
        self._information -= cross @ cross
        self._gradient += cross @ innovation
        return math.hypot(*solved(self._information, self._gradient)) > _NOTABLE_RAD

"""Rows of TUM files: `t x y z qx qy qz qw`."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array

HEADER = "# t x y z qx qy qz qw\n"
_ROW = "%s%d.%09d %.6f %.6f %.6f %.9f %.9f %.9f %.9f\n"


def row(t_ns: int, T: Array) -> str:
    seconds, nanoseconds = divmod(abs(t_ns), NS_PER_S)
    quaternion = lie.to_quaternion(np.array(T[:3, :3], float, order="C"))
    return _ROW % ("-" * (t_ns < 0), seconds, nanoseconds, *T[:3, 3].tolist(), *quaternion.tolist())


def text(t_ns: Array, poses: Array) -> str:
    """A whole file."""
    return HEADER + "".join(map(row, t_ns.tolist(), poses))

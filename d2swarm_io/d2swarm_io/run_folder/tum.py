"""TUM files, whose rows are `t x y z qx qy qz qw`."""

from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.errors import InputError

HEADER = "# t x y z qx qy qz qw\n"
_ROW = "%s %.6f %.6f %.6f %.9f %.9f %.9f %.9f\n"


class Poses(NamedTuple):
    t_ns: Array  # (n,) int64
    T: Array  # (n, 4, 4)

    @property
    def positions(self) -> Array:
        return self.T[:, :3, 3]


def stamp(t_ns: int) -> str:
    seconds, nanoseconds = divmod(abs(t_ns), NS_PER_S)
    return f"{'-' * (t_ns < 0)}{seconds}.{nanoseconds:09d}"


def row(t_ns: int, T: Array) -> str:
    quaternion = lie.to_quaternion(np.array(T[:3, :3], float, order="C"))
    return _ROW % (stamp(t_ns), *T[:3, 3].tolist(), *quaternion.tolist())


def text(t_ns: Array, poses: Array) -> str:
    """A whole file."""
    return HEADER + "".join(map(row, t_ns.tolist(), poses))


def read(file: Path) -> Poses:
    """A file of a run folder; none counts as empty. A last row that a crash cut short is left out."""
    lines = file.read_text("utf-8", "replace").split("\n")[:-1] if file.is_file() else []
    stamps, values = [], []
    for number, line in enumerate(lines, 1):
        if line.strip() and not line.startswith("#"):
            try:
                t, x, y, z, qx, qy, qz, qw = line.split()
                stamps.append(np.int64(int(Decimal(t) * NS_PER_S)))
                values.append([float(value) for value in (x, y, z, qx, qy, qz, qw)])
            except (ValueError, ArithmeticError):
                raise InputError(
                    f"{file}, line {number}: expected 't x y z qx qy qz qw', found {line[:80]!r}."
                ) from None
    rows = np.array(values).reshape(-1, 7)
    if not (np.isfinite(rows).all() and rows[:, 3:].any(axis=1).all()):
        raise InputError(f"{file} holds a row that is no pose: it has NaN, infinity or a zero quaternion.")
    rotations = Rotation.from_quat(rows[:, 3:]).as_matrix() if values else np.empty((0, 3, 3))
    return Poses(np.array(stamps, np.int64), lie.pose(rotations, rows[:, :3]))

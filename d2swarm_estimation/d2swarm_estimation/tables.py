"""The rows of a bundle adjustment's tables, and how a small step changes a state.

A frame's step is rotation, position, velocity, gyro bias, accelerometer bias. The rotation turns the frame about the
*world's* origin and axes (the right-invariant error). A shift of the whole window, or a turn of it about gravity, is
then the same step for every frame at every estimate. So no choice of linearisation points can make those four
directions look observable, and first-estimate Jacobians are not needed.
"""

import math
from typing import Any

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel, kernel
from d2swarm_core.lie import matmul, matvec, so3_exp, so3_log

FRAME_SIZE, POSE_SIZE = 15, 6
LENS_SIZE = 3  # see `Lens.stepped`
Row = Any  # one record of a table

FRAME = np.dtype(
    [
        ("id", np.int64),  # the stamp of an own frame; a local id for the copy of a teammate's pose
        ("R", float, (3, 3)),
        ("p", float, 3),
        ("v", float, 3),
        ("bias", float, 6),
        ("turn_rate", float, 3),  # in the IMU frame
        ("is_still", np.int64),
        # The IMU's preintegration from the frame before:
        ("dt", float),
        ("dR", float, (3, 3)),
        ("dp", float, 3),
        ("dv", float, 3),
        ("bias_then", float, 6),
        ("bias_jacobian", float, (9, 6)),
        ("information", float, (15, 15)),
    ]
)

# A landmark lies at anchor + direction / inverse_depth. The anchor is where a camera first saw it, and stays fixed.
LANDMARK = np.dtype(
    [
        ("id", np.int64),  # its track's, or a local id once it is on no track
        ("anchor", float, 3),
        ("direction", float, 3),
        ("inverse_depth", float),
        ("inverse_depth_sigma", float),
        ("outliers", np.int64),
    ]
)

OBSERVATION = np.dtype(
    [
        ("landmark", np.int64),
        ("frame", np.int64),
        ("camera", np.int64),
        ("bearing", float, 3),
        ("weight", float),  # 1 / sigma in radians
        ("inverse_range", float),  # a measurement or a guess, which counts where its weight is not 0
        ("inverse_range_weight", float),
        # Both are 0 for a camera whose calibration is not refined:
        ("row", float),  # from -0.5 at the top of the image to 0.5 at the bottom
        ("by_lens", np.float32, (LENS_SIZE, 4)),  # Jacobians of the bearing, and of the log of a pixel's angle
    ]
)

FIRST_LOCAL_ID = 1 << 62  # above every stamp and track id, so that tables stay sorted by id


def joined(*tables: Array) -> Array:
    """np.concatenate, without its slow field-by-field copy."""
    return np.concatenate([table.view(np.uint8) for table in tables]).view(tables[0].dtype)


def first_rows(ids: Array) -> Array:
    """Where each id occurs first, in the order of the ids. On a few hundred, np.unique takes several times as long."""
    order = ids.argsort(kind="stable")
    ordered, is_first = ids[order], np.ones(len(ids), bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return order[is_first]


def find_rows(sorted_ids: Array, wanted: Array) -> Array:
    """The row of each wanted id, -1 for one that is missing."""
    rows = np.array(wanted, np.int64)
    _replace_by_rows(np.array(sorted_ids, np.int64), rows)
    return rows


@in_place_kernel
def _replace_by_rows(ids: Array, wanted: Array) -> None:
    """The wanted ids mostly come in order, so the last row and the next are tried before a binary search."""
    row = 0
    for n in range(len(wanted)):
        if row + 1 < len(ids) and ids[row + 1] == wanted[n]:
            row += 1
        elif row == len(ids) or ids[row] != wanted[n]:
            row, end = 0, len(ids)
            while row < end:
                middle = (row + end) >> 1
                row, end = (middle + 1, end) if ids[middle] < wanted[n] else (row, middle)
        wanted[n] = row if row < len(ids) and ids[row] == wanted[n] else -1


@kernel
def retract_frames(frames: Array, steps: Array) -> None:
    """Apply one step to each frame. Steps of POSE_SIZE change the pose alone."""
    for n in range(len(frames)):
        frame, step = frames[n], steps[n]
        turn = so3_exp(step[:3])
        R, p, v = matmul(turn, frame.R), matvec(turn, frame.p), matvec(turn, frame.v)
        for i in range(3):
            frame.p[i] = p[i] + step[3 + i]
            for j in range(3):
                frame.R[i, j] = R[i, j]
        for i in range(len(step) - POSE_SIZE):
            if i < 3:
                frame.v[i] = v[i] + step[6 + i]
            else:
                frame.bias[i - 3] += step[6 + i]


@kernel
def frame_steps(before: Array, after: Array) -> Array:
    """The steps that take each frame of `before` to the one in the same row of `after`."""
    steps = np.empty((len(before), FRAME_SIZE))
    for n in range(len(before)):
        old, new = before[n], after[n]
        turn = matmul(new.R, old.R.T.copy())
        phi, p, v = so3_log(turn), matvec(turn, old.p), matvec(turn, old.v)
        for i in range(3):
            steps[n, i], steps[n, 3 + i], steps[n, 6 + i] = phi[i], new.p[i] - p[i], new.v[i] - v[i]
        for i in range(6):
            steps[n, 9 + i] = new.bias[i] - old.bias[i]
    return steps


@in_place_kernel
def tangents(x: float, y: float, z: float) -> tuple[float, float, float, float, float, float]:
    """Two unit vectors at right angles to a unit vector and to each other (Duff et al., 2017)."""
    sign = math.copysign(1.0, z)
    a = -1 / (sign + z)
    b = x * y * a
    return 1 + sign * x * x * a, sign * b, -sign * x, b, sign + y * y * a, -y

"""Choosing the points of a scan, and undoing the motion during it."""

from dataclasses import dataclass

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array, kernel
from d2swarm_core.messages.sensors import Scan
from d2swarm_core.settings.lio import LioSettings

_MAX_RANGE_M = 200.0
_EVEN_UP_TO_M = 12.0  # up to this range, surfaces are sampled about evenly
_MOST_BRIGHT_POINTS = 1500
_SHORTEST_S, _LONGEST_S = 0.01, 1.0


@dataclass(frozen=True, eq=False)
class Sweep:
    """The points of a scan that are used, as rows of x, y, z in the LiDAR's frame and the time after `t_ns`."""

    t_ns: int
    duration_ns: int
    surface: Array
    bright: Array  # the reflectivity filter of Alg. 1


def select(scan: Scan, settings: LioSettings, effort: float = 1.0) -> Sweep:
    """`effort` is the share of lio.points_per_scan that the CPU allows."""
    surface, bright = _select(
        np.ascontiguousarray(scan.points, np.float32),
        np.ascontiguousarray(scan.offsets_s, np.float32),
        scan.reflectivity >= settings.tape_reflectivity,
        settings.min_range_m,
        round(effort * settings.points_per_scan),
    )
    duration_s = min(max(_SHORTEST_S, -surface[:, 3].min(initial=0.0)), _LONGEST_S)
    return Sweep(
        scan.t_ns, round(duration_s * NS_PER_S), surface, bright[:: 1 + len(bright) // _MOST_BRIGHT_POINTS].copy()
    )


@kernel
def _select(points: Array, offsets: Array, is_bright: Array, min_range: float, budget: int) -> tuple[Array, Array]:
    """Keep points at a rate that grows with the area that each stands for.

    A voxel filter would favour the points that noise has pushed into a voxel of their own; this does not.
    """
    areas, total, bright_count = np.zeros(len(points)), 0.0, 0
    for n in range(len(points)):
        squared_range = points[n, 0] ** 2 + points[n, 1] ** 2 + points[n, 2] ** 2
        if min_range**2 < squared_range < _MAX_RANGE_M**2:
            areas[n] = 1.0 + min(squared_range, _EVEN_UP_TO_M**2)
            total += areas[n]
            bright_count += is_bright[n]
    surface, bright = np.empty((budget + 1, 4)), np.empty((bright_count, 4))
    spacing, owed, kept, bright_count = total / budget, 0.0, 0, 0
    for n in range(len(points)):
        if areas[n] == 0:
            continue
        owed += areas[n]
        if owed >= spacing and kept < budget:
            owed -= spacing
            surface[kept, 0], surface[kept, 1], surface[kept, 2] = points[n, 0], points[n, 1], points[n, 2]
            surface[kept, 3] = offsets[n]
            kept += 1
        if is_bright[n]:
            for axis in range(3):
                bright[bright_count, axis] = points[n, axis]
            bright[bright_count, 3] = offsets[n]
            bright_count += 1
    return surface[:kept], bright


def lidar_path(path: Array, steps: Array, T_imu_lidar: Array, R: Array, position: Array) -> tuple[Array, Array]:
    """From the IMU's 3x4 poses around its steps: their times after the last, and the LiDAR's in (R, position)."""
    times = np.zeros(len(path))
    times[1:] = steps[:, 0].cumsum()
    relative = path @ T_imu_lidar
    relative[:, :, 3] -= position
    return times - times[-1], R.T @ relative


@kernel
def deskew(rows: Array, times: Array, poses: Array) -> Array:
    """Move each row of a Sweep by the 3x4 pose at its time. Poses are close, so they are blended linearly."""
    points, k = np.empty((len(rows), 3)), 0
    for n in range(len(rows)):
        t = rows[n, 3]
        while k > 0 and times[k] > t:
            k -= 1
        while k < len(times) - 2 and times[k + 1] < t:
            k += 1
        share = max(t - times[k], 0.0) / (times[k + 1] - times[k] + 1e-12)
        for i in range(3):
            before, after = poses[k, i, 3], poses[k + 1, i, 3]
            for j in range(3):
                before += poses[k, i, j] * rows[n, j]
                after += poses[k + 1, i, j] * rows[n, j]
            points[n, i] = before + share * (after - before)
    return points

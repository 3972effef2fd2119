"""Casting a sweep's rays at a ground plane, boxes and upright cylinders."""

import math

import numpy as np

from d2swarm_core.arrays import Array, kernel

# Columns of a solid.
_IS_ROUND, CENTRE, _HALF_SIZE, VELOCITY, _REFLECTIVITY, _COLUMNS = 0, 1, 4, 7, 10, 11
_GROUND_REFLECTIVITY = 20.0
_SECTORS = 128
_MOVES_M = 0.4  # the most that a solid and the LiDAR move against each other in half a sweep


def solids(centres: Array, half_sizes: Array | tuple[float, ...], reflectivity: float, *, is_round: bool) -> Array:
    """Rows of boxes along the world's axes, or of cylinders whose radius is their first half size."""
    rows = np.zeros((len(centres), _COLUMNS))
    rows[:, _IS_ROUND], rows[:, _REFLECTIVITY] = is_round, reflectivity
    rows[:, CENTRE : CENTRE + 3], rows[:, _HALF_SIZE : _HALF_SIZE + 3] = centres, half_sizes
    return rows


@kernel
def cast(world: Array, poses: Array, rays: Array, sweep_s: float, max_range_m: float) -> tuple[Array, Array]:
    """The range and reflectivity of each ray's first hit; the range is `max_range_m` where there is none.

    The rays and the LiDAR's poses are both spread evenly over the sweep. Solids are given at its middle.
    """
    sectors, counts = _by_sector(world, poses[len(poses) // 2], max_range_m)
    ranges, reflectivity = np.full(len(rays), max_range_m), np.full(len(rays), _GROUND_REFLECTIVITY)
    origin, direction = np.empty(3), np.empty(3)
    for n in range(len(rays)):
        share = (n + 1) / len(rays)
        k = min(int(share * (len(poses) - 1)), len(poses) - 2)
        blend = share * (len(poses) - 1) - k
        for i in range(3):
            origin[i], direction[i] = poses[k, i, 3] + blend * (poses[k + 1, i, 3] - poses[k, i, 3]), 0.0
            for j in range(3):
                direction[i] += (poses[k, i, j] + blend * (poses[k + 1, i, j] - poses[k, i, j])) * rays[n, j]
        if direction[2] < 0:
            ranges[n] = min(ranges[n], -origin[2] / direction[2])
        sector = _sector(math.atan2(direction[1], direction[0])) % _SECTORS
        for slot in range(counts[sector]):
            s = sectors[sector, slot]
            distance = _hit(world, s, origin, direction, (share - 0.5) * sweep_s)
            if distance < ranges[n]:
                ranges[n], reflectivity[n] = distance, world[s, _REFLECTIVITY]
    return ranges, reflectivity


@kernel
def _sector(azimuth: float) -> int:
    return math.floor(azimuth / (2 * math.pi) * _SECTORS)


@kernel
def _by_sector(world: Array, T: Array, max_range_m: float) -> tuple[Array, Array]:
    """For each sector of azimuth, the solids that its rays may hit."""
    sectors, counts = np.empty((_SECTORS, len(world)), np.int32), np.zeros(_SECTORS, np.int64)
    for s in range(len(world)):
        x, y = world[s, CENTRE] - T[0, 3], world[s, CENTRE + 1] - T[1, 3]
        distance, radius = math.hypot(x, y), math.hypot(world[s, _HALF_SIZE], world[s, _HALF_SIZE + 1]) + _MOVES_M
        if distance - radius > max_range_m:
            continue
        half_angle = math.asin(radius / distance) if distance > radius else math.pi
        first, last = _sector(math.atan2(y, x) - half_angle), _sector(math.atan2(y, x) + half_angle)
        for turn in range(first, min(last + 1, first + _SECTORS)):
            sectors[turn % _SECTORS, counts[turn % _SECTORS]] = s
            counts[turn % _SECTORS] += 1
    return sectors, counts


@kernel
def _hit(world: Array, s: int, origin: Array, direction: Array, t: float) -> float:
    enters, leaves, a, b, c = 0.0, math.inf, 0.0, 0.0, -(world[s, _HALF_SIZE] ** 2)
    for axis in range(3):
        offset = world[s, CENTRE + axis] + t * world[s, VELOCITY + axis] - origin[axis]
        if axis < 2 and world[s, _IS_ROUND]:
            a, b, c = a + direction[axis] ** 2, b + offset * direction[axis], c + offset**2
        else:
            scale = 1 / (direction[axis] + 1e-12)
            middle, half = offset * scale, world[s, _HALF_SIZE + axis] * abs(scale)
            enters, leaves = max(enters, middle - half), min(leaves, middle + half)
    if world[s, _IS_ROUND]:
        if b * b < a * c:
            return math.inf
        root = math.sqrt(b * b - a * c)
        enters, leaves = max(enters, (b - root) / a), min(leaves, (b + root) / a)
    return enters if 0 < enters < leaves else math.inf

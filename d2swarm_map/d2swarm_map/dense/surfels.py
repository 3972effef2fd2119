"""Surfels: points on a surface, as float32 rows of position, outward normal, grey, weight and voxel size."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array

POSITION, NORMAL, GREY, WEIGHT, SIZE, COLUMNS = slice(0, 3), slice(3, 6), 6, 7, 8, 9


def stacked(parts: list[Array]) -> Array:
    return np.concatenate([np.zeros((0, COLUMNS), np.float32), *parts])


def moved(surfels: Array, T: Array) -> Array:
    result = surfels.copy()
    result[:, POSITION], result[:, NORMAL] = lie.transform(T, surfels[:, POSITION]), surfels[:, NORMAL] @ T[:3, :3].T
    return result

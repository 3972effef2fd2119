"""The depth of a new landmark, from the LiDAR's map, as in FAST-LIVO2."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array, normalised
from d2swarm_lio.odometry.filter import LidarFilter

_UNKNOWN_INVERSE_DEPTH, _UNKNOWN_SIGMA = 0.2, 0.5  # 1/m
_NEAR_COSINE = np.cos(np.radians(3))
_GRAZING_COSINE = 0.15
_SAME_SURFACE = 0.2  # the share by which the range of the plane may differ from that of the nearest point
_SIGMA_SHARE, _GRAZING_SIGMA_SHARE = 0.03, 0.01


def inverse_depths(own: LidarFilter, centres: Array, directions: Array) -> tuple[Array, Array]:
    """And their sigmas. Each ray, in odom, is cut with the plane at the point of the last scan that is nearest it."""
    unknown = np.full(len(centres), _UNKNOWN_INVERSE_DEPTH), np.full(len(centres), _UNKNOWN_SIGMA)
    if own.is_scan_overdue or not len(own.points):
        return unknown
    points = lie.transform(own.T_odom_scan, own.points)
    cosines = directions @ normalised(points - centres[0]).T
    nearest = points[cosines.argmax(axis=1)]
    planes = own.map.planes_at(nearest, 0.0)
    incidences = (planes[:, :3] * directions).sum(axis=1)
    heights = -(planes[:, :3] * centres).sum(axis=1) - planes[:, 3]
    found = incidences / np.where(heights == 0, 1.0, heights)
    agrees = np.abs(found * np.linalg.norm(nearest - centres, axis=1) - 1) < _SAME_SURFACE
    is_known = agrees & (cosines.max(axis=1) > _NEAR_COSINE) & (np.abs(incidences) > _GRAZING_COSINE)
    sigmas = found * (_SIGMA_SHARE + _GRAZING_SIGMA_SHARE / np.maximum(np.abs(incidences), _GRAZING_COSINE))
    return np.where(is_known, found, unknown[0]), np.where(is_known, sigmas, unknown[1])

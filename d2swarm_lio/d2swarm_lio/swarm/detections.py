"""From clusters to the centres of drones, and which teammate each one is."""

from typing import NamedTuple

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel, kernel
from d2swarm_lio.odometry.clusters import Clusters
from d2swarm_lio.swarm.extrinsics import GATE

_DEPTH_PER_SPREAD = 0.94  # on a ball, the visible surface is 2r/3 before the centre, and spreads r/√2 across
_SHAPE_SIGMA_M = 0.025  # what more points do not average out
WIDEST_SIGMA_M = 0.35  # a teammate whose place is less sure is not looked for, since anything might be taken for it
_FURTHEST_M = 0.7  # from its expected place. Further off there is room for another object, so its path must tell


class Detections(NamedTuple):
    times: Array
    positions: Array  # in odom
    variances: Array  # on each axis

    def where(self, chosen: Array) -> "Detections":
        return Detections(*(field[chosen] for field in self))


class DroneShape:
    """The LiDAR sees a drone's near side. How far its centre lies behind is learnt from how wide teammates appear."""

    def __init__(self) -> None:
        self._scatter_m2, self._points = 20 * 0.1**2, 20.0

    def centres(self, clusters: Clusters, T_odom_imu: Array, t: float) -> Detections:
        spread_m2 = self._scatter_m2 / self._points
        ranges = np.sqrt((clusters.centroids**2).sum(axis=1, keepdims=True)) + 1e-9
        centres = clusters.centroids * (1 + _DEPTH_PER_SPREAD * spread_m2**0.5 / ranges)
        positions = centres @ T_odom_imu[:3, :3].T + T_odom_imu[:3, 3]
        return Detections(t + clusters.offsets_s, positions, _SHAPE_SIGMA_M**2 + spread_m2 / 2 / clusters.counts)

    def learn(self, clusters: Clusters, teammates: Array) -> None:
        weights = np.minimum(clusters.counts[teammates] - 1, 10)
        self._scatter_m2 += float(weights @ clusters.spreads_m[teammates] ** 2)
        self._points += float(weights.sum())


@kernel
def associate(
    positions: Array, variances: Array, offsets_s: Array, expected: Array, velocities: Array, covariances: Array
) -> tuple[Array, Array]:
    """For each detection: the one expected teammate that it can be, or -1; and whether it can be any of them.

    Where two detections suit one teammate, or one suits two, none is used.
    """
    owners, claims = np.full(len(positions), -1), np.zeros(len(positions), np.int64)
    for k in range(len(expected)):
        C = covariances[k]
        if C[0, 0] + C[1, 1] + C[2, 2] > 3 * WIDEST_SIGMA_M**2:
            continue
        suited, last = 0, 0
        for n in range(len(positions)):
            x = positions[n, 0] - expected[k, 0] - offsets_s[n] * velocities[k, 0]
            y = positions[n, 1] - expected[k, 1] - offsets_s[n] * velocities[k, 1]
            z = positions[n, 2] - expected[k, 2] - offsets_s[n] * velocities[k, 2]
            if x * x + y * y + z * z < _FURTHEST_M**2 and _chi_squared(C, variances[n], x, y, z) < GATE:
                claims[n] += 1
                suited, last = suited + 1, n
        if suited == 1:
            owners[last] = k
    for n in range(len(positions)):
        if claims[n] > 1:
            owners[n] = -1
    return owners, claims > 0


@in_place_kernel
def _chi_squared(C: Array, variance: float, x: float, y: float, z: float) -> float:
    """Of (x, y, z) under the covariance C + variance·I, by eliminating one axis after another."""
    xx = C[0, 0] + variance
    yy, yz = C[1, 1] + variance - C[0, 1] ** 2 / xx, C[1, 2] - C[0, 1] * C[0, 2] / xx
    zz = C[2, 2] + variance - C[0, 2] ** 2 / xx - yz**2 / yy
    y -= C[0, 1] / xx * x
    z -= C[0, 2] / xx * x + yz / yy * y
    return x * x / xx + y * y / yy + z * z / zz

"""Small reflective objects in a scan: Euclidean clustering (Alg. 1, line 2)."""

from dataclasses import dataclass

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel, kernel

_LINK_M = 0.35  # points this close belong to one object
_LARGEST_SPREAD_M = 0.35  # a wider object is no drone
_CLEARANCE_M = 0.5  # around a drone's centre, no point is mapped


@dataclass(frozen=True, eq=False)
class Clusters:
    """In the IMU's frame at the end of the scan."""

    centroids: Array
    offsets_s: Array  # the mean time of each one's points
    counts: Array
    spreads_m: Array  # the root mean square distance of its points from the centroid, across the line of sight


NO_CLUSTERS = Clusters(np.empty((0, 3)), np.empty(0), np.empty(0), np.empty(0))


def find_clusters(points: Array, offsets_s: Array) -> Clusters:
    rows = _cluster(points, np.ascontiguousarray(offsets_s))
    return Clusters(rows[:, :3].copy(), rows[:, 3].copy(), rows[:, 4].copy(), rows[:, 5].copy())


@kernel
def _cluster(points: Array, offsets: Array) -> Array:
    """A flood fill that sorts `order` as it goes: the growing cluster is order[start:end], and the rest follows."""
    order, rows = np.arange(len(points)), np.zeros((len(points), 6))
    start = found = 0
    while start < len(points):
        member, end = start, start + 1
        while member < end:
            for other in range(end, len(points)):
                if squared_distance(points, order[member], points, order[other]) < _LINK_M**2:
                    order[end], order[other] = order[other], order[end]
                    end += 1
            member += 1
        count = end - start
        for column in range(4):
            rows[found, column] = 0.0
            for n in order[start:end]:
                rows[found, column] += (points[n, column] if column < 3 else offsets[n]) / count
        x, y, z = rows[found, 0], rows[found, 1], rows[found, 2]
        scatter = along = 0.0
        for n in order[start:end]:
            scatter += squared_distance(points, n, rows, found)
            along += ((points[n, 0] - x) * x + (points[n, 1] - y) * y + (points[n, 2] - z) * z) ** 2
        across = max(scatter - along / (x * x + y * y + z * z + 1e-9), 0.0)
        rows[found, 4], rows[found, 5] = count, np.sqrt(across / max(count - 1, 1))
        found += scatter < count * _LARGEST_SPREAD_M**2
        start = end
    return rows[:found]


@in_place_kernel
def squared_distance(a: Array, i: int, b: Array, j: int) -> float:
    return (a[i, 0] - b[j, 0]) ** 2 + (a[i, 1] - b[j, 1]) ** 2 + (a[i, 2] - b[j, 2]) ** 2


@kernel
def clear_of(points: Array, centres: Array) -> Array:
    """The points that are not on a drone at any of the centres."""
    x, y, z = centres[:, 0].copy(), centres[:, 1].copy(), centres[:, 2].copy()
    kept, count = np.empty_like(points), 0
    for n in range(len(points)):
        near = 0
        for c in range(len(x)):
            near += (points[n, 0] - x[c]) ** 2 + (points[n, 1] - y[c]) ** 2 + (
                points[n, 2] - z[c]
            ) ** 2 < _CLEARANCE_M**2
        for axis in range(3):
            kept[count, axis] = points[n, axis]
        count += near == 0
    return kept[:count]

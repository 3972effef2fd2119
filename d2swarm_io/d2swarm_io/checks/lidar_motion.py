"""A LiDAR's motion from one sweep to the next, by its points alone."""

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.sensors import Scan
from d2swarm_io.checks.gyro_fit import Motion

_CELL_RAD = np.radians(2.5)  # one point is kept in each such patch of the view
_LEAST_RANGE_M = 0.9  # the airframe moves with the LiDAR
_MOST_POINTS, _LEAST_POINTS, _NEIGHBOURS = 30_000, 100, 7
_LONGEST_STEP_NS = 350_000_000
_ITERATIONS, _SETTLED = 10, 0.01  # rad/s, and m/s over the median range
_DAMPING = np.repeat([4.0, 0.0], 6)  # keeps a direction that the scene leaves free where it was
_PRIOR = np.repeat([0.0, 3.0**-2], 6)  # a few rad/s² and m/s²
_TIME = np.array([0.0, 0.0, 0.0, 1.0])
_WORST_SIGMA = 0.03  # rad/s


class LidarMotion:
    """Point-to-plane ICP for a steadily changing twist, which moves a sweep onto the last and deskews both."""

    def __init__(self, sources: int = 700) -> None:
        """So many points of each sweep are matched."""
        self._sources = sources
        self._previous: tuple[int, Array] | None = None
        self._twist = np.zeros(12)  # rate of turn and velocity between the two sweeps, then their rates of change
        self._random = np.random.default_rng(0)

    def forget(self) -> None:
        self._previous, self._twist = None, np.zeros(12)

    def add(self, scan: Scan) -> Motion | None:
        previous, rows = self._previous, self._thinned(scan)
        self._previous = (scan.t_ns, rows) if len(rows) >= _LEAST_POINTS else None
        if previous is None or self._previous is None or not 0 < scan.t_ns - previous[0] < _LONGEST_STEP_NS:
            return None
        step_s, sweep_s = (scan.t_ns - previous[0]) / NS_PER_S, float(np.ptp(rows[:, 3]))
        middle_s = (step_s - sweep_s) / 2  # after the earlier stamp
        self._twist = np.concatenate([self._twist[:6] + step_s / 2 * self._twist[6:], np.zeros(6)])
        if not self._register(previous[1] - middle_s * _TIME, rows[: self._sources] + (step_s - middle_s) * _TIME):
            self._twist = np.zeros(12)
            return None
        half_ns = round(sweep_s / 2 * NS_PER_S)
        return Motion(previous[0] - half_ns, scan.t_ns - half_ns, self._twist[:3], self._twist[3:6], sweep_s)

    def _thinned(self, scan: Scan) -> Array:
        """Rows of x, y, z and time, in random order, so that no part of the sweep is preferred."""
        chosen = self._random.permutation(len(scan.points))[:_MOST_POINTS]
        rows = np.column_stack([scan.points[chosen], scan.offsets_s[chosen]]).astype(np.float64)
        ranges = np.linalg.norm(rows[:, :3], axis=1)
        rows, ranges = rows[ranges > _LEAST_RANGE_M], ranges[ranges > _LEAST_RANGE_M]
        cells = np.floor(rows[:, :3] / (ranges[:, None] * _CELL_RAD)) @ (1, 2**8, 2**16)
        return rows[np.sort(np.unique(cells, return_index=True)[1])]

    def _register(self, target: Array, source: Array) -> bool:
        """Update the twist, and say whether the scene fixes its turn."""
        range_m = float(np.median(np.linalg.norm(source[:, :3], axis=1)))
        for _ in range(_ITERATIONS):
            fixed, moved = self._deskewed(target), self._deskewed(source)
            nearest = cKDTree(fixed, balanced_tree=False).query(moved, _NEIGHBOURS)[1]
            patches, times_s = fixed[nearest], target[nearest, 3]
            centres = patches.mean(axis=1)
            offsets = patches - centres[:, None]
            spreads, axes = np.linalg.eigh(offsets.swapaxes(1, 2) @ offsets)
            normals, apart_s = axes[:, :, 0], source[:, 3] - times_s.mean(axis=1)
            errors = np.sum(normals * (moved - centres), axis=1)
            by_move = np.hstack([np.cross(moved, normals), normals])
            bends = (source[:, 3] ** 2 - (times_s**2).mean(axis=1)) / 2
            jacobian = np.hstack([apart_s[:, None] * by_move, bends[:, None] * by_move])
            is_flat = spreads[:, 0] < 0.1 * spreads[:, 1]
            if is_flat.sum() < _LEAST_POINTS / 2:
                return False
            noise = max(1.5 * float(np.median(np.abs(errors[is_flat]))), 0.002)
            weights = is_flat / (1 + (errors / (3 * noise)) ** 2)
            covariance = np.linalg.inv((jacobian.T * weights) @ jacobian / noise**2 + np.diag(_DAMPING + _PRIOR))
            step = -covariance @ ((jacobian.T * weights) @ errors / noise**2 + _PRIOR * self._twist)
            self._twist = self._twist + step
            if np.linalg.norm(step[:3]) + np.linalg.norm(step[3:6]) / range_m < _SETTLED:
                return bool(np.trace(covariance[:3, :3]) < _WORST_SIGMA**2)
        return False

    def _deskewed(self, rows: Array) -> Array:
        moves = rows[:, 3:] * self._twist[:6] + rows[:, 3:] ** 2 / 2 * self._twist[6:]
        return Rotation.from_rotvec(moves[:, :3]).apply(rows[:, :3]) + moves[:, 3:]

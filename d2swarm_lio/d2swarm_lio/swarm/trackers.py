"""Temporary trackers (Alg. 1, line 4), which follow reflective objects that are not known to be teammates."""

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel, kernel
from d2swarm_lio.swarm.detections import Detections

NO_CANDIDATE = -1
_TRACKERS = 128
_WINDOW = 100  # detections
_WINDOW_S = 10.0
_LOST_S = 1.0
_ACCELERATION_DENSITY = 2.0  # m²/s³
_FIRST_SPEED_SIGMA = 1.5  # m/s
_GATE = 14.0
# Columns of a constant-velocity Kalman filter, whose three axes share one covariance.
_TIME, _POSITION, _VELOCITY, _PP, _PV, _VV = 0, 1, 4, 7, 8, 9


class Trackers:
    def __init__(self) -> None:
        self.counts = np.zeros(_TRACKERS, np.int64)  # of detections so far; 0 for a free tracker
        self.candidates = np.full(_TRACKERS, NO_CANDIDATE)  # the slot of the teammate that each has matched once
        self.due_counts = np.zeros(_TRACKERS, np.int64)  # at which that match is tried again
        self._filters = np.zeros((_TRACKERS, 10))
        self._rings = np.zeros((_TRACKERS, _WINDOW, 5))  # time, position, variance

    def follow(self, detections: Detections, t: float) -> None:
        self.drop(self._filters[:, _TIME] < t - _LOST_S)
        _follow(self._filters, self._rings, self.counts, *detections)

    def trajectory(self, tracker: int) -> Detections:
        """Its recent detections, oldest first."""
        count = self.counts[tracker]
        rows = self._rings[tracker, np.arange(max(count - _WINDOW, 0), count) % _WINDOW]
        rows = rows[rows[:, 0] > rows[-1, 0] - _WINDOW_S]
        return Detections(rows[:, 0].copy(), rows[:, 1:4].copy(), rows[:, 4].copy())

    def drop(self, trackers: int | Array) -> None:
        self.counts[trackers], self.candidates[trackers], self.due_counts[trackers] = 0, NO_CANDIDATE, 0


@in_place_kernel
def _predicted(f: Array, t: float) -> tuple[float, float, float, float]:
    """The time since the last detection, and the covariance of position and velocity after it."""
    dt, q = max(t - f[_TIME], 0.0), _ACCELERATION_DENSITY
    pp = f[_PP] + 2 * dt * f[_PV] + dt * dt * f[_VV] + q * dt**3 / 3
    return dt, pp, f[_PV] + dt * f[_VV] + q * dt**2 / 2, f[_VV] + q * dt


@kernel
def _follow(filters: Array, rings: Array, counts: Array, times: Array, positions: Array, variances: Array) -> None:
    """A detection and a tracker belong together when each is the other's likeliest. Other detections start trackers."""
    chosen, costs = np.full(len(times), -1), np.full(len(times), np.inf)
    favourites, favourite_costs = np.full(len(counts), -1), np.full(len(counts), np.inf)
    for k in range(len(counts)):
        for n in range(len(times) if counts[k] else 0):
            f = filters[k]
            dt, pp, _, _ = _predicted(f, times[n])
            chi_squared = 0.0
            for axis in range(3):
                miss = positions[n, axis] - f[_POSITION + axis] - dt * f[_VELOCITY + axis]
                chi_squared += miss**2 / (pp + variances[n])
            if chi_squared < _GATE:
                cost = chi_squared + 3 * np.log(pp + variances[n])
                if cost < costs[n]:
                    chosen[n], costs[n] = k, cost
                if cost < favourite_costs[k]:
                    favourites[k], favourite_costs[k] = n, cost
    free = 0
    for n in range(len(times)):
        k = chosen[n]
        if k >= 0 and favourites[k] == n:
            f = filters[k]
            dt, pp, pv, vv = _predicted(f, times[n])
            spread = pp + variances[n]
            for axis in range(3):
                miss = positions[n, axis] - f[_POSITION + axis] - dt * f[_VELOCITY + axis]
                f[_POSITION + axis] = positions[n, axis] - variances[n] / spread * miss
                f[_VELOCITY + axis] += pv / spread * miss
            f[_PP], f[_PV], f[_VV] = pp - pp * pp / spread, pv - pp * pv / spread, vv - pv * pv / spread
        else:
            while free < len(counts) and counts[free]:
                free += 1
            if free == len(counts):
                continue
            k, f = free, filters[free]
            for axis in range(3):
                f[_POSITION + axis], f[_VELOCITY + axis] = positions[n, axis], 0.0
            f[_PP], f[_PV], f[_VV] = variances[n], 0.0, _FIRST_SPEED_SIGMA**2
        row = rings[k, counts[k] % _WINDOW]
        f[_TIME] = row[0] = times[n]
        row[1], row[2], row[3], row[4] = positions[n, 0], positions[n, 1], positions[n, 2], variances[n]
        counts[k] += 1

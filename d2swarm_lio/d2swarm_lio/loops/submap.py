"""A place: the scans of the last few keyframes, in the frame of the newest. They widen a narrow field of view."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.odometry import Keyframe
from d2swarm_core.messages.scan_places import MAX_RANGE_M, MAX_SENT_POINTS, MIN_CELL_M, ScanCloud, ScanSummary
from d2swarm_lio.loops.free_space import clearance_of
from d2swarm_lio.loops.outline import levelled, outline_of

CM_PER_M = 100
MOST_POINTS = 12_000
_FEWEST_POINTS = 100
_SCANS = 12
_MOST_DRIFT_M, _MOST_TRAVEL_M = 0.1, 50.0  # from a scan to the newest; the drift is the odometry's sigma
_LOST_M2 = 1e4
_ORDER = np.random.default_rng(0).permutation(MOST_POINTS)


class Odometer(NamedTuple):
    session: int
    travelled_m: float
    drift_m2: float  # the summed variances of the steps

    def is_close_to(self, earlier: "Odometer") -> bool:
        drift_m2, travelled_m = self.drift_m2 - earlier.drift_m2, self.travelled_m - earlier.travelled_m
        return drift_m2 < _MOST_DRIFT_M**2 and travelled_m < _MOST_TRAVEL_M


class _Scan(NamedTuple):
    id: int
    T_odom_imu: Array
    points: Array
    centre: Array  # in odom
    range_m: float
    odometer: Odometer


@dataclass(frozen=True, eq=False)
class Submap:
    summary: ScanSummary
    points_cm: Array  # in the IMU frame and in no order, so that the first few are a fair sample
    clearance: Array

    @property
    def points(self) -> Array:
        return self.points_cm / CM_PER_M

    @property
    def sample(self) -> Array:
        return self.points_cm[:MAX_SENT_POINTS] / CM_PER_M

    def cloud_for(self, receiver: int) -> ScanCloud:
        summary = self.summary
        return ScanCloud(summary.sender, receiver, summary.keyframe, self.points_cm[:MAX_SENT_POINTS], self.clearance)

    def placed(self, map_id: int, T_map_imu: Array) -> "Submap":
        return replace(self, summary=replace(self.summary, map_id=map_id, T_map_imu=T_map_imu))


class RecentScans:
    """Those that the odometry ties firmly to the newest."""

    def __init__(self, drone_id: int) -> None:
        self.odometer = Odometer(0, 0.0, 0.0)
        self._drone_id = drone_id
        self._scans: deque[_Scan] = deque(maxlen=_SCANS)
        self._position = np.zeros(3)

    @property
    def point_count(self) -> int:
        return min(sum(len(scan.points) for scan in self._scans), MOST_POINTS)

    def add(self, keyframe: Keyframe) -> bool:
        """False if it has no scan, as most keyframes of a drone that also has cameras."""
        if not np.isfinite(keyframe.T_odom_imu).all():
            return False
        session, travelled_m, drift_m2 = self.odometer
        if session == keyframe.session:
            travelled_m += math.dist(self._position, keyframe.T_odom_imu[:3, 3])
            drift_m2 += float(np.fmin(np.trace(keyframe.step_covariance[3:, 3:]), _LOST_M2))
        else:
            self._scans.clear()
        self.odometer, self._position = Odometer(keyframe.session, travelled_m, drift_m2), keyframe.T_odom_imu[:3, 3]

        ranges_m = np.sqrt(np.einsum("ni,ni->n", keyframe.points, keyframe.points))
        usable = np.flatnonzero((keyframe.track_ids < 0) & (ranges_m > 0) & (ranges_m < MAX_RANGE_M / 2))
        if len(usable) < _FEWEST_POINTS:
            return False
        points = keyframe.points.take(usable, axis=0).astype(np.float32, copy=False)
        centre = lie.transform(keyframe.T_odom_imu, points.T @ np.full(len(points), 1 / len(points), np.float32))
        range_m = float(np.partition(ranges_m[usable], len(usable) // 2)[len(usable) // 2])
        self._scans.append(_Scan(keyframe.id, keyframe.T_odom_imu, points, centre, range_m, self.odometer))
        while not self.odometer.is_close_to(self._scans[0].odometer):
            self._scans.popleft()
        return True

    def view(self, map_id: int, T_map_odom: Array) -> ScanSummary:
        """The summary of the place, but for its outline. It costs next to nothing."""
        newest, no_outline = self._scans[-1], (MIN_CELL_M, np.zeros((0, 3), np.uint8))
        T, range_m = newest.T_odom_imu, sum(scan.range_m for scan in self._scans) / len(self._scans)
        centre = lie.transform(lie.inverse(T), np.mean([scan.centre for scan in self._scans], axis=0))
        return ScanSummary(self._drone_id, newest.id, map_id, T_map_odom @ T, T[2, :3], centre, range_m, *no_outline)

    def describe(self, view: ScanSummary) -> Submap:
        newest = self._scans[-1]
        poses = (lie.inverse(newest.T_odom_imu) @ [scan.T_odom_imu for scan in self._scans]).astype(np.float32)
        # Points are columns here, which NumPy goes through several times faster than rows of three.
        points = np.hstack([T[:3, :3] @ scan.points.T + T[:3, 3:] for T, scan in zip(poses, self._scans, strict=True)])
        order = _ORDER[points.shape[1] > _ORDER]
        points = points.take(order * points.shape[1] // len(order), axis=1)
        T = levelled(view).astype(np.float32)
        cell_m, outline = outline_of(T[:3, :3] @ points + T[:3, 3:])
        points_cm = np.ascontiguousarray(np.round(points * CM_PER_M).astype(np.int16).T)
        clearance = clearance_of(newest.points, points.T)
        return Submap(replace(view, cell_m=cell_m, outline=outline), points_cm, clearance)

"""The error-state iterated Kalman filter on LiDAR and IMU (Sect. V-B and V-C), with its map."""

import math

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.rig import Rig
from d2swarm_estimation.imu import ImuBuffer
from d2swarm_lio.mapping.plane_map import PlaneMap
from d2swarm_lio.mapping.registration import PlaneFit, fit_planes, placed
from d2swarm_lio.odometry.clusters import Clusters, clear_of, find_clusters
from d2swarm_lio.odometry.state import POSITION, SIZE, State, kalman_step, predict, process_noise, with_covariance
from d2swarm_lio.odometry.sweep import Sweep, deskew, lidar_path

MAP_VOXELS = 250_000
_MAP_MEMORY_M = 150.0  # of travel; older surfaces have drifted too far to be matched, and are the pose graph's job
_DRIFT_M2_PER_M = 0.005**2
DRIFT_LEVER_M = 15.0  # the attitude drifts by the position's drift over this length
_MOST_ITERATIONS = 12
_TYPICAL_RANGE_M = 5.0
_SETTLED_M = 0.02  # after a step that moves points less, they keep their planes
_CORRELATED_POINTS = 4.0  # points share the errors of their planes and of deskewing, so this many count as one


class LidarFilter:
    def __init__(self, state: State, rig: Rig, map_voxels: int = MAP_VOXELS) -> None:
        assert rig.T_imu_lidar is not None
        self.state = state
        self.map = PlaneMap(map_voxels)
        self.points = np.empty((0, 3))  # of the last scan, deskewed, in the IMU's frame
        self.predicted = state  # by the IMU alone, at the last scan
        self.degenerate = False
        self.travelled_m = 0.0
        self.drift_m2 = 0.0  # the variance that the position has gathered against the first part of the map
        self._T_imu_lidar, self._noise = rig.T_imu_lidar, process_noise(rig.imu)
        self._last_position = state.position
        self._next_forgetting_m = _MAP_MEMORY_M

    @property
    def open_loop_m2(self) -> float:
        """The variance of the position while the LiDAR cannot fix it; otherwise 0."""
        return float(self.state.covariance[POSITION, POSITION].trace()) if self.degenerate else 0.0

    def register(self, sweep: Sweep, steps: Array) -> Clusters:
        """Move the state to the sweep's end, by the IMU's steps and the points. Returns the reflective objects seen."""
        open_loop_m2 = self.open_loop_m2
        self.state, path = predict(self.state, steps, sweep.t_ns, self._noise)
        self.predicted = self.state
        times, poses = lidar_path(path, steps, self._T_imu_lidar)
        self.points = deskew(sweep.surface, times, poses)
        if self.map.size:
            self.degenerate = self._update().degenerate
        if not self.degenerate:  # the filter forgets its variance on finding planes, but these were mapped under it
            self.drift_m2 += open_loop_m2
        return find_clusters(deskew(sweep.bright, times, poses), sweep.bright[:, 3])

    def map_alone(self, sweep: Sweep, imu: ImuBuffer) -> None:
        """Register and map a sweep, with no help from teammates."""
        self.extend_map(self.register(sweep, imu.steps(self.state.t_ns, sweep.t_ns)).centroids)

    def correct(self, information: Array, gradient: Array) -> None:
        """Add a cost on the pose's error, as `kalman_step` takes it."""
        error, covariance = kalman_step(self.state.covariance, information, gradient)
        self.state = with_covariance(self.state.plus(error), covariance)

    def extend_map(self, drones: Array) -> None:
        """Add the last scan, but for the points on drones, whose centres are given in the IMU's frame."""
        moved_m = math.dist(self.state.position, self._last_position)
        self.travelled_m += moved_m
        self.drift_m2 += _DRIFT_M2_PER_M * moved_m
        self._last_position = self.state.position
        self.points = clear_of(self.points, drones)
        self.map.add(placed(self.points, self.state.R, self.state.position), self.travelled_m)
        if self.travelled_m > self._next_forgetting_m:
            self._next_forgetting_m = self.travelled_m + _MAP_MEMORY_M / 4
            self.map.forget_before(self.travelled_m - _MAP_MEMORY_M)

    def _update(self) -> PlaneFit:
        """Gauss-Newton on the prior and the points. The slack shrinks from the prior's sigma as the steps do."""
        prior = state = self.state
        error = np.zeros(SIZE)
        slack_m = min(_point_shift_m(np.sqrt(prior.covariance.diagonal())), 0.5)
        for _ in range(_MOST_ITERATIONS):
            planes = self.map.planes_at(placed(self.points, state.R, state.position), slack_m)
            before = error
            for _ in range(2):
                fit = fit_planes(self.points, planes, state.R, state.position, slack_m)
                information, gradient = fit.information / _CORRELATED_POINTS, fit.gradient / _CORRELATED_POINTS
                error, covariance = kalman_step(prior.covariance, information, gradient - information @ error[:6])
                state = prior.plus(error)
            step_m = _point_shift_m(error - before)
            if step_m < _SETTLED_M and (slack_m < 2 * _SETTLED_M or fit.degenerate):
                break
            slack_m = max(slack_m / 2, min(step_m, 0.5))
        self.state = with_covariance(state, covariance)
        return fit


def _point_shift_m(error: Array) -> float:
    return _TYPICAL_RANGE_M * math.hypot(*error[:3]) + math.hypot(*error[3:6])

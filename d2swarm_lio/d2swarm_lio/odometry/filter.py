"""The error-state iterated Kalman filter on LiDAR and IMU (Sect. V-B and V-C), with its map."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.lie import hat, pose, so3_exp
from d2swarm_core.rig import Rig
from d2swarm_estimation.imu import ImuBuffer
from d2swarm_lio.mapping.plane_map import PlaneMap
from d2swarm_lio.mapping.registration import PlaneFit, fit_planes, placed
from d2swarm_lio.odometry.clusters import NO_CLUSTERS, Clusters, clear_of, find_clusters
from d2swarm_lio.odometry.imu_model import ImuModel
from d2swarm_lio.odometry.mount import MountCheck
from d2swarm_lio.odometry.state import (
    GRAVITY_VECTOR,
    GYRO_BIAS,
    MOUNT,
    POSITION,
    ROTATION,
    SIZE,
    TIME_OFFSET,
    State,
    corrected,
    pose_jacobian,
    predict,
    solved,
    trajectory,
)
from d2swarm_lio.odometry.sweep import Sweep, deskew, lidar_path

MAP_VOXELS = 250_000
_MAP_MEMORY_M = 150.0  # of travel; older surfaces have drifted too far to be matched, and are the pose graph's job
_DRIFT_M2_PER_M = 0.005**2
DRIFT_LEVER_M = 15.0  # the attitude drifts by the position's drift over this length
_MOST_ITERATIONS = 12
_TYPICAL_RANGE_M = 5.0
_SETTLED_M = 0.02  # after a step that moves points less, they keep their planes
_CORRELATED_POINTS = 4.0  # points share the errors of their planes and of deskewing, so this many count as one
_LEAST_POINTS = 4.0  # by their weights; random points reach about one
_LEAST_USUAL_SUPPORT = 0.2  # a share of recent scans' support
_MATURE_SUPPORT = 0.7  # a map that explains scans this well needs only a third of their points
_MOST_REJECTIONS = 10  # in a row; then the map is begun anew
SCAN_OVERDUE_NS = NS_PER_S * 35 // 100
_MOUNT_SIGMA = math.radians(1.5)  # once it is known to be off
# The error of a plain scene's map. Left out, it would be explained by motion along the direction that is free.
_PLAIN_MAP_VARIANCES = np.repeat([0.003, 0.02], 3) ** 2
_EYE = np.eye(6)


class Innovation(NamedTuple):
    """How far a scan lay from where the IMU had put it: a turn and a shift, with their predicted variances."""

    pose: Array
    variances: Array
    turn_rate: Array  # during the scan


class LidarFilter:
    def __init__(self, state: State, rig: Rig, imu: ImuBuffer, *, is_trial: bool = False) -> None:
        """A trial is a run of the start-up: it leaves the mount alone."""
        assert rig.T_imu_lidar is not None
        self.state, self.imu = state, ImuModel(imu, rig.imu)
        self.map = PlaneMap(MAP_VOXELS)
        self.points = np.empty((0, 3))  # of the last scan, deskewed, in the IMU's frame at T_odom_scan
        self.T_odom_scan = state.T_odom_imu
        self.predicted = state  # by the IMU alone, at the last scan or frame
        self.degenerate = False  # whether the LiDAR leaves some direction of the pose free
        self.innovation: Innovation | None = None  # None if the last scan was not matched
        self.is_rejected = False  # the last scan is left out of the map
        self.mismatches = 0  # scans that did not fit the map
        self.scan_ns = self.matched_ns = state.t_ns  # of the last scan, and of the last that fitted the map
        self.travelled_m = 0.0
        self.drift_m2 = 0.0  # the variance that the position has gathered against the first part of the map
        self._stated_T_imu_lidar = rig.T_imu_lidar
        self._mount_check = None if is_trial else MountCheck()
        self._usual_support, self._rejections = 0.0, 0
        self._last_position = state.position
        self._next_forgetting_m = _MAP_MEMORY_M

    @property
    def open_loop_m2(self) -> float:
        """The variance of the position while the LiDAR cannot fix it; otherwise 0."""
        return float(self.state.covariance[POSITION, POSITION].trace()) if self.degenerate else 0.0

    @property
    def time_offset_s(self) -> float:
        """A scan stamped t was taken at t plus this, on the IMU's clock."""
        return float(self.state.vector[TIME_OFFSET])

    @property
    def T_imu_lidar(self) -> Array:
        stated = self._stated_T_imu_lidar
        return pose(so3_exp(self.state.vector[MOUNT]) @ stated[:3, :3], stated[:3, 3])

    @property
    def calibration_sigmas(self) -> Array:
        """Of the mount's rotation about the IMU's axes, and of the time offset."""
        return np.sqrt(self.state.covariance.diagonal()[MOUNT.start : SIZE])

    @property
    def is_scan_overdue(self) -> bool:
        return self.state.t_ns - self.scan_ns > SCAN_OVERDUE_NS

    def propagate(self, t_ns: int) -> None:
        """The state never goes back: a late measurement is related to it through the IMU."""
        if t_ns > self.state.t_ns:
            steps = self.imu.samples.steps(self.state.t_ns, t_ns)
            self.state = predict(self.state, steps, t_ns, self.imu.noise(steps, t_ns))
        self.predicted = self.state
        self.degenerate |= self.is_scan_overdue

    def register(self, sweep: Sweep) -> Clusters:
        """Move the state to the sweep's end, by the IMU and the points. Returns the reflective objects seen."""
        open_loop_m2, self.scan_ns = self.open_loop_m2, sweep.t_ns
        self.propagate(sweep.t_ns)
        prior, end_ns = self.state, sweep.t_ns + round(self.time_offset_s * NS_PER_S)
        steps = self.imu.samples.steps(end_ns - sweep.duration_ns, end_ns)
        start = prior.at(end_ns - sweep.duration_ns, self.imu.samples)
        path = trajectory(start.R, start.vector, steps)[0]
        times, poses = lidar_path(path, steps, self.T_imu_lidar, prior.R, prior.position)
        self.points = deskew(sweep.surface, times, poses)
        R, shift, self.innovation = np.eye(3), np.zeros(3), None
        if self.map.size:
            turn_rate = steps[:, 0] @ steps[:, 1:4] / -times[0] - prior.vector[GYRO_BIAS]
            R, shift = self._update(turn_rate, -times[0], (end_ns - sweep.duration_ns // 2 - prior.t_ns) / NS_PER_S)
        if not self.degenerate:  # the filter forgets its variance on finding planes, but these were mapped under it
            self.drift_m2 += open_loop_m2
        if self.is_rejected or not len(sweep.bright):
            return NO_CLUSTERS
        return find_clusters(placed(deskew(sweep.bright, times, poses), R, shift), sweep.bright[:, 3])

    def correct(self, information: Array, gradient: Array) -> None:
        """Add the cost ½ δᵀ·information·δ + gradientᵀ·δ on the pose's error δ."""
        self.state = corrected(self.state, _EYE, information, gradient)

    def extend_map(self, drones: Array) -> None:
        """Add the last scan, but for the points on drones, whose centres are given in the IMU's frame."""
        moved_m = math.dist(self.state.position, self._last_position)
        self.travelled_m += moved_m
        self.drift_m2 += _DRIFT_M2_PER_M * moved_m
        self._last_position, self.T_odom_scan = self.state.position, self.state.T_odom_imu
        if self.is_rejected:
            self.points = self.points[:0]
            self._rejections += 1
            if self._rejections > _MOST_REJECTIONS:
                self.map.forget_before(np.inf)
                self.is_rejected, self._usual_support = False, 0.0
            return
        self._rejections = 0
        if len(drones):
            self.points = clear_of(self.points, drones)
        added = self.points[::3].copy() if self._usual_support > _MATURE_SUPPORT else self.points
        self.map.add(placed(added, self.state.R, self.state.position), self.travelled_m)
        if self.travelled_m > self._next_forgetting_m:
            self._next_forgetting_m = self.travelled_m + _MAP_MEMORY_M / 4
            self.map.forget_before(self.travelled_m - _MAP_MEMORY_M)

    def _update(self, turn_rate: Array, duration_s: float, lag_s: float) -> tuple[Array, Array]:
        """Returns the turn and shift by which it has moved the points, as the errors of deskewing came to light."""
        prior = self.state
        H = scan_jacobian(prior, self._stated_T_imu_lidar, turn_rate, lag_s)
        covariance = H @ prior.covariance[:SIZE, :SIZE] @ H.T
        error, fit, gradient = self._align(covariance)
        self.is_rejected = fit.support < _LEAST_USUAL_SUPPORT * self._usual_support
        if (
            self.is_rejected or fit.support * len(self.points) < _LEAST_POINTS
        ):  # the second is mapped: maps start sparse
            self.degenerate, self.mismatches = True, self.mismatches + 1
            return np.eye(3), np.zeros(3)
        self._usual_support += 0.2 * (fit.support - self._usual_support)
        self.degenerate, self.matched_ns = fit.degenerate, self.scan_ns
        self.innovation = Innovation(error, covariance.diagonal(), turn_rate)
        information, blind = fit.information / _CORRELATED_POINTS, _EYE
        if fit.degenerate:
            softening = solved(_EYE + information * _PLAIN_MAP_VARIANCES, _EYE)
            information, gradient = softening @ information, softening @ gradient
            blind = _blind_to(fit.free, covariance)
        self.state = state = corrected(prior, blind @ H, information, gradient)
        R = state.R.T @ so3_exp(error[ROTATION]) @ prior.R
        shift = (prior.position + error[POSITION] - state.position) @ state.R
        self.points = placed(self.points, R, shift)
        check = None if self.imu.faults else self._mount_check
        if check and check.is_off(turn_rate * duration_s, error[ROTATION] @ state.R):
            self._free_mount(H)
        return R, shift

    def _free_mount(self, H: Array) -> None:
        """The map knows the LiDAR's pose, so the IMU's attitude becomes as unsure as the mount, and gravity with it."""
        J = np.zeros((len(self.state.vector), 3))
        J[:6], J[MOUNT], J[GRAVITY_VECTOR] = (
            -H[:, MOUNT],
            np.eye(3),
            hat(self.state.vector[GRAVITY_VECTOR]) @ self.state.R,
        )
        self.state = replace(self.state, covariance=self.state.covariance + _MOUNT_SIGMA**2 * J @ J.T)
        self._mount_check = None

    def _align(self, covariance: Array) -> tuple[Array, PlaneFit, Array]:
        """Gauss-Newton on the prior and the points: the error of the scan's pose, the fit, and its gradient at 0.

        The slack shrinks from the prior's sigma as the steps do.
        """
        error: Array = np.zeros(6)
        prior, R, position = self.state, self.state.R, self.state.position
        slack_m = min(_point_shift_m(np.sqrt(np.abs(covariance.diagonal()))), 0.5)
        for _ in range(_MOST_ITERATIONS):
            planes = self.map.planes_at(placed(self.points, R, position), slack_m)
            before = error
            for _ in range(2):
                fit = fit_planes(self.points, planes, R, position, slack_m)
                information = fit.information / _CORRELATED_POINTS
                gradient = fit.gradient / _CORRELATED_POINTS - information @ error
                spread = _blind_to(fit.free, covariance) @ covariance if fit.degenerate else covariance
                error = -solved(_EYE + spread @ information, spread @ gradient)
                R, position = so3_exp(error[ROTATION]) @ prior.R, prior.position + error[POSITION]
                if (step_m := _point_shift_m(error - before)) < _SETTLED_M / 2:  # the weights would hardly change
                    break
            if step_m < _SETTLED_M and (slack_m < 2 * _SETTLED_M or fit.degenerate):
                break
            slack_m = max(slack_m / 2, min(step_m, 0.5))
        return error, fit, gradient


def scan_jacobian(state: State, T_imu_lidar: Array, turn_rate: Array, lag_s: float) -> Array:
    """How the error state turns and shifts a deskewed scan, whose middle was taken `lag_s` after the state."""
    H = pose_jacobian(state, turn_rate, lag_s)
    H[ROTATION, MOUNT], H[POSITION, MOUNT] = state.R, hat(state.R @ T_imu_lidar[:3, 3]) @ state.R
    return H


def _blind_to(free: Array, covariance: Array) -> Array:
    """The projection that takes from a pose's error all that goes with its free motions.

    A corridor's walls seem to turn a little from scan to scan. Without this, the filter would read that as news of
    how far along the corridor it is, of which it knows least.
    """
    along = covariance @ free
    return _EYE - along @ solved(free.T @ along + 1e-12 * np.eye(free.shape[1]), free.T)


def _point_shift_m(error: Array) -> float:
    values = error.tolist()
    return _TYPICAL_RANGE_M * math.hypot(*values[:3]) + math.hypot(*values[3:])

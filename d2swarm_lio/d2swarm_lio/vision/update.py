"""The camera's update of the filter. As in FAST-LIVO2, it and the LiDAR's take turns on one state.

After the LiDAR's states come the cameras' time offset, a turn of each camera about the IMU's axes, and landmarks.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.rig import Camera
from d2swarm_lio.odometry.filter import LidarFilter
from d2swarm_lio.odometry.state import GYRO_BIAS, POSITION, ROTATION, SIZE, TIME_OFFSET, State, pose_jacobian
from d2swarm_lio.vision import bearings, depths
from d2swarm_lio.vision.bearings import ACROSS, ANCHOR, INVERSE_DEPTH, LANDMARK_SIZE

_LANDMARKS, _FREE = 40, -1
_FEWEST_INLIERS = 8
_SIGMA_PX = 1.0
_TIME_OFFSET_SIGMA_S, _TURN_SIGMA = 0.005, math.radians(0.2)
_PRIOR_GATE = 16.0  # chi-squared of one observation against its prediction
_GATE = 3.0  # sigmas, or medians where those are larger, of what an update with all observations would leave
_TURN_SPAN_NS = 10_000_000
_UNKNOWN_INVERSE_DEPTH = 0.2, 0.5  # and its sigma, in 1/m
_SURE_DEPTH = 0.1  # the largest relative sigma of a landmark that is given to others


class CameraUpdate:
    def __init__(self, own: LidarFilter, cameras: tuple[Camera, ...]) -> None:
        """Appends its states to the filter's."""
        self._own, self.count = own, len(cameras)
        self._stated = np.array([camera.T_imu_camera for camera in cameras])
        self._sigmas = _SIGMA_PX / np.array([camera.lens.pixels_per_radian for camera in cameras])
        self._first = SIZE + 1 + 3 * len(cameras)  # the first landmark's first column
        self._columns = self._first + np.arange(LANDMARK_SIZE * _LANDMARKS).reshape(-1, LANDMARK_SIZE)
        self._ids, self._axes = np.full(_LANDMARKS, _FREE), np.zeros((_LANDMARKS, 3, 3))
        self._rejected = np.empty(0, np.int64)  # tracks that have failed a gate
        self.tracked_ns = 0  # when enough landmarks were last seen where they were expected
        sigmas = np.zeros(self._columns.max() + 1 - SIZE)
        sigmas[0], sigmas[1 : self._first - SIZE] = _TIME_OFFSET_SIGMA_S, _TURN_SIGMA
        own.state = replace(
            own.state,
            vector=np.append(own.state.vector[:SIZE], np.zeros(len(sigmas))),
            covariance=block_diag(own.state.covariance[:SIZE, :SIZE], np.diag(sigmas**2)),
        )

    def update(self, tracks: Tracks) -> None:
        """Move the filter to this frame, and correct it."""
        self._own.propagate(tracks.t_ns)
        if not len(tracks.ids):  # as for a repeated image, after which the same tracks go on
            return
        self._ids[~np.isin(self._ids, tracks.ids)] = _FREE
        exposed, H = self._exposure(tracks.t_ns)
        T_odom_cameras = exposed.T_odom_imu @ self._mounts()
        levers = T_odom_cameras[tracks.cameras, :3, 3] - exposed.position
        directions = (T_odom_cameras[tracks.cameras, :3, :3] @ tracks.bearings[..., None])[..., 0]
        is_used = self._ids[:, None] == tracks.ids
        is_earlier = is_used.any(axis=0)
        if tracks.is_keyframe and (self._ids == _FREE).any():
            born, priors = self._choose(tracks, exposed.position + levers, directions)
            self._add(tracks.ids[born], tracks.cameras[born], priors, exposed, H, levers[born], directions[born])
            is_used = self._ids[:, None] == tracks.ids
            is_used[:, born] = False
        slots, rows = np.nonzero(is_used)
        if len(rows):
            landmarks = self._own.state.vector[self._columns[slots]]
            residuals = bearings.residuals(
                landmarks, self._axes[slots], exposed.position, levers[rows], directions[rows]
            )
            passed = self._correct(*self._whitened(residuals, H, exposed.R, slots, tracks.cameras[rows]))
            self._rejected = np.append(self._rejected, tracks.ids[rows[~passed]])
            self._ids[slots[~passed]] = _FREE
            if np.count_nonzero(passed & is_earlier[rows]) >= _FEWEST_INLIERS:
                self.tracked_ns = tracks.t_ns

    def landmarks(self) -> tuple[Array, Array]:
        """The tracks whose depth is well known, and their positions in odom."""
        state, columns = self._own.state, self._columns[:, INVERSE_DEPTH]
        sigmas = np.sqrt(np.abs(state.covariance[columns, columns]))
        slots = np.flatnonzero((self._ids != _FREE) & (sigmas < _SURE_DEPTH * state.vector[columns]))
        landmarks = state.vector[self._columns[slots]]
        return self._ids[slots], bearings.rays(landmarks, self._axes[slots], np.zeros(3)) / landmarks[:, INVERSE_DEPTH:]

    def T_odom_cameras(self, t_ns: int) -> Array:
        """At the exposure of the frame with this stamp, by the refined calibration."""
        return self._exposure(t_ns)[0].T_odom_imu @ self._mounts()

    def _mounts(self) -> Array:
        mounts = self._stated.copy()
        for mount, turn in zip(mounts, self._own.state.vector[SIZE + 1 : self._first].reshape(-1, 3), strict=True):
            mount[:3, :3] = lie.so3_exp(turn) @ mount[:3, :3]
        return mounts

    def _exposure(self, t_ns: int) -> tuple[State, Array]:
        """The state when a frame was exposed, and its pose's Jacobian by all errors before the landmarks'."""
        state, samples = self._own.state, self._own.imu.samples
        t_ns += round(state.vector[SIZE] * NS_PER_S)
        turn_rate = samples.mean(t_ns - _TURN_SPAN_NS, t_ns + _TURN_SPAN_NS)[:3] - state.vector[GYRO_BIAS]
        H = np.zeros((6, self._first))
        H[:, :SIZE] = pose_jacobian(state, turn_rate, (t_ns - state.t_ns) / NS_PER_S)
        H[:, [SIZE, TIME_OFFSET]] = H[:, [TIME_OFFSET, SIZE]]
        return state.at(t_ns, samples), H

    def _choose(self, tracks: Tracks, centres: Array, directions: Array) -> tuple[Array, Array]:
        """The first rows of the tracks for the free slots, and their inverse depths with sigmas.

        A second camera gives the best depth. The map is asked in a plain scene only: in clutter, corners lie on the
        edges of planes, and parallax does better.
        """
        ids, rows, views = np.unique(tracks.ids, return_index=True, return_counts=True)
        self._rejected = self._rejected[np.isin(self._rejected, ids)]
        is_new = ~np.isin(ids, np.append(self._ids, self._rejected))
        ids, rows, is_single, free = ids[is_new], rows[is_new], views[is_new] < 2, np.count_nonzero(self._ids == _FREE)
        priors = np.zeros((len(rows), 2))
        is_plain = self._own.degenerate and not self._own.is_scan_overdue
        if is_plain and np.count_nonzero(~is_single) < free and len(cast := rows[is_single]):
            scan = lie.transform(self._own.T_odom_scan, self._own.points)
            priors[is_single] = np.column_stack(
                depths.inverse_depths(self._own.map, scan, centres[cast], directions[cast])
            )
        is_unknown = priors[:, 0] == 0
        priors[is_unknown] = _UNKNOWN_INVERSE_DEPTH
        scattered = ids * 0.618034 % 1  # neighbours in the image often have neighbouring ids
        chosen = np.argsort(scattered + is_single * (1 + is_unknown))[:free]
        return rows[chosen], priors[chosen]

    def _add(
        self, ids: Array, cameras: Array, priors: Array, exposed: State, H: Array, levers: Array, directions: Array
    ) -> None:
        """Anchor landmarks at their cameras. They inherit the errors of the pose and of the calibration."""
        state, slots = self._own.state, np.flatnonzero(self._ids == _FREE)[: len(ids)]
        self._ids[slots], self._axes[slots] = ids, bearings.axes_around(directions)
        landmarks, sigmas = np.zeros((2, len(ids), LANDMARK_SIZE))
        landmarks[:, ANCHOR], sigmas[:, ACROSS] = exposed.position + levers, self._sigmas[cameras, None]
        landmarks[:, INVERSE_DEPTH], sigmas[:, INVERSE_DEPTH] = priors.T
        J, by_turn = np.zeros((len(ids), LANDMARK_SIZE, self._first)), self._axes[slots, 1::-1] * [[1.0], [-1.0]]
        J[:, ANCHOR] = H[POSITION] + np.cross(H[ROTATION].T, levers[:, None]).transpose(0, 2, 1)
        J[:, ACROSS] = by_turn @ H[ROTATION]
        J[np.arange(len(ids))[:, None], ACROSS, self._turn_columns(cameras)] = (by_turn @ exposed.R).transpose(0, 2, 1)
        rows, columns = J.reshape(-1, self._first), self._columns[slots].ravel()
        vector, P = state.vector.copy(), state.covariance.copy()
        vector[columns], P[columns] = landmarks.ravel(), rows @ P[: self._first]
        P[:, columns] = P[:, : self._first] @ rows.T
        P[columns, columns] += sigmas.ravel() ** 2
        self._own.state = replace(state, vector=vector, covariance=P)

    def _turn_columns(self, cameras: Array) -> Array:
        return SIZE + 1 + 3 * cameras[:, None].astype(int) + np.arange(3)

    def _whitened(
        self, residuals: bearings.Residuals, H: Array, R: Array, slots: Array, cameras: Array
    ) -> tuple[Array, Array]:
        J, each = np.zeros((len(slots), 2, len(self._own.state.vector))), np.arange(len(slots))[:, None]
        J[..., : self._first] = residuals.by_pose @ H
        J[each, :, self._turn_columns(cameras)] = (residuals.by_camera @ R).transpose(0, 2, 1)
        J[each, :, self._columns[slots]] = residuals.by_landmark.transpose(0, 2, 1)
        sigmas = self._sigmas[cameras, None]
        return (J / sigmas[..., None]).reshape(2 * len(slots), -1), (residuals.angles / sigmas).ravel()

    def _correct(self, J: Array, residual: Array) -> Array:
        """A Kalman update with the observations that pass both gates. Returns which did."""
        state = self._own.state
        JP = J @ state.covariance
        S = JP @ J.T + np.eye(len(J))
        x, y, xx, yy, xy = residual[::2], residual[1::2], S.diagonal()[::2], S.diagonal()[1::2], S.diagonal(1)[::2]
        passed = (yy * x * x - 2 * xy * x * y + xx * y * y) < _PRIOR_GATE * (xx * yy - xy * xy)
        if not passed.any():
            return passed
        rows = np.flatnonzero(passed.repeat(2))
        left = np.linalg.solve(S[rows][:, rows], residual[rows])
        errors = np.hypot(left[::2], left[1::2])
        passed[passed] = errors <= _GATE * max(np.median(errors), 1.0)
        rows = np.flatnonzero(passed.repeat(2))
        root = np.linalg.cholesky(S[rows][:, rows])
        W = solve_triangular(root, np.column_stack([JP[rows], residual[rows]]), lower=True, check_finite=False)
        change = W.T @ W
        if self._own.innovation and not self._own.degenerate:
            # Schmidt's update: a LiDAR that fixes the pose is far surer, and wrong tracks must not bend it.
            change[-1, :SIZE] = change[:SIZE, :SIZE] = 0.0
        self._own.state = replace(state.plus(-change[-1, :-1]), covariance=state.covariance - change[:-1, :-1])
        return passed

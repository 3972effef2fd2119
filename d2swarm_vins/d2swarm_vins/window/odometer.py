"""One drone's own visual-inertial odometry, from its first frame until tracking is lost."""

import math

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.odometry import Keyframe, Odometry
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings.vins import VinsSettings
from d2swarm_estimation.imu import GRAVITY_VECTOR
from d2swarm_estimation.inertial import InertialModel
from d2swarm_estimation.observations import ObservationModel
from d2swarm_estimation.tables import FRAME_SIZE, POSE_SIZE, first_rows, joined
from d2swarm_vins.window import selection, solver
from d2swarm_vins.window.calibration import Calibration
from d2swarm_vins.window.health import MIN_OBSERVATIONS, Evidence
from d2swarm_vins.window.window import Window, has_depth, hold_depths, positions

_SLIPPED = 6.0  # the error, in sigmas, of a track that has left its landmark
_STILL, _SLOW = 0.7, 0.2  # a drone is at rest below this flow between keyframes, in sigmas, and this speed
_LEVELLING_NS, _SMOOTHING_NS = NS_PER_S // 10, NS_PER_S // 20
_CLEAN_SHARE, _WELL_LOCATED = 0.99, 30  # of the window's observations; features of a frame
_FAR_FROM_ORIGIN_M = 20.0
_IDENTITY = np.eye(9)


class Odometer:
    def __init__(
        self,
        tracks: Tracks,
        inertial: InertialModel,
        rig: Rig,
        settings: VinsSettings,
        T_last: Array,
        calibration: Calibration | None = None,
    ) -> None:
        """Start at the position and heading of T_last, so that odometry goes on from where it was lost."""
        self._inertial, self._settings = inertial, settings
        model = ObservationModel(rig, settings.pixel_sigma)
        self.observations, self._weights = model.observations, model.weights
        first = inertial.first_frame(tracks.t_ns, _LEVELLING_NS)
        first["R"] = lie.yaw_rotation(lie.nearest_yaw(T_last[:3, :3] @ first[0]["R"].T)) @ first[0]["R"]
        calibration = calibration or Calibration.of(rig)
        self.window = Window(first, calibration, settings.calibrate, T_last[:3, 3].copy())
        self.window.add_observations(self.observations(tracks))
        self.frame = self.window.frames.copy()  # the newest, keyframe or not
        self.evidence = Evidence(tracks.t_ns)
        self.inlier_share = 1.0
        self._covariance = np.tile(np.linalg.inv(self.window.prior.H)[-FRAME_SIZE:, -FRAME_SIZE:], (2, 2))
        self._motion_information = np.linalg.inv(self._covariance[POSE_SIZE:FRAME_SIZE, POSE_SIZE:FRAME_SIZE])
        self.keyframe_tracks = tracks

    def add_frame(self, tracks: Tracks) -> None:
        """Locate a frame. A keyframe then enters the window, which is solved."""
        if tracks.is_keyframe and np.linalg.norm(self.window.frames[-1]["p"]) > _FAR_FROM_ORIGIN_M:
            self.window.recentre()
        errors = self.locate(tracks)
        if tracks.is_keyframe:
            while len(self.window.frames) >= self._settings.window:
                solver.marginalise_oldest(self.window)
            self.add_keyframe(tracks, errors)
            self.solve(1)
            self.reject_outliers()
            # One step suffices while the frame was located well: each keyframe is solved again with the next ones.
            if self.inlier_share < _CLEAN_SHARE or (errors < _SLIPPED).sum() < _WELL_LOCATED:
                self.solve(1)
            self.evidence.add_keyframe(self._predicted[0], self.frame[0], self.covariance()[6:, 6:])

    def locate(self, tracks: Tracks) -> Array:
        """Estimate the state at a new frame from the IMU and the known landmarks. Returns the observations' errors."""
        self._predicted = predicted = self._inertial.next_frame(self.window.frames[-1], tracks.t_ns)
        self.frame, errors = solver.locate(self.window, predicted, self.observations(tracks), self._motion_information)
        self.evidence.add_features(
            tracks.t_ns, int(np.count_nonzero(errors >= 0)), int(np.count_nonzero(errors < _SLIPPED))
        )
        return errors

    def add_keyframe(self, tracks: Tracks, errors: Array) -> None:
        """Put the frame that was just located into the window."""
        window, observations = self.window, self.observations(tracks)
        slipped, is_first = errors > _SLIPPED, np.zeros(len(errors), bool)
        is_first[first_rows(tracks.ids)] = True
        if np.count_nonzero(slipped) < np.count_nonzero(errors <= _SLIPPED):  # else the fault is the frame's
            window.detach(tracks.ids[slipped & is_first])
            observations = observations.compress(~slipped | (window.find(tracks.ids) < 0))
        self.frame["is_still"] = self.is_still(tracks)
        if len(window.frames) > 1:  # the samples around the previous keyframe have all arrived by now
            self._inertial.integrate(window.frames[-2], window.frames[-1])
        window.frames = joined(window.frames, self.frame)
        window.add_observations(observations)
        self.keyframe_tracks = tracks

    def solve(self, iterations: int) -> None:
        observations, indices = selection.selected(self.window, self._settings)
        self.solution = solution = solver.optimise(self.window, observations, iterations, indices)
        self._covariance = solution.covariance(2)
        self._motion_information = solution.newest_information()[POSE_SIZE:, POSE_SIZE:]
        self.frame = self.window.frames[-1:].copy()

    def reintegrate(self) -> None:
        """At the start, when bias and scale move far: preintegrate anew, and guess the depths anew."""
        guessed = np.flatnonzero(self.window.observations["inverse_range_weight"] > 0)
        hold_depths(self.window.observations, guessed, np.full(len(guessed), self.window.typical_inverse_depth()))
        for last, frame in zip(self.window.frames, self.window.frames[1:], strict=False):
            self._inertial.integrate(last, frame)

    def reject_outliers(self) -> None:
        indices = self.window.indices(self.window.observations)
        is_outlier, landmarks = self.window.find_outliers(indices), indices[:, 1]
        is_tested = np.bincount(landmarks)[landmarks] > 1
        self.inlier_share = 1 - int(np.count_nonzero(is_outlier & is_tested)) / max(int(np.count_nonzero(is_tested)), 1)
        if is_outlier.any():
            self.window.keep_observations(~is_outlier, landmarks)

    def covariance(self) -> Array:
        """Of the newest keyframe's rotation about odom's axes, position and velocity."""
        last, J = self.window.frames[-1], _IDENTITY.copy()
        J[3:6, :3], J[6:, :3] = lie.hat(-last["p"]), lie.hat(-last["v"])
        return J @ self._covariance[FRAME_SIZE : FRAME_SIZE + 9, FRAME_SIZE : FRAME_SIZE + 9] @ J.T

    def odometry(self, session: int) -> Odometry:
        frame, t_ns, covariance = self.frame[0], int(self.frame[0]["id"]), self.covariance()
        reading, bias = self._inertial.samples.mean(t_ns - _SMOOTHING_NS, t_ns), frame["bias"].copy()
        return Odometry(
            t_ns=t_ns,
            session=session,
            T_odom_imu=self.window.odom_poses(frame),
            velocity=frame["v"].copy(),
            angular_velocity=frame["turn_rate"].copy(),
            acceleration=frame["R"] @ (reading[3:] - bias[3:]) + GRAVITY_VECTOR,
            gyro_bias=bias[:3],
            accel_bias=bias[3:],
            covariance=covariance[:6, :6],
            velocity_covariance=covariance[6:, 6:],
        )

    def keyframe(self, session: int) -> Keyframe:
        window = self.window
        newest, recent = window.frames[-1], window.frames[:-1][window.frames["id"][:-1] >= session]
        T_imu_window = lie.inverse(lie.pose(newest["R"], newest["p"]))
        J = np.zeros((POSE_SIZE, 2 * FRAME_SIZE))
        J[:, FRAME_SIZE : FRAME_SIZE + POSE_SIZE] = adjoint = lie.adjoint(T_imu_window)
        J[:, :POSE_SIZE] = -adjoint
        rows = window.find(self.keyframe_tracks.ids[first_rows(self.keyframe_tracks.ids)])
        seen = window.landmarks.take(rows[rows >= 0])
        seen = seen.compress(has_depth(seen))
        views = window.calibration.views(window.frames[-1:])[0]
        return Keyframe(
            id=int(newest["id"]),
            session=session,
            T_odom_imu=window.odom_poses(newest),
            step_covariance=J @ self._covariance @ J.T,
            recent_ids=recent["id"].copy(),
            recent_T_odom_imu=window.odom_poses(recent),
            track_ids=seen["id"].copy(),
            points=lie.transform(T_imu_window, positions(seen)).astype(np.float32),
            T_imu_cameras=T_imu_window @ lie.pose(views["R_camera"], views["centre"]),
        )

    def is_still(self, tracks: Tracks) -> bool:
        """One camera cannot tell rest from a scene at infinity, so rest is stated outright."""
        if not (math.hypot(*self.frame["v"][0]) < _SLOW or len(self.window.frames) < 3):
            return False
        before = self.keyframe_tracks
        _, old, new = np.intersect1d(before.ids, tracks.ids, return_indices=True)
        if len(new) < MIN_OBSERVATIONS:
            return False
        bearings = tracks.bearings[new]
        flow = (bearings - before.bearings[old]) * self._weights[tracks.cameras[new], None]
        quadrants = (bearings[:, :2] > np.median(bearings[:, :2], axis=0)) @ [1, 2]  # noise averages out in each
        return all(np.abs(np.median(flow[quadrants == k], axis=0)).max() < _STILL for k in np.unique(quadrants))

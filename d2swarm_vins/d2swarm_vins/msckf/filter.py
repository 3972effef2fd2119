"""One drone's multi-state constraint Kalman filter. `add_keyframe` is the main step."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.tracks import Tracks
from d2swarm_estimation.inertial import InertialModel
from d2swarm_estimation.tables import joined
from d2swarm_vins.msckf import kalman, propagation, tracks
from d2swarm_vins.msckf.kalman import Layout, Measurement
from d2swarm_vins.msckf.propagation import Prediction, corrected
from d2swarm_vins.msckf.slam import SlamFeatures
from d2swarm_vins.window import solver
from d2swarm_vins.window.odometer import Odometer
from d2swarm_vins.window.window import has_depth, positions

_STILL_SIGMA = 0.01  # m/s
_UNNOTICED_M = 0.02  # a correction this small may reach the odometry at once


@dataclass(frozen=True, eq=False)
class Step:
    """What a keyframe did to the filter, SLAM features aside."""

    prediction: Prediction
    measurement: Measurement
    correction: Array


class Msckf:
    """The window's frames are the clones, and its landmarks are the tracks that wait to be used."""

    def __init__(self, odometer: Odometer, inertial: InertialModel, clones: int, slam_features: int) -> None:
        """Take over the window of an odometer that is ready, with all that its observations say."""
        self.odometer, self._inertial = odometer, inertial
        self.window = window = odometer.window
        factor = solver.optimise(window, window.observations, 1).factor
        self.layout = Layout(window.calibration.size, clones, slam_features)
        self.slam = SlamFeatures(self.layout)
        self.in_view = self._well_placed(odometer.keyframe_tracks.ids)
        window.keep_observations(np.zeros(len(window.observations), bool))
        starts, window.frames = solver.pose_columns(window)[-clones:], window.frames[-clones:].copy()
        # How far the last keyframe moved even the oldest clone: a correction of the past, as by a better scale.
        self.past_shift = np.zeros(3)
        self.number = len(window.frames) - 1  # of the newest keyframe
        self.first_positions, self._first_velocity = window.frames["p"].copy(), window.frames[-1]["v"].copy()

        J = np.zeros((self.layout.size, len(factor)))  # the odometer turns its frames about the origin
        J[: self.layout.calibration] = np.eye(self.layout.calibration, len(factor))
        for number, (start, position) in enumerate(zip(starts, self.first_positions, strict=True)):
            rows = self.layout.poses(number)
            J[rows, start + np.arange(6)], J[rows[3:], start : start + 3] = 1.0, -lie.hat(position)
        J[self.layout.motion, starts[-1] + np.arange(6, 15)] = 1.0
        J[self.layout.motion[:3], starts[-1] : starts[-1] + 3] = -lie.hat(self._first_velocity)
        P = J @ cho_solve((factor, True), J.T)
        self.P = (P + P.T) / 2
        odometer.frame = window.frames[-1:].copy()

    def add_keyframe(self, keyframe: Tracks) -> Step:
        prediction, observations = self.predict(keyframe.t_ns), self.odometer.observations(keyframe)
        self._clone(prediction)
        oldest = self.window.frames[0]["p"].copy()
        if len(self.slam.slots):
            views = self.window.views()[-1]
            self.update(self.slam.measure(self.P, observations, views, self.number, self.first_positions[-1]))
        self.window.add_observations(observations.compress(~np.isin(keyframe.ids, self.slam.ids)))
        constraints = self._use_due_tracks(keyframe)
        self.slam.adopt(self.P, constraints, self._seen_columns(), keyframe.ids)
        measurement = self._compress(constraints, self.odometer.is_still(keyframe))
        self.odometer.keyframe_tracks = keyframe
        step, velocity = Step(prediction, measurement, self.update(measurement)), self.layout.motion[:3]
        shift, predicted = self.window.frames[0]["p"] - oldest, prediction.frame.copy()
        self.past_shift = shift * max(1 - _UNNOTICED_M / (float(np.linalg.norm(shift)) + 1e-12), 0.0)
        predicted["p"] += self.past_shift
        self.odometer.evidence.add_keyframe(predicted[0], self.window.frames[-1], self.P[velocity][:, velocity])
        return step

    def predict(self, t_ns: int) -> Prediction:
        """The state at a frame after the newest keyframe. The filter stays as it is."""
        last = self.window.frames[-1]
        prediction = propagation.predict(self._inertial, last, self.first_positions[-1], self._first_velocity, t_ns)
        self.odometer.frame = prediction.frame
        return prediction

    def update(self, measurement: Measurement) -> Array:
        """Returns the correction, which it has applied."""
        correction, window, layout = kalman.update(self.P, measurement), self.window, self.layout
        window.calibration = window.calibration.stepped(correction[: layout.calibration])
        poses = corrected(lie.pose(window.frames["R"], window.frames["p"]), correction[layout.poses(self.numbers)])
        window.frames["R"], window.frames["p"] = poses[:, :3, :3], poses[:, :3, 3]
        window.frames["v"][-1] += correction[layout.motion[:3]]
        window.frames["bias"][-1] += correction[layout.motion[3:]]
        self.slam.points += correction[layout.size - 3 * layout.features :].reshape(-1, 3)
        return correction

    @property
    def origin(self) -> tuple[int, Array]:
        """The stamp of the frame that defines the odom frame, and the rotation that was assumed there."""
        first = self.window.prior.frames[0]
        return int(first["id"]), first["R"]

    @property
    def numbers(self) -> Array:
        """Of the clones' keyframes, oldest first."""
        return np.arange(self.number + 1 - len(self.window.frames), self.number + 1)

    def find(self, keyframe: int) -> int | None:
        """A keyframe's row among the clones."""
        rows = np.flatnonzero(self.window.frames["id"] == keyframe)
        return int(rows[0]) if len(rows) else None

    def gauge(self) -> Array:
        """The errors that no own sensor can see: a turn of all about the odom frame's z axis, and three shifts."""
        layout, N = self.layout, np.zeros((self.layout.size, 4))
        poses, points = layout.poses(self.numbers).reshape(-1, 6), layout.points(self.slam.slots).reshape(-1, 3)
        shifted = np.vstack([poses[:, 3:], points])
        places = np.vstack([self.first_positions, self.slam.first_points[self.slam.slots]]) + self.window.origin
        N[poses[:, 2], 0], N[shifted, [1, 2, 3]] = 1.0, 1.0
        N[shifted, 0], N[layout.motion[:3], 0] = np.cross((0, 0, 1), places), np.cross((0, 0, 1), self._first_velocity)
        return N

    def _clone(self, prediction: Prediction) -> None:
        """Propagate to a new keyframe, whose clone takes the place of the oldest."""
        layout, window, kept = self.layout, self.window, slice(1 - self.layout.clones, None)
        sources, targets = layout.inertial(self.number), layout.inertial(self.number + 1)
        kalman.replace(self.P, targets, sources, prediction.transition, prediction.noise)
        self.number, window.frames = self.number + 1, joined(window.frames[kept], prediction.frame)
        self.first_positions = np.vstack([self.first_positions[kept], prediction.frame["p"]])
        self._first_velocity = prediction.frame[0]["v"].copy()

    def _use_due_tracks(self, keyframe: Tracks) -> tracks.Constraints:
        window, views = self.window, self.window.views()
        tracks.triangulate(window, views)
        is_due = tracks.due(window, keyframe.ids, self.layout.clones)
        constraints = tracks.constrain(window, views, is_due, self.first_positions)
        followed = window.observations["landmark"][window.observations["frame"] == keyframe.t_ns]
        known = np.unique(keyframe.ids[keyframe.ids <= self.odometer.keyframe_tracks.ids.max(initial=-1)])
        inliers = np.isin(known, np.concatenate([followed, self.slam.ids]))
        self.odometer.evidence.add_features(keyframe.t_ns, len(known), int(inliers.sum()))
        self.in_view = self._well_placed(followed)
        window.keep_observations(~is_due[window.find(window.observations["landmark"])])
        return constraints

    def _well_placed(self, tracked: Array) -> tuple[Array, Array]:
        """The ids and positions of those tracks that have a depth, and of the SLAM features."""
        landmarks, slots = self.window.landmarks, self.slam.slots
        landmarks = landmarks.compress(has_depth(landmarks) & np.isin(landmarks["id"], tracked))
        ids = np.concatenate([landmarks["id"], self.slam.ids[slots]])
        return ids, np.vstack([positions(landmarks), self.slam.points[slots]])

    def _seen_columns(self) -> Array:
        return np.concatenate([np.arange(self.layout.calibration), self.layout.poses(self.numbers)])

    def _compress(self, constraints: tracks.Constraints, is_still: bool) -> Measurement:
        columns, information, gradient = self._seen_columns(), constraints.information, constraints.gradient
        if is_still:
            columns, information = np.append(columns, self.layout.motion[:3]), np.pad(information, (0, 3))
            information[-3:, -3:] = np.eye(3) / _STILL_SIGMA**2
            gradient = np.append(gradient, self.window.frames[-1]["v"] / _STILL_SIGMA**2)
        return Measurement.compressed(columns, information, gradient)

"""What DISC-VIO and CEC-VIO share: starting, feeding the filter, checking matches, and publishing."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np

from d2swarm_core.messages.matches import TEAMMATE_MATCHES, TeammateMatch
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_core.topics import Topic
from d2swarm_estimation.inertial import InertialModel
from d2swarm_estimation.teammates import TeammateTracker
from d2swarm_vins import matches
from d2swarm_vins.camera_estimator import CameraEstimator
from d2swarm_vins.msckf.filter import Msckf, Step
from d2swarm_vins.msckf.outputs import Belief, Outputs
from d2swarm_vins.msckf.propagation import Prediction
from d2swarm_vins.msckf.warm_up import compile_kernels
from d2swarm_vins.window import health
from d2swarm_vins.window.startup import Initialiser

_MIN_TILT_VARIANCE = np.radians(0.2) ** 2


class FilterVio(CameraEstimator):
    publishes: ClassVar[tuple[Topic[Any], ...]] = (*CameraEstimator.publishes, *TeammateTracker.publishes)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings, slam_features: int) -> None:
        self.inertial = InertialModel(rig.imu, settings.vins)
        super().__init__(drone_id, rig, settings, self.inertial.samples)
        self.msckf: Msckf | None = None  # None until the start is known
        self._slam_features = slam_features
        self.initialiser = Initialiser(self, self.inertial)
        self._odom = Outputs(0, self.inertial.samples)
        self._teammates = TeammateTracker(self)
        self._match_gate = matches.MatchGate(self, self._teammates)
        self._T_odom_imu = np.eye(4)
        self.subscribe(TEAMMATE_MATCHES, self._on_match)

    @abstractmethod
    def _begin(self, msckf: Msckf) -> None:
        """A new filter has started."""

    @abstractmethod
    def _follow(self, msckf: Msckf, step: Step) -> None:
        """The filter has taken a keyframe."""

    @abstractmethod
    def _cooperate(self, msckf: Msckf, match: TeammateMatch) -> None:
        """A clone has features in common with a teammate's keyframe."""

    def belief(self, msckf: Msckf) -> Belief:
        return Belief(msckf, np.zeros(len(msckf.P)), msckf.P)

    def _on_frame(self, tracks: Tracks) -> None:
        if (msckf := self.msckf) is None:
            self._try_to_start(tracks)
            return
        prediction = None
        if tracks.is_keyframe:
            self._follow(msckf, msckf.add_keyframe(tracks))
        else:
            prediction = msckf.predict(tracks.t_ns)
        if reason := health.why_lost(msckf.odometer):
            self._lose(reason)
        else:
            self._publish_state(msckf, prediction)

    def _try_to_start(self, tracks: Tracks) -> None:
        if (odometer := self.initialiser.add(tracks, self._T_odom_imu)) is not None:
            self.msckf = Msckf(odometer, self.inertial, self.settings.filter.clones, self._slam_features)
            self._odom = Outputs(tracks.t_ns, self.inertial.samples)
            self._begin(self.msckf)
            self._publish_state(self.msckf, None)

    def _lose(self, reason: str) -> None:
        self._report_loss(reason)
        self.msckf = None

    def _publish_state(self, msckf: Msckf, prediction: Prediction | None) -> None:
        belief = self.belief(msckf)
        odometry = self._odom.odometry(belief, prediction)
        self._T_odom_imu = odometry.T_odom_imu
        self.publish(ODOMETRY, odometry)
        self._teammates.update(odometry)
        if prediction is None:
            self._share_calibration(msckf.window.calibration, odometry.t_ns)
            self.publish(KEYFRAMES, self._odom.keyframe(belief))

    @contextmanager
    def _eased(self, msckf: Msckf) -> Iterator[None]:
        """Whatever moves the estimate in here reaches the published odometry gradually."""
        before = self.belief(msckf).poses()[-1]
        yield
        self._odom.hold_back(before, self.belief(msckf).poses()[-1])

    def _on_match(self, match: TeammateMatch) -> None:
        if self.msckf is None or (row := self.msckf.find(match.keyframe)) is None:
            return
        belief = self.belief(self.msckf)
        T_odom_keyframe = self._odom.T_odom_estimate @ belief.poses()[row]
        measured = matches.measured_alignment(match, T_odom_keyframe)
        if self._match_gate.check(match.teammate, measured, T_odom_keyframe[:3, 3]) == "ignored":
            return
        tilt = self.msckf.layout.poses(self.msckf.number)[:2]
        levelled = matches.levelled(measured, max(belief.P[tilt, tilt].sum(), _MIN_TILT_VARIANCE))
        self._teammates.align(match.teammate, match.teammate_session, levelled)
        self._cooperate(self.msckf, match)

    def on_finish(self) -> None:
        if self.msckf is not None:
            self._save_calibration(self.msckf.window.calibration.applied_to(self.rig))

    def warm_up(self) -> None:
        compile_kernels(self.rig)

    def _obstacles(self) -> list[str]:
        if self.msckf is None:
            return [f"odometry has not started: {self.initialiser.obstacle}"]
        return self._teammates.waiting_for()

"""What DISC-VIO and CEC-VIO share: feeding the filter, checking matches, and publishing."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np

from d2swarm_core.messages.matches import TEAMMATE_MATCHES, TeammateMatch
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_core.topics import Topic
from d2swarm_estimation.match_gate import MatchGate
from d2swarm_estimation.teammates import TeammateTracker
from d2swarm_vins.msckf.filter import Msckf, Step
from d2swarm_vins.msckf.outputs import Belief, Outputs
from d2swarm_vins.msckf.propagation import Prediction
from d2swarm_vins.msckf.warm_up import compile_kernels
from d2swarm_vins.window.odometer import Odometer
from d2swarm_vins.window_estimator import WindowEstimator


class FilterVio(WindowEstimator):
    publishes: ClassVar[tuple[Topic[Any], ...]] = (*WindowEstimator.publishes, *TeammateTracker.publishes)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings, slam_features: int) -> None:
        super().__init__(drone_id, rig, settings)
        self.msckf: Msckf | None = None  # None until the start is known
        self._slam_features = slam_features
        self._prediction: Prediction | None = None  # of the newest frame, unless that is a keyframe
        self._odom = Outputs(0, self.inertial.samples)
        self._teammates = TeammateTracker(self)
        self._match_gate = MatchGate(self, self._teammates)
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

    def _start(self, odometer: Odometer) -> None:
        self.msckf = Msckf(odometer, self.inertial, self.settings.filter.clones, self._slam_features)
        self._odom, self._prediction = Outputs(int(odometer.frame[0]["id"]), self.inertial.samples), None
        self._begin(self.msckf)

    def _estimate(self, odometer: Odometer, tracks: Tracks) -> None:
        assert self.msckf is not None
        if tracks.is_keyframe:
            self._prediction = None
            step = self.msckf.add_keyframe(tracks)
            if self.msckf.past_shift.any():
                self._odom.hold_back_shift(self.msckf.past_shift)
            self._follow(self.msckf, step)
        else:
            self._prediction = self.msckf.predict(tracks.t_ns)
            odometer.evidence.add_untested(tracks.t_ns, len(tracks.ids))

    def _output(self, odometer: Odometer, is_keyframe: bool) -> None:
        assert self.msckf is not None
        belief = self.belief(self.msckf)
        odometry = self._publish_odometry(self._odom.odometry(belief, self._prediction))
        self._teammates.update(odometry, self.health.state)
        if is_keyframe:
            self._publish_keyframe(odometer, self._odom.keyframe(belief))

    def _stop(self) -> None:
        self.msckf = None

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
        tilt = self.msckf.layout.poses(self.msckf.number)[:2]
        if self._match_gate.admit(match, T_odom_keyframe, belief.P[tilt, tilt].sum()) != "ignored":
            self._cooperate(self.msckf, match)

    def warm_up(self) -> None:
        compile_kernels(self.rig)

    def _obstacles(self) -> list[str]:
        return super()._obstacles() or self._teammates.waiting_for()

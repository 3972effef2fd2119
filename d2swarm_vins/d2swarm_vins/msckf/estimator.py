"""What DISC-VIO and CEC-VIO share: starting, feeding the filter, checking matches, and publishing."""

from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.calibration import rig_to_files
from d2swarm_core.component import Component
from d2swarm_core.messages.artifacts import ARTIFACTS, Artifact
from d2swarm_core.messages.matches import TEAMMATE_MATCHES, TeammateMatch
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.messages.sensors import IMU, ImuSamples
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.tracks import TRACKS, Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_core.teammates import TeammateTracker
from d2swarm_core.topics import Topic
from d2swarm_vins.admm import health, matches
from d2swarm_vins.admm.inertial import InertialModel
from d2swarm_vins.admm.startup import Starter
from d2swarm_vins.msckf.filter import Msckf, Step
from d2swarm_vins.msckf.outputs import Belief, Outputs
from d2swarm_vins.msckf.propagation import Prediction
from d2swarm_vins.msckf.warm_up import compile_kernels

_IMU_LAG_NS = 12_000_000  # a frame waits for the IMU only if the newest sample is older than this
_MAX_WAITING_FRAMES = 40
_MIN_TILT_VARIANCE = np.radians(0.2) ** 2


class FilterVio(Component, ABC):
    publishes: ClassVar[tuple[Topic[Any], ...]] = (ODOMETRY, KEYFRAMES, ARTIFACTS, *TeammateTracker.publishes)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings, slam_features: int) -> None:
        super().__init__(drone_id, rig, settings)
        self.msckf: Msckf | None = None  # None until the start is known
        self._slam_features = slam_features
        self.inertial = InertialModel(rig.imu, settings.vins)
        self.starter = Starter(self, self.inertial)
        self._odom = Outputs(0, self.inertial.samples)
        self._teammates = TeammateTracker(self)
        self._gates: dict[int, matches.Gate] = defaultdict(matches.Gate)
        self._waiting: deque[Tracks] = deque(maxlen=_MAX_WAITING_FRAMES)
        self._T_odom_imu = np.eye(4)
        self.subscribe(IMU, self._on_imu)
        self.subscribe(TRACKS, self._on_tracks)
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

    def _on_frame(self, msckf: Msckf, tracks: Tracks) -> None:
        prediction = None
        if tracks.is_keyframe:
            self._follow(msckf, msckf.add_keyframe(tracks))
        else:
            prediction = msckf.predict(tracks.t_ns)
        if reason := health.why_lost(msckf.odometer):
            self._start_again(reason)
        else:
            self._publish_state(msckf, prediction)

    def _try_to_start(self, tracks: Tracks) -> None:
        if (odometer := self.starter.add(tracks, self._T_odom_imu)) is not None:
            self.msckf = Msckf(odometer, self.inertial, self.settings.filter.clones, self._slam_features)
            self._odom = Outputs(tracks.t_ns, self.inertial.samples)
            self._begin(self.msckf)
            self._publish_state(self.msckf, None)

    def _start_again(self, reason: str) -> None:
        self.report("lost", f"Tracking is lost: {reason}. Starting again from the last pose.", Level.ERROR)
        self.msckf = None

    def _publish_state(self, msckf: Msckf, prediction: Prediction | None) -> None:
        belief = self.belief(msckf)
        odometry = self._odom.odometry(belief, prediction)
        self._T_odom_imu = odometry.T_odom_imu
        self.publish(ODOMETRY, odometry)
        self._teammates.update(odometry)
        if prediction is None:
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
        belief, gate = self.belief(self.msckf), self._gates[match.teammate]
        T_odom_keyframe = self._odom.T_odom_estimate @ belief.poses()[row]
        measured, place = matches.measured_alignment(match, T_odom_keyframe), T_odom_keyframe[:3, 3]
        known = self._teammates.alignment(match.teammate)
        if known is not None and not gate.agrees(known, measured, place):
            if not gate.overturns(measured, place):
                self.report("match", f"Ignored a match with uav{match.teammate} that contradicts where it is.")
                return
            self.report("teammate", f"uav{match.teammate} is not where it was thought to be.", Level.WARNING)
        tilt = self.msckf.layout.poses(self.msckf.number)[:2]
        levelled = matches.levelled(measured, max(belief.P[tilt, tilt].sum(), _MIN_TILT_VARIANCE))
        self._teammates.align(match.teammate, match.teammate_session, levelled)
        self._cooperate(self.msckf, match)

    def _on_imu(self, samples: ImuSamples) -> None:
        self.inertial.samples.add(samples)
        self._process_waiting()

    def _on_tracks(self, tracks: Tracks) -> None:
        self._waiting.append(tracks)
        self._process_waiting()

    def _process_waiting(self) -> None:
        samples = self.inertial.samples
        while self._waiting and len(samples) and self._waiting[0].t_ns <= samples.newest_ns + _IMU_LAG_NS:
            tracks = self._waiting.popleft()
            try:
                if self.msckf is not None:
                    self._on_frame(self.msckf, tracks)
                else:
                    self._try_to_start(tracks)
            except np.linalg.LinAlgError:
                self._start_again("the filter broke down")

    def on_finish(self) -> None:
        if self.msckf is not None and self.settings.vins.calibrate:
            for name, data in rig_to_files(
                self.msckf.window.calibration.applied_to(self.rig), "calibration.yaml"
            ).items():
                self.publish(ARTIFACTS, Artifact(name, data))

    def warm_up(self) -> None:
        compile_kernels(self.rig)

    def waiting_for(self) -> list[str]:
        samples = self.inertial.samples
        if not len(samples):
            return ["odometry has not started: no IMU sample has arrived"]
        if len(self._waiting) == _MAX_WAITING_FRAMES:
            lag_s = (self._waiting[-1].t_ns - samples.newest_ns) / NS_PER_S
            return [f"the newest IMU sample is {lag_s:.1f} s behind the images: it has stopped, or has another clock"]
        if self.msckf is None:
            return [f"odometry has not started: {self.starter.obstacle}"]
        return self._teammates.waiting_for()

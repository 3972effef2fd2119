"""D²VINS as a component. `_on_frame` is the main step."""

from collections import defaultdict, deque

import numpy as np

from d2swarm_core.alignment import UncertainPose
from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.calibration import rig_to_files
from d2swarm_core.component import Component
from d2swarm_core.messages.artifacts import ARTIFACTS, Artifact
from d2swarm_core.messages.consensus import CONSENSUS, Consensus
from d2swarm_core.messages.matches import TEAMMATE_MATCHES, TeammateMatch
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.messages.sensors import IMU, ImuSamples
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.tracks import TRACKS, Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_core.teammates import TeammateTracker
from d2swarm_vins.admm import health, matches
from d2swarm_vins.admm.inertial import InertialModel
from d2swarm_vins.admm.odometer import Odometer
from d2swarm_vins.admm.startup import Starter
from d2swarm_vins.admm.swarm import Swarm
from d2swarm_vins.admm.warm_up import compile_kernels

_IMU_LAG_NS = 12_000_000  # a frame waits for the IMU only if the newest sample is older than this
_MAX_WAITING_FRAMES = 40
_ROUND_NS = 95_000_000
_MIN_TILT_VARIANCE = np.radians(0.2) ** 2


class SwarmVins(Component):
    publishes = (ODOMETRY, KEYFRAMES, ARTIFACTS, CONSENSUS.outgoing, *TeammateTracker.publishes)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        self._inertial = InertialModel(rig.imu, settings.vins)
        self._starter = Starter(self, self._inertial)
        self._teammates = TeammateTracker(self)
        self._gates: dict[int, matches.Gate] = defaultdict(matches.Gate)
        self._waiting: deque[Tracks] = deque(maxlen=_MAX_WAITING_FRAMES)
        self.odometer: Odometer | None = None  # None until odometry has started
        self.swarm: Swarm | None = None
        self._session = self._round_ns = 0
        self._T_odom_imu = np.eye(4)
        self.subscribe(IMU, self._on_imu)
        self.subscribe(TRACKS, self._on_tracks)
        self.subscribe(TEAMMATE_MATCHES, self._on_match)
        self.subscribe(CONSENSUS.incoming, self._on_consensus)

    def _on_frame(self, tracks: Tracks, odometer: Odometer, swarm: Swarm) -> None:
        errors = odometer.locate(tracks)
        if tracks.is_keyframe:
            odometer.slide()
            odometer.add_keyframe(tracks, errors)
            odometer.solve(1)
            odometer.reject_outliers()
            odometer.solve(1)
        if reason := health.why_lost(odometer):
            self._start_again(reason)
            return
        self._publish_state(odometer, tracks.is_keyframe)
        if swarm.links and tracks.t_ns >= self._round_ns:
            self._round_ns = tracks.t_ns + _ROUND_NS
            self._seek_consensus(odometer, swarm)

    def _try_to_start(self, tracks: Tracks) -> None:
        self.odometer = self._starter.add(tracks, self._T_odom_imu)
        if self.odometer is not None:
            self._session = tracks.t_ns
            self.swarm = Swarm(self.drone_id, self._session, self.odometer.window, self.settings.vins)
            self._publish_state(self.odometer, is_keyframe=True)

    def _start_again(self, reason: str) -> None:
        self.report("lost", f"Tracking is lost: {reason}. Starting again from the last pose.", Level.ERROR)
        self.odometer = self.swarm = None

    def _publish_state(self, odometer: Odometer, is_keyframe: bool) -> None:
        odometry = odometer.odometry(self._session)
        self._T_odom_imu = odometry.T_odom_imu
        self.publish(ODOMETRY, odometry)
        self._teammates.update(odometry)
        if is_keyframe:
            self.publish(KEYFRAMES, odometer.keyframe(self._session))

    def _seek_consensus(self, odometer: Odometer, swarm: Swarm) -> None:
        try:
            for message in swarm.run_round(self.now_ns):
                self.publish(CONSENSUS.outgoing, message)
        except np.linalg.LinAlgError:
            self.report("consensus", "Consensus with the teammates broke down, and starts again.", Level.WARNING)
            self.swarm = Swarm(self.drone_id, self._session, odometer.window, self.settings.vins)
            return
        for teammate, alignment in swarm.alignments().items():
            self._teammates.align(teammate, swarm.links[teammate].session, _levelled(alignment, odometer))

    def _on_match(self, match: TeammateMatch) -> None:
        if self.odometer is None or self.swarm is None or match.keyframe not in self.odometer.window.frames["id"]:
            return
        window, known, gate = (
            self.odometer.window,
            self._teammates.alignment(match.teammate),
            self._gates[match.teammate],
        )
        T_odom_keyframe = window.odom_poses(window.frames[window.frames["id"].searchsorted(match.keyframe)])
        measured, place = matches.measured_alignment(match, T_odom_keyframe), T_odom_keyframe[:3, 3]
        if not measured.is_sound():
            return
        if known is not None and not gate.agrees(known, measured, place):
            if not gate.overturns(measured, place):
                self.report("match", f"Ignored a match with uav{match.teammate} that contradicts where it is.")
                return
            self.report("teammate", f"uav{match.teammate} is not where it was thought to be.", Level.WARNING)
            self.swarm.forget(match.teammate)
        self._teammates.align(match.teammate, match.teammate_session, _levelled(measured, self.odometer))
        self.swarm.add_match(match, T_odom_keyframe, measured, self.now_ns)

    def _on_consensus(self, message: Consensus) -> None:
        if self.swarm is not None:
            self.swarm.receive(message, self.now_ns)

    def _on_imu(self, samples: ImuSamples) -> None:
        self._inertial.samples.add(samples)
        self._process_waiting()

    def _on_tracks(self, tracks: Tracks) -> None:
        self._waiting.append(tracks)
        self._process_waiting()

    def _process_waiting(self) -> None:
        samples = self._inertial.samples
        while self._waiting and len(samples) and self._waiting[0].t_ns <= samples.newest_ns + _IMU_LAG_NS:
            tracks = self._waiting.popleft()
            try:
                if self.odometer is not None and self.swarm is not None:
                    self._on_frame(tracks, self.odometer, self.swarm)
                else:
                    self._try_to_start(tracks)
            except np.linalg.LinAlgError:
                self._start_again("the solver broke down")

    def on_finish(self) -> None:
        if self.odometer is not None and self.swarm is not None and self.settings.vins.calibrate:
            refined = self.odometer.window.calibration.applied_to(self.rig)
            for name, data in rig_to_files(refined, "calibration.yaml").items():
                self.publish(ARTIFACTS, Artifact(name, data))

    def warm_up(self) -> None:
        compile_kernels(self.rig)

    def waiting_for(self) -> list[str]:
        samples = self._inertial.samples
        if not len(samples):
            return ["odometry has not started: no IMU sample has arrived"]
        if len(self._waiting) == _MAX_WAITING_FRAMES:
            lag_s = (self._waiting[-1].t_ns - samples.newest_ns) / NS_PER_S
            return [f"the newest IMU sample is {lag_s:.1f} s behind the images: it has stopped, or has another clock"]
        if self.swarm is None:
            return [f"odometry has not started: {self._starter.obstacle}"]
        return self._teammates.waiting_for()


def _levelled(alignment: UncertainPose, odometer: Odometer) -> UncertainPose:
    """The teammate's tilt is taken to be as uncertain as the own."""
    return matches.levelled(alignment, max(np.trace(odometer.covariance()[:2, :2]), _MIN_TILT_VARIANCE))

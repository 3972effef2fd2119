"""D²VINS as a component. `_on_frame` is the main step."""

import numpy as np

from d2swarm_core.messages.consensus import CONSENSUS, Consensus
from d2swarm_core.messages.matches import TEAMMATE_MATCHES, TeammateMatch
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.alignment import UncertainPose
from d2swarm_estimation.inertial import InertialModel
from d2swarm_estimation.teammates import TeammateTracker
from d2swarm_vins import matches
from d2swarm_vins.admm.swarm import Swarm
from d2swarm_vins.admm.warm_up import compile_kernels
from d2swarm_vins.camera_estimator import CameraEstimator
from d2swarm_vins.window import health
from d2swarm_vins.window.odometer import Odometer
from d2swarm_vins.window.startup import Initialiser

_ROUND_NS = 95_000_000
_MIN_TILT_VARIANCE = np.radians(0.2) ** 2


class SwarmVins(CameraEstimator):
    publishes = (*CameraEstimator.publishes, CONSENSUS.outgoing, *TeammateTracker.publishes)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        inertial = InertialModel(rig.imu, settings.vins)
        super().__init__(drone_id, rig, settings, inertial.samples)
        self._initialiser = Initialiser(self, inertial)
        self._teammates = TeammateTracker(self)
        self._match_gate = matches.MatchGate(self, self._teammates)
        self.odometer: Odometer | None = None  # None until odometry has started
        self.swarm: Swarm | None = None
        self._session = self._round_ns = 0
        self._T_odom_imu = np.eye(4)
        self.subscribe(TEAMMATE_MATCHES, self._on_match)
        self.subscribe(CONSENSUS.incoming, self._on_consensus)

    def _on_frame(self, tracks: Tracks) -> None:
        odometer, swarm = self.odometer, self.swarm
        if odometer is None or swarm is None:
            self._try_to_start(tracks)
            return
        errors = odometer.locate(tracks)
        if tracks.is_keyframe:
            odometer.slide()
            odometer.add_keyframe(tracks, errors)
            odometer.solve(1)
            odometer.reject_outliers()
            odometer.solve(1)
        if reason := health.why_lost(odometer):
            self._lose(reason)
            return
        self._publish_state(odometer, tracks.is_keyframe)
        if swarm.links and tracks.t_ns >= self._round_ns:
            self._round_ns = tracks.t_ns + _ROUND_NS
            self._seek_consensus(odometer, swarm)

    def _try_to_start(self, tracks: Tracks) -> None:
        self.odometer = self._initialiser.add(tracks, self._T_odom_imu)
        if self.odometer is not None:
            self._session = tracks.t_ns
            self.swarm = Swarm(self.drone_id, self._session, self.odometer.window, self.settings.vins)
            self._publish_state(self.odometer, is_keyframe=True)

    def _lose(self, reason: str) -> None:
        self._report_loss(reason)
        self.odometer = self.swarm = None

    def _publish_state(self, odometer: Odometer, is_keyframe: bool) -> None:
        odometry = odometer.odometry(self._session)
        self._T_odom_imu = odometry.T_odom_imu
        self.publish(ODOMETRY, odometry)
        self._teammates.update(odometry)
        if is_keyframe:
            self._share_calibration(odometer.window.calibration, odometry.t_ns)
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
        window = self.odometer.window
        T_odom_keyframe = window.odom_poses(window.frames[window.frames["id"].searchsorted(match.keyframe)])
        measured = matches.measured_alignment(match, T_odom_keyframe)
        outcome = self._match_gate.check(match.teammate, measured, T_odom_keyframe[:3, 3])
        if outcome == "ignored":
            return
        if outcome == "overturns":
            self.swarm.forget(match.teammate)
        self._teammates.align(match.teammate, match.teammate_session, _levelled(measured, self.odometer))
        self.swarm.add_match(match, T_odom_keyframe, measured, self.now_ns)

    def _on_consensus(self, message: Consensus) -> None:
        if self.swarm is not None:
            self.swarm.receive(message, self.now_ns)

    def on_finish(self) -> None:
        if self.odometer is not None:
            self._save_calibration(self.odometer.window.calibration.applied_to(self.rig))

    def warm_up(self) -> None:
        compile_kernels(self.rig)

    def _obstacles(self) -> list[str]:
        if self.swarm is None:
            return [f"odometry has not started: {self._initialiser.obstacle}"]
        return self._teammates.waiting_for()


def _levelled(alignment: UncertainPose, odometer: Odometer) -> UncertainPose:
    """The teammate's tilt is taken to be as uncertain as the own."""
    return matches.levelled(alignment, max(np.trace(odometer.covariance()[:2, :2]), _MIN_TILT_VARIANCE))

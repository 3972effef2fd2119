"""D²VINS as a component. `Odometer.add_frame` is the own window's step, and `_seek_consensus` the swarm's."""

import numpy as np

from d2swarm_core.messages.consensus import CONSENSUS, Consensus
from d2swarm_core.messages.matches import TEAMMATE_MATCHES, TeammateMatch
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.alignment import UncertainPose
from d2swarm_estimation.teammates import TeammateTracker
from d2swarm_vins import matches
from d2swarm_vins.admm.swarm import Swarm
from d2swarm_vins.admm.warm_up import compile_kernels
from d2swarm_vins.window.odometer import Odometer
from d2swarm_vins.window_estimator import WindowEstimator

_ROUND_NS = 95_000_000
_MIN_TILT_VARIANCE = np.radians(0.2) ** 2


class SwarmVins(WindowEstimator):
    publishes = (*WindowEstimator.publishes, CONSENSUS.outgoing, *TeammateTracker.publishes)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        self._teammates = TeammateTracker(self)
        self._match_gate = matches.MatchGate(self, self._teammates)
        self.swarm: Swarm | None = None
        self._session = self._round_ns = 0
        self.subscribe(TEAMMATE_MATCHES, self._on_match)
        self.subscribe(CONSENSUS.incoming, self._on_consensus)

    def _start(self, odometer: Odometer) -> None:
        self._session = int(odometer.frame[0]["id"])
        self.swarm = Swarm(self.drone_id, self._session, odometer.window, self.settings.vins)

    def _estimate(self, odometer: Odometer, tracks: Tracks) -> None:
        odometer.add_frame(tracks)

    def _output(self, odometer: Odometer, is_keyframe: bool) -> None:
        odometry = self._publish_odometry(odometer.odometry(self._session))
        self._teammates.update(odometry)
        if is_keyframe:
            self._publish_keyframe(odometer, odometer.keyframe(self._session))
        if self.swarm is not None and self.swarm.links and odometry.t_ns >= self._round_ns:
            self._round_ns = odometry.t_ns + _ROUND_NS
            self._seek_consensus(odometer, self.swarm)

    def _stop(self) -> None:
        self.swarm = None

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

    def warm_up(self) -> None:
        compile_kernels(self.rig)

    def _obstacles(self) -> list[str]:
        return super()._obstacles() or self._teammates.waiting_for()


def _levelled(alignment: UncertainPose, odometer: Odometer) -> UncertainPose:
    """The teammate's tilt is taken to be as uncertain as the own."""
    return matches.levelled(alignment, max(np.trace(odometer.covariance()[:2, :2]), _MIN_TILT_VARIANCE))

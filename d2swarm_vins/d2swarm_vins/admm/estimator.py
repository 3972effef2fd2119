"""D²VINS as a component. `Odometer.add_frame` is the own window's step, and `_seek_consensus` the swarm's."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.consensus import CONSENSUS, TRACKED_LANDMARKS, Consensus, TrackedLandmarks
from d2swarm_core.messages.effort import EFFORT, Effort
from d2swarm_core.messages.health import HealthState
from d2swarm_core.messages.matches import TEAMMATE_MATCHES, TeammateMatch
from d2swarm_core.messages.odometry import Keyframe
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.alignment import is_moderate
from d2swarm_estimation.match_gate import MatchGate, levelled, measured_alignment
from d2swarm_estimation.pace import Pace
from d2swarm_estimation.teammates import TeammateTracker
from d2swarm_vins.admm.common_tracks import Landmarks, Pairs, pair_up
from d2swarm_vins.admm.coupling import Coupling
from d2swarm_vins.admm.swarm import Swarm
from d2swarm_vins.admm.warm_up import compile_kernels
from d2swarm_vins.window.odometer import Odometer
from d2swarm_vins.window_estimator import WindowEstimator

_ROUND_NS = 190_000_000
_LANDMARKS_NS = 380_000_000  # between broadcasts of the own landmarks
_PAIRING_NS = 140_000_000  # between teammates' broadcasts that are taken up, however many teammates there are


@dataclass(eq=False)
class _Session:
    """What lives as long as one odom frame."""

    id: int
    odometer: Odometer
    swarm: Swarm
    coupling: Coupling
    keyframe: Keyframe | None = None  # the newest
    pairs: dict[int, Pairs] = field(default_factory=dict)  # the newest with each teammate


class SwarmVins(WindowEstimator):
    publishes = (*WindowEstimator.publishes, CONSENSUS.outgoing, TRACKED_LANDMARKS.outgoing, *TeammateTracker.publishes)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        self._teammates = TeammateTracker(self)
        self._match_gate = MatchGate(self, self._teammates)
        self._pixel_rad = 1 / rig.cameras[0].lens.pixels_per_radian
        self.session: _Session | None = None
        self._round_ns = self._landmarks_ns = 0
        self._round_period_ns = _ROUND_NS
        self._pairing: dict[int, Pace] = defaultdict(Pace)
        self.subscribe(TEAMMATE_MATCHES, self._on_match)
        if settings.vins.consensus:
            self.subscribe(EFFORT, self._on_effort)
            self.subscribe(CONSENSUS.incoming, self._on_consensus)
            self.subscribe(TRACKED_LANDMARKS.incoming, self._on_landmarks)

    def warm_up(self) -> None:
        compile_kernels(self.rig)

    def _start(self, odometer: Odometer) -> None:
        id, window = int(odometer.frame[0]["id"]), odometer.window
        self.session = _Session(id, odometer, Swarm(self.drone_id, id, odometer, self.settings.vins), Coupling(window))

    def _estimate(self, odometer: Odometer, tracks: Tracks) -> None:
        assert self.session is not None
        self.session.coupling.follow(tracks, float(np.linalg.norm(odometer.frame["v"])))
        odometer.add_frame(tracks)

    def _output(self, odometer: Odometer, is_keyframe: bool) -> None:
        session = self.session
        assert session is not None
        odometry = self._publish_odometry(odometer.odometry(session.id))
        self._teammates.update(odometry, self.health.state)
        if is_keyframe:
            session.keyframe = odometer.keyframe(session.id)
            self._publish_keyframe(odometer, session.keyframe)
            self._share_landmarks(session, session.keyframe)
        if session.swarm.links and odometry.t_ns >= self._round_ns:
            self._round_ns = odometry.t_ns + self._round_period_ns
            self._seek_consensus(session)

    def _stop(self) -> None:
        self.session = None

    def _obstacles(self) -> list[str]:
        return super()._obstacles() or self._teammates.waiting_for()

    # Common features.

    def _on_match(self, match: TeammateMatch) -> None:
        self._take(match)

    def _take(self, match: TeammateMatch) -> bool:
        """Returns whether it was believed."""
        if (session := self.session) is None or (T_odom_keyframe := _pose_of(session, match.keyframe)) is None:
            return False
        outcome = self._match_gate.admit(match, T_odom_keyframe, _tilt_variance(session))
        if outcome == "overturns":
            session.swarm.forget(match.teammate)
        if outcome != "ignored" and self.settings.vins.consensus:
            session.swarm.add_match(match, T_odom_keyframe, measured_alignment(match, T_odom_keyframe), self.now_ns)
        return outcome != "ignored"

    def _share_landmarks(self, session: _Session, keyframe: Keyframe) -> None:
        """While a view is shared. A coupled swarm also looks for one, wherever it can predict it."""
        is_of_use = session.swarm.links or (self.settings.vins.coupled and self._teammates.localised)
        if is_of_use and keyframe.id >= self._landmarks_ns and self.health.state == HealthState.GOOD:
            self._landmarks_ns = keyframe.id + max(_LANDMARKS_NS, _PAIRING_NS * self._teammates.localised)
            landmarks = Landmarks.of(keyframe, session.odometer.window, self._pixel_rad)
            message = TrackedLandmarks(
                sender=self.drone_id,
                session=session.id,
                keyframe=keyframe.id,
                T_odom_imu=keyframe.T_odom_imu,
                pixel_rad=self._pixel_rad,
                drift_m2=session.coupling.drift_m2,
                has_stereo=session.coupling.has_stereo,
                **landmarks.pack(),
            )
            self.publish(TRACKED_LANDMARKS.outgoing, message)

    def _on_landmarks(self, message: TrackedLandmarks) -> None:
        session, alignment = self.session, self._teammates.alignment(message.sender)
        is_sound = is_moderate(message.T_odom_imu, message.T_imu_camera, message.drift_m2)
        if session is None or session.keyframe is None or alignment is None:
            return
        is_due = self._pairing[message.sender].allows(self.now_ns, _PAIRING_NS * self._teammates.localised)
        if not (is_due and is_sound and 1e-5 < message.pixel_rad < 0.1):
            return
        keyframe, last = session.keyframe, session.pairs.pop(message.sender, None)
        predicted = lie.inverse(keyframe.T_odom_imu) @ alignment.T @ message.T_odom_imu
        own = Landmarks.of(keyframe, session.odometer.window, self._pixel_rad)
        pairs = pair_up(own, Landmarks.unpack(message), predicted, last)
        if pairs is not None and self._take(pairs.as_match(keyframe.id, message)):
            session.pairs[message.sender] = pairs
            if self.settings.vins.coupled:
                self._couple(session, keyframe, pairs, message)

    def _couple(self, session: _Session, keyframe: Keyframe, pairs: Pairs, message: TrackedLandmarks) -> None:
        coupling, teammate, T_odom_keyframe = session.coupling, message.sender, _pose_of(session, keyframe.id)
        assert T_odom_keyframe is not None
        pairs = pairs if coupling.has_stereo else pairs.by_their_depths()
        measured = measured_alignment(pairs.as_match(keyframe.id, message), T_odom_keyframe)
        if max(self.health.state, self._teammates.health(teammate)) != HealthState.GOOD or not measured.is_sound():
            coupling.release(teammate)
            return
        was_trusted, measured = coupling.is_trusted(teammate), levelled(measured, _tilt_variance(session))
        if not coupling.update(teammate, message.session, message.drift_m2, measured, T_odom_keyframe[:3, 3]):
            if was_trusted:
                text = f"uav{teammate}'s odometry parts from this drone's, so it no longer corrects it."
                self.report("coupling", text, Level.WARNING)
        elif was_trusted and message.has_stereo and not coupling.has_stereo:
            coupling.take_depths(pairs, keyframe.id)

    # ADMM.

    def _seek_consensus(self, session: _Session) -> None:
        swarm = session.swarm
        try:
            for message in swarm.run_round(self.now_ns):
                self.publish(CONSENSUS.outgoing, message)
        except np.linalg.LinAlgError:
            self.report("consensus", "Consensus with the teammates broke down, and starts again.", Level.WARNING)
            session.swarm = Swarm(self.drone_id, session.id, session.odometer, self.settings.vins)
            return
        for teammate, alignment in swarm.alignments().items():
            self._teammates.align(teammate, swarm.links[teammate].session, levelled(alignment, _tilt_variance(session)))

    def _on_effort(self, effort: Effort) -> None:
        self._round_period_ns = round(_ROUND_NS / effort.share)

    def _on_consensus(self, message: Consensus) -> None:
        if self.session is not None:
            self.session.swarm.receive(message, self.now_ns)


def _pose_of(session: _Session, keyframe: int) -> Array | None:
    """None once the keyframe has left the window."""
    window = session.odometer.window
    rows = np.flatnonzero(window.frames["id"] == keyframe)
    return window.odom_poses(window.frames[rows[0]]) if len(rows) else None


def _tilt_variance(session: _Session) -> float:
    """The teammate's tilt is taken to be as uncertain as the own."""
    return float(np.trace(session.odometer.covariance()[:2, :2]))

"""The estimator `livo`: the LiDAR estimator, with the front-end's tracks in the same filter."""

from d2swarm_core.messages.matches import TEAMMATE_MATCHES, TeammateMatch
from d2swarm_core.messages.tracks import TRACKS
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.match_gate import MatchGate
from d2swarm_lio.estimator import SwarmLio

_TILT_VARIANCE = 0.01**2  # odom is levelled once, at its start


class SwarmLivo(SwarmLio):
    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings, uses_cameras=True)
        self._gate = MatchGate(self, self._tracker)
        self.subscribe(TRACKS, self._offer)
        self.subscribe(TEAMMATE_MATCHES, self._on_match)

    def _on_match(self, match: TeammateMatch) -> None:
        """A match places the teammate. It leaves the own odometry alone."""
        if self.session and (T_odom_keyframe := self.session.keyframes.recent_pose(match.keyframe)) is not None:
            self._gate.admit(match, T_odom_keyframe, _TILT_VARIANCE)

"""The estimator `livo`: the LiDAR estimator, with the front-end's tracks in the same filter."""

from d2swarm_core.messages.tracks import TRACKS
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_lio.estimator import SwarmLio


class SwarmLivo(SwarmLio):
    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings, uses_cameras=True)
        self.subscribe(TRACKS, self._offer)

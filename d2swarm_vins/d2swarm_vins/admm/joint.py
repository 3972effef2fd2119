"""The window in which consensus is sought: the own one, plus teammates' poses and observations.

It is a copy, so nothing that a teammate sends can reach this drone's odometry.
"""

from itertools import compress

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_estimation.tables import FIRST_LOCAL_ID, FRAME, joined
from d2swarm_vins.window.window import Window

_FIRST_SHARED_ID = FIRST_LOCAL_ID + (1 << 60)  # above the own window's local ids


class JointWindow(Window):
    def __init__(self, own: Window) -> None:
        super().__init__(own.frames[:1].copy(), own.calibration, False, own.origin)
        self._own, self._next_local_id = own, _FIRST_SHARED_ID
        self._take_own()

    def follow_own(self) -> bool:
        """Take over the own window if it has a new keyframe, and return whether it had."""
        is_behind = self.frames[-1]["id"] != self._own.frames[-1]["id"]
        if is_behind:
            self._take_own()
        return bool(is_behind)

    def correction(self) -> Array:
        """What takes this window's poses to the own window's, around the newest keyframe."""
        newest = self._own.frames["id"].searchsorted(self.frames[-1]["id"])
        return self._own.odom_poses(self._own.frames[newest]) @ lie.inverse(self.odom_poses(self.frames[-1]))

    def is_shared(self) -> Array:
        """Which observations came with a match."""
        return (self.observations["frame"] >= _FIRST_SHARED_ID) | (self.observations["landmark"] >= _FIRST_SHARED_ID)

    def add_copy(self, T_odom_imu: Array, T_imu_cameras: Array) -> int:
        """Take in a teammate's pose, and return its local id."""
        copy = np.zeros(1, FRAME)
        copy["id"], copy["R"], copy["p"] = self.local_ids(1), T_odom_imu[:3, :3], T_odom_imu[:3, 3] - self.origin
        self.copies = joined(self.copies, copy)
        self.copy_cameras.append(T_imu_cameras)
        return int(copy[0]["id"])

    def drop_copies(self, ids: Array) -> None:
        kept = ~np.isin(self.copies["id"], ids)
        self.copies, self.copy_cameras = self.copies[kept], list(compress(self.copy_cameras, kept))
        self.keep_observations(~np.isin(self.observations["frame"], ids))

    def _take_own(self) -> None:
        own, shared = self._own, self.observations.compress(self.is_shared())
        matched = self.landmarks.compress(self.landmarks["id"] >= _FIRST_SHARED_ID)
        matched["anchor"] += self.origin - own.origin
        self.copies["p"] += self.origin - own.origin
        self.frames, self.calibration, self.prior, self.origin = (
            own.frames.copy(),
            own.calibration,
            own.prior,
            own.origin,
        )
        self.landmarks = joined(own.landmarks, matched)
        is_current = (self.find(shared["landmark"]) >= 0) & (shared["frame"] >= own.frames[0]["id"])
        self.observations = joined(own.observations, shared.compress(is_current))
        self.keep_observations(np.ones(len(self.observations), bool))

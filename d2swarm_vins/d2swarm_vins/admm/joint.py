"""The window in which consensus is sought: the own frames, teammates' poses, and the landmarks that both see.

It is a copy, so that consensus cannot harm this drone's odometry. All else that the own window knows is in its prior,
which is the own window's last linear system.
"""

from itertools import compress

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.matches import TeammateMatch
from d2swarm_estimation.tables import FIRST_LOCAL_ID, FRAME, OBSERVATION, joined
from d2swarm_vins.window.odometer import Odometer
from d2swarm_vins.window.prior import Prior
from d2swarm_vins.window.window import Window

_FIRST_SHARED_ID = FIRST_LOCAL_ID + (1 << 60)  # above the own window's local ids
_MAX_LANDMARKS = 60  # of one match


class JointWindow(Window):
    def __init__(self, odometer: Odometer) -> None:
        self._odometer, own = odometer, odometer.window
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

    def add_match(self, match: TeammateMatch, copy: int) -> None:
        """Add the teammate's observations: to own tracks' landmarks, or to new ones that the own keyframe sees too."""
        count = len(match.track_ids)
        rows = np.linspace(0, count - 1, min(count, _MAX_LANDMARKS)).astype(int)
        self._take_tracks(match.track_ids[rows][self.find(match.track_ids[rows]) < 0])
        own, theirs = np.zeros(len(rows), OBSERVATION), np.zeros(len(rows), OBSERVATION)
        is_new = self.find(match.track_ids[rows]) < 0
        own["landmark"] = theirs["landmark"] = np.where(is_new, self.local_ids(len(rows)), match.track_ids[rows])
        own["weight"] = theirs["weight"] = 1 / match.teammate_sigma_rad
        own["frame"], own["camera"], own["bearing"] = match.keyframe, match.cameras[rows], match.bearings[rows]
        own["inverse_range"] = match.inverse_depths[rows]
        own["inverse_range_weight"] = 1 / np.maximum(match.inverse_depth_sigmas[rows], 1e-4)
        theirs["frame"], theirs["bearing"] = copy, match.teammate_bearings[rows]
        theirs["camera"] = match.teammate_cameras[rows]
        counted = self.observations["landmark"][self.observations["frame"] == copy]
        self.add_observations(joined(own.compress(is_new), theirs.compress(~np.isin(theirs["landmark"], counted))))

    def observed_by(self, copy: int) -> int:
        return int(np.count_nonzero(self.observations["frame"] == copy))

    def drop_copies(self, ids: Array) -> None:
        kept = ~np.isin(self.copies["id"], ids)
        self.copies, self.copy_cameras = self.copies[kept], list(compress(self.copy_cameras, kept))
        self.keep_observations(~np.isin(self.observations["frame"], ids))

    def _take_own(self) -> None:
        own, factor = self._own, self._odometer.solution.factor
        shared = self.observations.compress(self.is_shared())
        self.landmarks = self.landmarks.compress(self.landmarks["id"] >= _FIRST_SHARED_ID)
        self.landmarks["anchor"] += self.origin - own.origin
        self.copies["p"] += self.origin - own.origin
        self.frames, self.calibration, self.origin = own.frames.copy(), own.calibration, own.origin
        self.prior = Prior(own.calibration, own.frames.copy(), factor @ factor.T, np.zeros(len(factor)))
        self.observations = shared[:0]
        self._take_tracks(shared["landmark"])
        is_current = (self.find(shared["landmark"]) >= 0) & (shared["frame"] >= own.frames[0]["id"])
        self.observations = joined(self.observations, shared.compress(is_current))
        self.keep_observations(np.ones(len(self.observations), bool))

    def _take_tracks(self, ids: Array) -> None:
        """With their own observations. The prior has those too, which only makes the own frames a little stiffer."""
        own, rows = self._own, self._own.find(np.unique(ids))
        is_wanted = np.zeros(len(own.landmarks), bool)
        is_wanted[rows[rows >= 0]] = True
        observed = is_wanted[own.find(own.observations["landmark"])]
        landmarks = own.landmarks.compress(is_wanted)
        self.landmarks = joined(landmarks, self.landmarks)
        self.observations = joined(self.observations, own.observations.compress(observed))
        self._sort_landmarks()

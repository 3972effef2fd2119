"""The sliding window: its tables, and how rows enter and leave them."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_estimation import reprojection
from d2swarm_estimation.tables import FIRST_LOCAL_ID, FRAME, LANDMARK, OBSERVATION, find_rows, first_rows, joined
from d2swarm_vins.window.calibration import Calibration
from d2swarm_vins.window.prior import Prior

_TYPICAL_INVERSE_DEPTH = 0.3
_OUTLIER_SIGMAS = 4.0


class Window:
    """Own frames, landmarks and observations. Only a JointWindow has copies of teammates' poses too.

    Positions are relative to `origin`, which follows the drone so that lever arms, and rounding errors, stay small.
    """

    def __init__(self, first_frame: Array, calibration: Calibration, calibrate: bool, origin: Array) -> None:
        self.frames, self.calibration = first_frame, calibration
        self.prior = Prior.first(calibration, calibrate, first_frame)
        self.copies = np.zeros(0, FRAME)
        self.landmarks, self.observations = np.zeros(0, LANDMARK), np.zeros(0, OBSERVATION)
        self.origin = origin
        self.copy_cameras: list[Array] = []
        self._next_local_id = FIRST_LOCAL_ID

    def views(self) -> Array:
        """Of the own frames, then of the copies."""
        if not len(self.copies):
            return self.calibration.views(self.frames)
        own = self.calibration.T_imu_cameras
        cameras = np.zeros((len(self.frames) + len(self.copies), max(map(len, [own, *self.copy_cameras])), 4, 4))
        cameras[: len(self.frames), : len(own)] = own
        for row, theirs in enumerate(self.copy_cameras, len(self.frames)):
            cameras[row, : len(theirs)] = theirs
        return self.calibration.views(joined(self.frames, self.copies), cameras)

    def indices(self, observations: Array) -> Array:
        """Each observation's row in the views and in the landmarks."""
        indices = np.empty((len(observations), 2), np.int64)
        indices[:, 0] = find_rows(np.concatenate([self.frames["id"], self.copies["id"]]), observations["frame"])
        indices[:, 1] = self.find(observations["landmark"])
        assert indices[:, 0].min(initial=0) >= 0, "an observation has outlived its frame"  # kernels check no bounds
        return indices

    def find(self, landmark_ids: Array) -> Array:
        """The rows of landmarks, -1 for those that are not here."""
        return find_rows(self.landmarks["id"], landmark_ids)

    def odom_poses(self, frames: Array) -> Array:
        return lie.pose(frames["R"], frames["p"] + self.origin)

    def local_ids(self, count: int) -> Array:
        self._next_local_id += count
        return np.arange(self._next_local_id - count, self._next_local_id)

    def add_observations(self, observations: Array) -> None:
        """The first observation of an unknown landmark starts it, at its inverse range or else by triangulation."""
        unknown = np.flatnonzero(self.find(observations["landmark"]) < 0)
        if len(unknown):
            self._start_landmarks(observations, unknown)
        self.observations = joined(self.observations, observations)

    def keep_observations(self, kept: Array, landmark_rows: Array | None = None) -> None:
        """Drop the other observations, and the landmarks that no own frame sees any more.

        A caller that has each observation's row in the landmarks passes those.
        """
        rows = self.find(self.observations["landmark"]) if landmark_rows is None else landmark_rows
        is_seen = np.zeros(len(self.landmarks), bool)
        is_seen[rows[kept & (self.observations["frame"] < FIRST_LOCAL_ID)]] = True
        kept = kept & is_seen[rows]
        self.landmarks, self.observations = self.landmarks.compress(is_seen), self.observations.compress(kept)

    def find_outliers(self, indices: Array | None = None) -> Array:
        """Which observations are far from their landmarks. They are counted against those."""
        indices = self.indices(self.observations) if indices is None else indices
        is_outlier = (
            reprojection.observation_errors(self.views(), self.landmarks, self.observations, indices) > _OUTLIER_SIGMAS
        )
        self.landmarks["outliers"] += np.bincount(indices[is_outlier, 1], minlength=len(self.landmarks))
        return is_outlier

    def detach(self, track_ids: Array) -> None:
        """Part landmarks from tracks that have slipped off them. Their past observations still count."""
        rows = self.find(track_ids)
        if len(rows := rows[rows >= 0]):  # a landmark may have been marginalised since its track slipped
            observed = self.find(self.observations["landmark"])
            self.landmarks["id"][rows] = self.local_ids(len(rows))
            self.observations["landmark"] = self.landmarks["id"][observed]
            self._sort_landmarks()

    def recentre(self) -> None:
        shift = -self.frames[-1]["p"].copy()
        self.frames["p"] += shift
        self.landmarks["anchor"] += shift
        self.prior, self.origin = self.prior.shifted(shift), self.origin - shift

    def _start_landmarks(self, observations: Array, unknown: Array) -> None:
        new = observations.take(unknown)
        ids = new["landmark"][first := first_rows(new["landmark"])]
        owner = ids.searchsorted(new["landmark"])
        views = self.views()[self.indices(new)[:, 0], new["camera"]]
        rays, centres = (views["R_camera"] @ new["bearing"][..., None])[..., 0], views["centre"]
        landmarks = np.zeros(len(ids), LANDMARK)
        landmarks["id"], landmarks["anchor"], landmarks["direction"] = ids, centres[first], rays[first]

        baselines = centres[first][owner] - centres
        across = baselines - rays * (rays * baselines).sum(axis=1, keepdims=True)
        leverage = np.bincount(owner, np.square(across).sum(axis=1))
        triangulated = -np.bincount(owner, (across * rays[first][owner]).sum(axis=1)) / np.maximum(leverage, 1e-12)
        inverse_depths = np.where(leverage > 1e-6, np.maximum(triangulated, 0.0), self.typical_inverse_depth())
        is_measured = new["inverse_range_weight"][first] > 0
        landmarks["inverse_depth"] = np.where(is_measured, new["inverse_range"][first], inverse_depths)
        hold_depths(observations, unknown[first[~is_measured]], inverse_depths[~is_measured])
        landmarks["inverse_depth_sigma"] = 1 / observations["inverse_range_weight"][unknown[first]]
        self.landmarks = joined(self.landmarks, landmarks)
        self._sort_landmarks()

    def typical_inverse_depth(self) -> float:
        known = self.landmarks["inverse_depth"][has_depth(self.landmarks)]
        return float(np.median(known)) if len(known) > 10 else _TYPICAL_INVERSE_DEPTH

    def _sort_landmarks(self) -> None:
        self.landmarks = self.landmarks.take(np.argsort(self.landmarks["id"], kind="stable"))


def hold_depths(observations: Array, rows: Array, inverse_ranges: Array) -> None:
    """Tie landmarks to a guess of their depth, so loosely that it only matters where there is no parallax."""
    observations["inverse_range"][rows] = inverse_ranges
    observations["inverse_range_weight"][rows] = 1 / (0.5 + 4 * inverse_ranges)


def has_depth(landmarks: Array) -> Array:
    return landmarks["inverse_depth_sigma"] < 0.15 * landmarks["inverse_depth"]


def positions(landmarks: Array) -> Array:
    return landmarks["anchor"] + landmarks["direction"] / landmarks["inverse_depth"][:, None]

"""The keyframe clouds that are kept, for loops and for the saved map. A place that is flown again adds none."""

from dataclasses import dataclass

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.graph import Trajectory
from d2swarm_core.messages.odometry import Keyframe

_MOST_PLACES = 3000
_SAME_PLACE_M, _SAME_VIEW_COSINE = 0.8, np.cos(np.radians(35))
_STORED_PER_M = 100  # clouds are kept in centimetres, as 16-bit integers


@dataclass(frozen=True, eq=False)
class Place:
    id: int  # of its keyframe
    session: int
    travelled_m: float
    T_odom_imu: Array
    cloud: Array

    @property
    def points(self) -> Array:
        return self.cloud / _STORED_PER_M


class Places:
    """Oldest first. Their poses in the map are the pose graph's, or else follow from the newest that it has placed."""

    def __init__(self) -> None:
        self.kept: list[Place] = []
        self.T_map_imu = np.empty((0, 4, 4))
        self._T_map_odom: dict[int, Array] = {}  # by session
        self._trajectory: Trajectory | None = None

    def locate(self, keyframe: Keyframe) -> Array:
        return self._T_map_odom.get(keyframe.session, np.eye(4)) @ keyframe.T_odom_imu

    def distances_m(self, T_map_imu: Array) -> Array:
        return np.linalg.norm(self.T_map_imu[:, :3, 3] - T_map_imu[:3, 3], axis=1)

    def view_cosines(self, T_map_imu: Array) -> Array:
        return ((self.T_map_imu[:, :3, :3] * T_map_imu[:3, :3]).sum(axis=(1, 2)) - 1) / 2

    def add(self, keyframe: Keyframe, travelled_m: float) -> None:
        T = self.locate(keyframe)
        same = np.flatnonzero((self.distances_m(T) < _SAME_PLACE_M) & (self.view_cosines(T) > _SAME_VIEW_COSINE))
        if any(self.kept[k].session == keyframe.session for k in same):
            return
        if len(self.kept) == _MOST_PLACES:
            self.kept, self.T_map_imu = self.kept[::2], self.T_map_imu[::2]
        cloud = np.round(keyframe.points * _STORED_PER_M).astype(np.int16)
        self.kept.append(Place(keyframe.id, keyframe.session, travelled_m, keyframe.T_odom_imu, cloud))
        self.T_map_imu = np.concatenate([self.T_map_imu, T[None]])

    def follow(self, trajectory: Trajectory) -> None:
        """Take the pose graph's result. It is applied by `settle`, since most are replaced before they are needed."""
        self._trajectory = trajectory

    def settle(self) -> None:
        trajectory, self._trajectory = self._trajectory, None
        if trajectory is None or not self.kept:
            return
        ids = np.array([place.id for place in self.kept])
        _, ours, theirs = np.intersect1d(ids, trajectory.keyframe_ids, return_indices=True)
        if len(ours) == 0:
            return
        self.T_map_imu[ours] = trajectory.T_map_imu[theirs]
        last = self.kept[ours[-1]]
        T_map_odom = self._T_map_odom[last.session] = self.T_map_imu[ours[-1]] @ lie.inverse(last.T_odom_imu)
        for k in range(ours[-1] + 1, len(self.kept)):
            if self.kept[k].session == last.session:
                self.T_map_imu[k] = T_map_odom @ self.kept[k].T_odom_imu

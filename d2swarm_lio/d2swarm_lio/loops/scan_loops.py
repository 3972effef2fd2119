"""Closes loops by matching keyframes' scans, and saves the point-cloud map."""

import math

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.component import Component
from d2swarm_core.messages.artifacts import ARTIFACTS, Artifact
from d2swarm_core.messages.graph import LOOP_EDGES, TRAJECTORIES, LoopEdge, Trajectory
from d2swarm_core.messages.odometry import KEYFRAMES, Keyframe
from d2swarm_core.messages.status import Level
from d2swarm_core.ply import point_cloud
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_lio.loops.matching import match_scan
from d2swarm_lio.loops.places import Places
from d2swarm_lio.mapping.voxels import thinned

_LEAST_LOOP_M = 15.0  # of travel between the two visits
_SEARCH_M = 4.0
_TURN_AWAY_M = 2.0  # a place that faces the other way counts as twice this much further
_PERIOD_NS = 3 * NS_PER_S  # between attempts
_NEIGHBOURS = 2  # on each side of a place, whose clouds are added to its own
_MAP_VOXEL_M = 0.1
_MAP_BATCH = 100  # places


class ScanLoops(Component):
    publishes = (LOOP_EDGES, ARTIFACTS)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        self._places = Places()
        self._last: Keyframe | None = None
        self._travelled_m = 0.0
        self._tried_ns = 0
        self._must_refuse_map = bool(settings.pgo.load_map)
        self.subscribe(KEYFRAMES, self._on_keyframe)
        self.subscribe(TRAJECTORIES, self._on_trajectory)

    def warm_up(self) -> None:
        match_scan(np.eye(3), thinned(np.eye(3), 1.0), np.eye(4))

    def on_tick(self) -> None:
        if self._must_refuse_map:
            self._must_refuse_map = False
            text = "A LiDAR drone cannot find itself in a saved map: pgo.load_map serves camera drones only."
            self.report("map", text, Level.WARNING)

    def on_finish(self) -> None:
        self._places.settle()
        placed = list(zip(self._places.T_map_imu, self._places.kept, strict=True))
        points = np.empty((0, 3), np.float32)
        for start in range(0, len(placed), _MAP_BATCH):  # thinned as it grows, to spare memory
            batch = np.concatenate([lie.transform(T, place.points) for T, place in placed[start : start + _MAP_BATCH]])
            points = np.concatenate([points, thinned(batch, _MAP_VOXEL_M).astype(np.float32)])
        if len(points):
            self.publish(ARTIFACTS, Artifact("map.ply", point_cloud(points, "point-cloud map")))

    def _on_trajectory(self, trajectory: Trajectory) -> None:
        if trajectory.drone == self.drone_id:
            self._places.follow(trajectory)

    def _on_keyframe(self, keyframe: Keyframe) -> None:
        if self._last and self._last.session == keyframe.session:
            self._travelled_m += math.dist(self._last.T_odom_imu[:3, 3], keyframe.T_odom_imu[:3, 3])
        self._last = keyframe
        if abs(keyframe.id - self._tried_ns) >= _PERIOD_NS:
            self._places.settle()
            self._close_loop(keyframe)
        self._places.add(keyframe, self._travelled_m)

    def _close_loop(self, keyframe: Keyframe) -> None:
        T_map_imu = self._places.locate(keyframe)
        index = self._revisited(keyframe.session, T_map_imu)
        if index is None:
            return
        self._tried_ns = keyframe.id
        guess = lie.inverse(self._places.T_map_imu[index]) @ T_map_imu
        if match := match_scan(keyframe.points.astype(np.float64), self._surroundings(index), guess):
            earlier_id = self._places.kept[index].id
            self.publish(LOOP_EDGES, LoopEdge(self.drone_id, earlier_id, self.drone_id, keyframe.id, *match))
            moved_m, ago_s = math.dist(guess[:3, 3], match[0][:3, 3]), (keyframe.id - earlier_id) / NS_PER_S
            self.report("loop", f"The scan matches the place of {ago_s:.0f} s ago, {moved_m:.2f} m from the estimate.")

    def _revisited(self, session: int, T_map_imu: Array) -> int | None:
        """The nearest place that was left long ago."""
        distances_m, kept = self._places.distances_m(T_map_imu), self._places.kept
        costs = distances_m + _TURN_AWAY_M * (1 - self._places.view_cosines(T_map_imu))
        near = np.flatnonzero(distances_m < _SEARCH_M).tolist()
        old = (
            k for k in near if kept[k].session == session and kept[k].travelled_m < self._travelled_m - _LEAST_LOOP_M
        )
        return min(old, key=lambda k: costs[k], default=None)

    def _surroundings(self, index: int) -> Array:
        """The clouds of a place and of those just before and after it, in its frame."""
        kept = self._places.kept
        place, T_place_odom = kept[index], lie.inverse(kept[index].T_odom_imu)
        return np.concatenate(
            [
                lie.transform(T_place_odom @ other.T_odom_imu, other.points)
                for other in kept[max(index - _NEIGHBOURS, 0) : index + _NEIGHBOURS + 1]
                if other.session == place.session and abs(other.travelled_m - place.travelled_m) < _LEAST_LOOP_M / 2
            ]
        )

"""This drone's submaps. Each hangs on a keyframe, and moves with it when the pose graph does."""

from dataclasses import dataclass

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.graph import Trajectory
from d2swarm_core.messages.odometry import Keyframe
from d2swarm_estimation.voxels import voxel_keys
from d2swarm_map.dense import meshing, surfels
from d2swarm_map.dense.surfels import POSITION, WEIGHT
from d2swarm_map.dense.tsdf import FULL_WEIGHT, Volume

_SPAN_M, _SPAN_NS = 4.0, 10 * NS_PER_S  # within these, odometry drifts by far less than a voxel
_MIN_WEIGHT = 0.75
_BETTER = 4.0  # a surface that is mapped already is kept again only with this many times the weight
_MIN_NEW_SURFELS = 50


@dataclass(eq=False)
class Submap:
    """A finished one keeps only the zero crossing of its distance field, and of that only what was new."""

    anchor: int
    T_map_anchor: Array
    surfels: Array  # in the anchor's frame
    radius_m: float

    def in_map(self) -> Array:
        return surfels.moved(self.surfels, self.T_map_anchor)


class Submaps:
    def __init__(self, voxel_m: float) -> None:
        self.voxel_m = voxel_m
        self.finished: list[Submap] = []
        self._anchor: Keyframe | None = None  # of the open submap
        self._volume, self._T_map_anchor = Volume(voxel_m), np.eye(4)
        self._surface: Array | None = None  # of the volume, until that changes

    def advance(self, keyframe: Keyframe, T_map_odom: Array) -> None:
        """Open a new submap at this keyframe, if the open one is far enough behind."""
        if (anchor := self._anchor) is not None:
            distance_m = np.linalg.norm(keyframe.T_odom_imu[:3, 3] - anchor.T_odom_imu[:3, 3])
            if keyframe.session == anchor.session and distance_m < _SPAN_M and keyframe.id - anchor.id < _SPAN_NS:
                return
            self._finish(anchor)
        self._volume.clear()
        self._anchor, self._surface = keyframe, None
        self._T_map_anchor = T_map_odom @ keyframe.T_odom_imu

    def add(self, measured: Array, T_odom_frame: Array) -> None:
        if self._anchor is not None:
            self._volume.add_rays(measured, lie.inverse(self._anchor.T_odom_imu) @ T_odom_frame)
            self._surface = None

    def follow(self, trajectory: Trajectory) -> None:
        poses = dict(zip(trajectory.keyframe_ids.tolist(), trajectory.T_map_imu, strict=True))
        for submap in self.finished:
            submap.T_map_anchor = poses.get(submap.anchor, submap.T_map_anchor)
        if self._anchor is not None:
            self._T_map_anchor = poses.get(self._anchor.id, self._T_map_anchor)

    def in_map(self) -> Array:
        open_part = surfels.moved(self._open_surface(), self._T_map_anchor)
        return surfels.stacked([*(submap.in_map() for submap in self.finished), open_part])

    def _open_surface(self) -> Array:
        if self._surface is None:
            self._surface = meshing.surface(self._volume, _MIN_WEIGHT)
            self._surface[:, WEIGHT] = np.minimum(self._surface[:, WEIGHT], FULL_WEIGHT)
        return self._surface

    def _finish(self, anchor: Keyframe) -> None:
        surface, T_anchor_map = self._open_surface(), lie.inverse(self._T_map_anchor)
        radius_m = float(np.linalg.norm(surface[:, POSITION], axis=1).max(initial=0.0))
        relative = [(old, T_anchor_map @ old.T_map_anchor) for old in self.finished]
        near = [
            surfels.moved(old.surfels, T) for old, T in relative if np.linalg.norm(T[:3, 3]) < radius_m + old.radius_m
        ]
        new = surface[surface[:, WEIGHT] > _BETTER * self._known_weights(surface, surfels.stacked(near))]
        if len(new) >= _MIN_NEW_SURFELS:
            self.finished.append(Submap(anchor.id, self._T_map_anchor, new, radius_m))

    def _known_weights(self, surface: Array, known: Array) -> Array:
        """For each surfel, the greatest weight of a known one in its cell."""
        if not len(known):
            return np.zeros(len(surface))
        known = known[np.argsort(-known[:, WEIGHT])]
        cells, best = np.unique(voxel_keys(known, 2 * self.voxel_m), return_index=True)
        wanted = voxel_keys(surface, 2 * self.voxel_m)
        rows = np.minimum(cells.searchsorted(wanted), len(cells) - 1)
        return np.where(cells[rows] == wanted, known[best[rows], WEIGHT], 0.0)

"""One drone's map: both drones' keyframe poses, and the points of its own tracks."""

from collections.abc import Sequence

import cv2
import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array, normalised
from d2swarm_estimation.robust import cauchy_weight
from d2swarm_vins.variable_baseline.factors import CAUCHY_CHI2, OUTLIER_SIGMAS
from d2swarm_vins.variable_baseline.window import Key, Observations, View, Window

MIN_OBSERVATIONS = 15  # to locate a camera
_MIN_SPREAD = np.radians(0.25)  # of a point's rays about their mean
_POINT = np.dtype([("id", np.int64), ("position", float, 3), ("covariance", float, (3, 3))])


class LocalMap:
    def __init__(self, map_id: int, window: Window, poses: dict[Key, Array]) -> None:
        self.id, self.window = map_id, window
        self.poses = poses  # T_map_camera
        self.points = np.zeros(0, _POINT)  # by rising id, which is the track's
        self.depth_m = 1.0  # the median distance of the scene from the newest own keyframe
        self.depths_m: dict[Key, float] = {}  # the same when each keyframe came in
        self.range_error_m: float | None = None  # the median at the last adjustment, if ranges took part

    def stack(self, keys: Sequence[Key]) -> Array:
        return np.array([self.poses[key] for key in keys]).reshape(-1, 4, 4)

    def find(self, track_ids: Array) -> tuple[Array, Array]:
        """Which tracks have a point, and the rows of those points."""
        known = np.isin(track_ids, self.points["id"])
        return known, np.searchsorted(self.points["id"], track_ids[known])

    def update(self) -> None:
        """Follow the window: forget what has left it, and take in its new keyframes and tracks."""
        self.poses = {key: T for key, T in self.poses.items() if self.window.holds(key)}
        for key, view in self.window.views.items():
            if key not in self.poses and (T := self._locate(view)) is not None:
                self.poses[key] = T
        if keys := sorted(self.poses):
            observations = self.window.observations(keys)
            new = triangulate(self.stack(keys), observations.where(~self.find(observations.track_ids)[0]))
            points = np.concatenate([self.points, new])
            self.points = points[np.argsort(points["id"])]
            self._measure_depth()
        self.depths_m = {key: self.depths_m.get(key, self.depth_m) for key in keys}

    def gap(self) -> Array | None:
        """From this drone's camera to the partner's, at the last instant at which both are known."""
        sides = self.window.split(self.poses)
        if not all(sides):
            return None
        times = [self.window.seconds(keys) for keys in sides]
        instant = min(times[0][-1], times[1][-1])
        own, partner = (
            np.array([np.interp(instant, t, axis) for axis in self.stack(keys)[:, :3, 3].T])
            for t, keys in zip(times, sides, strict=True)
        )
        return partner - own

    def rescale(self, factor: float) -> None:
        self.poses = {key: lie.pose(T[:3, :3], factor * T[:3, 3]) for key, T in self.poses.items()}
        self.points["position"] *= factor
        self.points["covariance"] *= factor**2
        self.depth_m *= factor
        self.depths_m = {key: factor * depth_m for key, depth_m in self.depths_m.items()}

    def _measure_depth(self) -> None:
        for key in self.window.split(self.poses.keys() & self.window.views.keys())[0][-1:]:
            seen = self.points["position"][self.find(self.window.views[key].track_ids)[1]]
            if len(seen) >= MIN_OBSERVATIONS:
                self.depth_m = float(np.median(np.linalg.norm(seen - self.poses[key][:3, 3], axis=1)))

    def _locate(self, view: View) -> Array | None:
        known, rows = self.find(view.track_ids)
        ahead, pixels = on_image_plane(view.bearings[known])
        points, K = self.points["position"][rows[ahead]], np.eye(3)
        if len(points) < MIN_OBSERVATIONS:
            return None
        limit = 2 * OUTLIER_SIGMAS / view.weight
        found, _, _, inliers = cv2.solvePnPRansac(
            points, pixels, K, None, None, None, False, 100, limit, flags=cv2.SOLVEPNP_AP3P
        )
        if not found or len(inliers) < max(MIN_OBSERVATIONS, len(points) / 2):
            return None
        try:  # RANSAC's own last fit is poor on flat ground
            found, turn, shift = cv2.solvePnP(points[inliers], pixels[inliers], K, None, flags=cv2.SOLVEPNP_SQPNP)
        except cv2.error:  # the points lie in one spot
            return None
        return lie.inverse(lie.pose(lie.so3_exp(turn.ravel()), shift.ravel())) if found else None


def on_image_plane(bearings: Array) -> tuple[Array, Array]:
    """Which bearings point ahead, and where those meet the plane z = 1."""
    ahead = bearings[:, 2] > 0.3
    return ahead, bearings[ahead, :2] / bearings[ahead, 2:]


def triangulate(T_map_cameras: Array, observations: Observations) -> Array:
    """Points of the tracks whose rays meet, and at an angle wide enough, whichever drone they come from."""
    if not len(observations.track_ids):
        return np.zeros(0, _POINT)
    ids, rows = np.unique(observations.track_ids, return_inverse=True)
    order = np.argsort(rows, kind="stable")
    starts = rows[order].searchsorted(np.arange(len(ids)))
    poses = T_map_cameras[observations.frames]
    centres, rays = poses[:, :3, 3], np.einsum("nij,nj->ni", poses[:, :3, :3], observations.bearings)
    across = np.eye(3) - rays[:, :, None] * rays[:, None]

    def summed(values: Array) -> Array:
        return np.add.reduceat(values[order], starts)

    weights, origin = np.ones(len(rows)), T_map_cameras[0, :3, 3]
    for _ in range(3):
        weighted = weights[:, None, None] * across
        A = summed(weighted + 1e-10 * weights[:, None, None] * np.eye(3))  # parallel rays must not make it singular
        positions = origin + np.linalg.solve(A, summed(weighted @ (centres - origin)[:, :, None]))[:, :, 0]
        offsets = positions[rows] - centres + 1e-12
        errors = np.linalg.norm(normalised(offsets) - rays, axis=1) * observations.weights
        weights = cauchy_weight(errors**2, CAUCHY_CHI2)
    fits = (errors < OUTLIER_SIGMAS).astype(float)
    spread = np.linalg.eigvalsh(summed(fits[:, None, None] * across))[:, 0] / np.maximum(summed(fits), 1)
    good = (spread > _MIN_SPREAD**2) & (summed(fits) > 0.5 * np.bincount(rows))
    information = summed((fits * observations.weights**2 / np.square(offsets).sum(axis=1))[:, None, None] * across)
    points = np.zeros(np.count_nonzero(good), _POINT)
    points["id"], points["position"] = ids[good], positions[good]
    points["covariance"] = np.linalg.inv(information[good])
    return points

"""Finds one camera's features in another camera of the rig, whatever the lenses and the angle between them."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array, normalised
from d2swarm_core.rig import Camera
from d2swarm_frontend.tracking import patches, templates
from d2swarm_frontend.tracking.flow import FlowTracker, carry, is_sound
from d2swarm_frontend.tracking.patches import Pyramid
from d2swarm_frontend.tracking.visibility import VisibleArea

_NEAREST_M = 0.3
_SEARCH_LEVEL = 2
_RETRY_EVERY = 4  # keyframes
_KNOTS = np.linspace(0, 1, 5)  # an epipolar curve is followed in straight pieces
_MAX_EPIPOLAR_PX = 4.0  # a fair calibration is off by half of this; the estimator refines it, and gates finer
_MIN_CORRELATION = 0.85  # stricter than over time: a wrong place on the curve passes every other check


def overlap(source: Camera, target: Camera, target_area: VisibleArea) -> float:
    """The share of the source's view that the target sees too."""
    grid = np.stack(np.meshgrid(np.linspace(0, source.width, 24), np.linspace(0, source.height, 24)), -1)
    bearings = source.lens.unproject(grid.reshape(-1, 2))
    R_target_source = target.T_imu_camera[:3, :3].T @ source.T_imu_camera[:3, :3]
    seen = target_area.contains(target.lens.project(bearings @ R_target_source.T))
    return float(np.mean(seen[bearings[:, 2] > 0]))


class StereoMatcher:
    def __init__(self, source: FlowTracker, target: Camera, target_area: VisibleArea) -> None:
        self._source, self._lens, self._area = source, target.lens, target_area
        T_target_source = lie.inverse(target.T_imu_camera) @ source.camera.T_imu_camera
        self._R, self._baseline = T_target_source[:3, :3], T_target_source[:3, 3]
        self._tolerance = _MAX_EPIPOLAR_PX / target.lens.pixels_per_radian
        self._failed = np.full(len(source.templates), -1)  # by template: its feature's id, if that was sought in vain
        self._calls = 0

    def match(self, pyramid: Pyramid) -> tuple[Array, Array]:
        """The ids of the source's features that are found, and their bearings in the target."""
        source, level = self._source, _SEARCH_LEVEL
        ids, self._calls = source.features["id"], self._calls + 1
        # A search of the whole curve is dear, and seldom succeeds where it has failed before.
        is_due = (self._failed[source.features["template"]] != ids) | ((ids + self._calls) % _RETRY_EVERY == 0)
        rows = np.flatnonzero(is_due)
        features = source.features.take(rows)
        pixels, rays = features["warp"][:, :, 2].copy(), features["bearing"] @ self._R.T
        warps, back = carry(features, source.camera.lens, self._R, self._lens)

        curves = self._curves(rays, features["inverse_depth"])
        curves[np.isnan(warps[:, 0, 2])] = np.nan
        guesses = patches.search_curves(source.pyramid[level], pyramid[level], level, pixels, back, curves)
        warps[:, :, 2] = patches.follow(source.pyramid, pyramid, pixels, back, guesses, 1)
        correlations = templates.align(pyramid[0], source.templates, features["template"].copy(), warps)

        bearings = self._lens.unproject(warps[:, :, 2])
        inverse_depths, misses = self._triangulate(rays, bearings)
        found = is_sound(correlations, warps, self._area) & (correlations > _MIN_CORRELATION)
        found &= misses < self._tolerance
        is_in_vain = ~found & np.isnan(features["inverse_depth"])
        self._failed[features["template"]] = np.where(is_in_vain, features["id"], -1)
        source.features["inverse_depth"][rows[found]] = inverse_depths[found]
        source.features["inverse_depth"][rows[~found & self._area.contains(guesses)]] = np.nan
        return features["id"][found], bearings[found]

    def _curves(self, rays: Array, known: Array) -> Array:
        """Each ray's image in the target: all of it, or the part near the depth that is known."""
        low = np.where(np.isnan(known), 0.0, 0.7 * known)
        high = np.where(np.isnan(known), 1 / _NEAREST_M, 1.5 * known + 0.05)
        inverse_depths = low[:, None] + (high - low)[:, None] * _KNOTS
        points = rays[:, None] + inverse_depths[..., None] * self._baseline
        return self._lens.project(points.reshape(-1, 3)).reshape(-1, len(_KNOTS), 2)

    def _triangulate(self, rays: Array, bearings: Array) -> tuple[Array, Array]:
        """Inverse depths along the rays, and the angles by which the bearings miss those points."""
        across = self._baseline - bearings * (bearings @ self._baseline)[:, None]
        inverse_depths = np.maximum(-(across * rays).sum(axis=1) / (np.square(across).sum(axis=1) + 1e-12), 0.0)
        predicted = normalised(rays + inverse_depths[:, None] * self._baseline)
        return inverse_depths, np.linalg.norm(predicted - bearings, axis=1)

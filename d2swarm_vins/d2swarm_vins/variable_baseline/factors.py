"""Residuals and their Jacobians. A pose moves by a turn about its own position, then a shift, on the map's axes."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_estimation import points
from d2swarm_vins.variable_baseline.spline import z_spline_weights
from d2swarm_vins.variable_baseline.window import Key, Window

OUTLIER_SIGMAS = 4.0
CAUCHY_CHI2 = 2.0**2
_LONGEST_STEP_S = 1.0  # between keyframes; the spline is not trusted across a longer one


def moved(poses: Array, steps: Array) -> Array:
    return lie.pose(Rotation.from_rotvec(steps[:, :3]).as_matrix() @ poses[:, :3, :3], poses[:, :3, 3] + steps[:, 3:])


def steps_between(starts: Array, ends: Array) -> Array:
    turns = Rotation.from_matrix(ends[:, :3, :3] @ starts[:, :3, :3].transpose(0, 2, 1)).as_rotvec()
    return np.hstack([turns, ends[:, :3, 3] - starts[:, :3, 3]])


def reproject(T_map_cameras: Array, frames: Array, positions: Array, bearings: Array) -> tuple[Array, Array]:
    """For each observation, the residual and its Jacobian to the camera's pose."""
    T = T_map_cameras[frames]
    return points.reproject(positions - T[:, :3, 3], np.zeros(3), np.einsum("nij,nj->ni", T[:, :3, :3], bearings))


class RangeFactors:
    """Eq. 55 for the ranges that lie between keyframes of both drones. `keys` has each drone's in time order."""

    def __init__(self, window: Window, keys: Sequence[Key]) -> None:
        times, measured = window.ranges()
        knots, is_own = window.seconds(keys), np.array([key.owner == window.drone_id for key in keys])
        usable = _is_spanned(knots[is_own], times) & _is_spanned(knots[~is_own], times)
        self.measured = measured[usable]
        self._antennas = np.where(is_own[:, None], window.antenna, window.partner_antenna)
        self._weights = np.zeros((len(self.measured), len(keys)))
        for side, sign in ((is_own, 1), (~is_own, -1)) if usable.any() else ():
            self._weights[:, side] = sign * z_spline_weights(knots[side], times[usable])

    def predict(self, T_map_cameras: Array) -> tuple[Array, Array]:
        """The distances, and their Jacobian (ranges, 6 · keyframes)."""
        levers = np.einsum("nij,nj->ni", T_map_cameras[:, :3, :3], self._antennas)
        gaps = self._weights @ (T_map_cameras[:, :3, 3] + levers)
        distances = np.linalg.norm(gaps, axis=1)
        directions = gaps / np.maximum(distances, 1e-9)[:, None]
        per_keyframe = np.concatenate([np.cross(levers[:, None], np.eye(3)), np.zeros((len(levers), 3, 3))], axis=2)
        per_keyframe[:, :, 3:] = np.eye(3)
        along = directions @ per_keyframe.transpose(1, 0, 2).reshape(3, -1)
        return distances, along * np.repeat(self._weights, 6, axis=1)


def _is_spanned(knots: Array, times: Array) -> Array:
    if len(knots) < 3:
        return np.zeros(len(times), bool)
    return np.diff(knots, prepend=-np.inf, append=np.inf)[np.searchsorted(knots, times)] < _LONGEST_STEP_S

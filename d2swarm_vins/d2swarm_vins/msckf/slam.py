"""SLAM features: landmarks that stay in the state for as long as they are tracked."""

import numpy as np
from scipy.linalg import block_diag

from d2swarm_core.arrays import Array, kernel, normalised
from d2swarm_estimation.reprojection import (
    CAMERA_SIZE,
    EXTRINSIC,
    OFFSET,
    RESIDUAL,
    ROW_SIZE,
    TIMING_SIZE,
    observation_rows,
)
from d2swarm_estimation.tables import LANDMARK
from d2swarm_vins.msckf import kalman
from d2swarm_vins.msckf.kalman import Layout, Measurement
from d2swarm_vins.msckf.tracks import Constraints

_FREE = -1
_GATE = 3.0  # sigmas, or medians where those are larger
_DEPTH_ERROR = 0.03  # a point is linear enough for a filter once its depth is known this well


class SlamFeatures:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.ids = np.full(layout.features, _FREE)
        self.points, self.first_points = np.zeros((layout.features, 3)), np.zeros((layout.features, 3))

    @property
    def slots(self) -> Array:
        """Those that are in use."""
        return np.flatnonzero(self.ids != _FREE)

    def measure(self, P: Array, observations: Array, views: Array, number: int, first_position: Array) -> Measurement:
        """From the newest keyframe's observations and views. Features that are lost, or fail the gate, are given up."""
        slots, rows = np.nonzero(self.ids[:, None] == observations["landmark"])
        observations, layout, each = observations.take(rows), self._layout, np.arange(len(rows))[:, None]
        J = _jacobians(views, _as_landmarks(self.first_points[slots]), observations)
        centres = views["centre"][observations["camera"]]
        ranges = np.linalg.norm(self.first_points[slots] - centres, axis=1, keepdims=True)
        moved = ranges * normalised(self.points[slots] - centres)  # so that the residual has the Jacobian's axes
        residual = ((moved[:, None] @ J[:, 3:6])[:, 0] - J[:, RESIDUAL]).ravel()

        at = layout.calibration
        columns = np.concatenate([np.arange(at), layout.poses(number), layout.points(np.arange(layout.features))])
        pairs, by_shift = np.zeros((len(rows), len(columns), 2)), J[:, 3:6]
        pairs[each, CAMERA_SIZE * observations["camera"][:, None] + np.arange(CAMERA_SIZE)] = J[:, EXTRINSIC:OFFSET]
        pairs[:, at - TIMING_SIZE : at] = J[:, OFFSET:RESIDUAL]
        pairs[:, at : at + 3] = np.cross((self.first_points[slots] - first_position)[..., None], by_shift, axis=1)
        pairs[:, at + 3 : at + 6], pairs[each, at + 6 + 3 * slots[:, None] + np.arange(3)] = by_shift, -by_shift
        H = pairs.transpose(0, 2, 1).reshape(-1, len(columns))

        # Judged by what an update with all of them would leave: the IMU alone is too unsure to expose a slip.
        left = np.linalg.solve(H @ P[columns][:, columns] @ H.T + np.eye(len(H)), residual)
        errors = np.hypot(left[::2], left[1::2])
        is_kept = np.zeros(layout.features, bool)
        is_kept[slots], is_kept[slots[errors > _GATE * max(np.median(errors) if len(rows) else 0, 1)]] = True, False
        self.ids[~is_kept] = _FREE
        used = np.repeat(is_kept[slots], 2)
        return Measurement(columns, H[used], residual[used])

    def adopt(self, P: Array, constraints: Constraints, columns: Array, tracked: Array) -> None:
        """Fill free slots with the oldest tracks that are well placed, by the rows that Eq. 18 leaves unused."""
        landmarks, free = constraints.landmarks, np.flatnonzero(self.ids == _FREE)
        is_placed = _DEPTH_ERROR * landmarks["inverse_depth"] * constraints.factors[:, 2, 2] > 1
        rows = np.flatnonzero(is_placed & np.isin(landmarks["id"], tracked))[: len(free)]
        if len(rows):
            slots, (points, J, roots) = free[: len(rows)], constraints.points(rows)
            self.ids[slots], self.first_points[slots] = landmarks["id"][rows], points
            self.points[slots] = points + J[..., -1]
            noise = block_diag(*roots @ roots.transpose(0, 2, 1))
            kalman.replace(P, self._layout.points(slots), columns, J[..., :-1].reshape(len(noise), -1), noise)


def _as_landmarks(points: Array) -> Array:
    landmarks = np.zeros(len(points), LANDMARK)
    landmarks["direction"], landmarks["inverse_depth"] = (0.0, 0.0, 1.0), 1.0
    landmarks["anchor"] = points - landmarks["direction"]
    return landmarks


@kernel
def _jacobians(views: Array, landmarks: Array, observations: Array) -> Array:
    """Each observation's two whitened rows, as columns."""
    J, rows = np.empty((len(observations), ROW_SIZE, 2)), np.zeros((3, ROW_SIZE))
    for n in range(len(observations)):
        observation_rows(views[observations[n].camera], landmarks[n], observations[n], rows)
        for column in range(ROW_SIZE):
            J[n, column, 0], J[n, column, 1] = rows[0, column], rows[1, column]
    return J

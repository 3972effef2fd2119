"""Bundle adjustment's kernels: the normal equations of observations, with the landmarks eliminated (Schur)."""

import math

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel, kernel
from d2swarm_estimation.reprojection import (
    CAMERA_SIZE,
    EXTRINSIC,
    HUBER,
    OFFSET,
    POINT,
    POSE,
    RESIDUAL,
    ROW_SIZE,
    TIMING_SIZE,
    observation_rows,
)
from d2swarm_estimation.robust import huber_weight
from d2swarm_estimation.tables import POSE_SIZE, tangents

_MAX_INVERSE_DEPTH = 10.0


@kernel
def linearise(
    views: Array, landmarks: Array, observations: Array, indices: Array, own_frames: int, own_cameras: int
) -> tuple[Array, Array, Array]:
    """The normal equations of the observations, with each landmark whitened but not yet subtracted.

    Columns are each own camera's extrinsics and lens, the time offset and readout, each frame's pose, then the
    gradient. Returns the square block of these columns, each landmark's three whitened rows W (so that the Schur
    complement is block - WᵀW), and each landmark's Cholesky factor.
    """
    frames, cameras = views.shape
    timing_at = CAMERA_SIZE * own_cameras
    size = timing_at + TIMING_SIZE + POSE_SIZE * frames + 1
    per_view, rows = np.zeros((frames, cameras, POINT, POINT)), np.zeros((3, ROW_SIZE))
    products = np.zeros(ROW_SIZE)
    W, blocks = np.zeros((len(landmarks), 3, size)), np.zeros((len(landmarks), 3, 3))
    for n in range(len(observations)):
        frame, point, camera = np.uint64(indices[n, 0]), np.uint64(indices[n, 1]), np.uint64(observations[n].camera)
        count = observation_rows(views[frame, camera], landmarks[point], observations[n], rows)
        robust = huber_weight(rows[0, RESIDUAL] ** 2 + rows[1, RESIDUAL] ** 2, HUBER**2)
        pose_at, camera_at = timing_at + TIMING_SIZE + POSE_SIZE * indices[n, 0], CAMERA_SIZE * observations[n].camera
        is_own = indices[n, 0] < own_frames and observations[n].camera < own_cameras
        if count == 2:
            for j in range(ROW_SIZE):
                rows[2, j] = 0.0
        for i in range(POINT):  # all three rows at once, and above the diagonal only: this is most of the work
            a, b, c = robust * rows[0, i], robust * rows[1, i], robust * rows[2, i]
            for j in range(np.uint64(i), np.uint64(POINT)):
                per_view[frame, camera, i, j] += a * rows[0, j] + b * rows[1, j] + c * rows[2, j]
        for i in range(3):
            a, b, c = robust * rows[0, POINT + i], robust * rows[1, POINT + i], robust * rows[2, POINT + i]
            for j in range(ROW_SIZE):
                products[j] = a * rows[0, j] + b * rows[1, j] + c * rows[2, j]
            for j in range(3):
                blocks[point, i, j] += products[POINT + j]
            for j in range(POSE_SIZE):
                W[point, i, np.uint64(pose_at + j)] += products[POSE + j]
            W[point, i, np.uint64(size - 1)] += products[RESIDUAL]
            if is_own:
                for j in range(TIMING_SIZE):
                    W[point, i, np.uint64(timing_at + j)] += products[OFFSET + j]
                for j in range(CAMERA_SIZE):
                    W[point, i, np.uint64(camera_at + j)] += products[EXTRINSIC + j]
    _whiten(blocks, W)
    return _gather_views(per_view, own_frames, own_cameras, size), W, blocks


@kernel
def _gather_views(per_view: Array, own_frames: int, own_cameras: int, size: int) -> Array:
    H, columns, timing_at = np.zeros((size, size)), np.empty(POINT, np.int64), CAMERA_SIZE * own_cameras
    for frame in range(per_view.shape[0]):
        for camera in range(per_view.shape[1]):
            is_own = frame < own_frames and camera < own_cameras  # a teammate's calibration is its own business
            for i in range(POSE_SIZE):
                columns[POSE + i] = timing_at + TIMING_SIZE + POSE_SIZE * frame + i
            for i in range(CAMERA_SIZE):
                columns[EXTRINSIC + i] = CAMERA_SIZE * camera + i if is_own else -1
            for i in range(TIMING_SIZE):
                columns[OFFSET + i] = timing_at + i if is_own else -1
            columns[RESIDUAL] = size - 1
            for i in range(POINT):
                for j in range(POINT):
                    if columns[i] >= 0 and columns[j] >= 0:
                        H[columns[i], columns[j]] += per_view[frame, camera, min(i, j), max(i, j)]
    return H


@in_place_kernel
def _whiten(blocks: Array, W: Array) -> None:
    """Replace each block by its lower Cholesky factor L, and each W by L⁻¹W."""
    for n in range(len(blocks)):
        for i in range(3):
            for j in range(i + 1):
                value = blocks[n, i, j]
                for k in range(j):
                    value -= blocks[n, i, k] * blocks[n, j, k]
                blocks[n, i, j] = math.sqrt(max(value, 1e-6)) if i == j else value / blocks[n, j, j]
        first, second, third = 1 / blocks[n, 0, 0], 1 / blocks[n, 1, 1], 1 / blocks[n, 2, 2]
        l10, l20, l21 = blocks[n, 1, 0], blocks[n, 2, 0], blocks[n, 2, 1]
        for column in range(W.shape[2]):
            a = W[n, 0, column] * first
            b = (W[n, 1, column] - l10 * a) * second
            W[n, 0, column], W[n, 1, column], W[n, 2, column] = a, b, (W[n, 2, column] - l20 * a - l21 * b) * third


@in_place_kernel
def retract_landmarks(landmarks: Array, factors: Array, whitened_gradients: Array) -> None:
    """Back-substitute, and step each landmark that took part."""
    for n in range(len(landmarks)):
        landmark, L, y = landmarks[n], factors[n], whitened_gradients[n]
        if L[0, 0] < 1.0:
            continue
        rho = min(max(landmark.inverse_depth - y[2] / L[2, 2], 0.0), _MAX_INVERSE_DEPTH)
        c = rho - landmark.inverse_depth
        b = -(y[1] + L[2, 1] * c) / L[1, 1]
        a = -(y[0] + L[1, 0] * b + L[2, 0] * c) / L[0, 0]
        along = tangents(landmark.direction[0], landmark.direction[1], landmark.direction[2])
        for i in range(3):
            landmark.direction[i] += a * along[i] + b * along[3 + i]
        length = math.sqrt(landmark.direction[0] ** 2 + landmark.direction[1] ** 2 + landmark.direction[2] ** 2)
        for i in range(3):
            landmark.direction[i] /= length
        landmark.inverse_depth, landmark.inverse_depth_sigma = rho, 1 / L[2, 2]

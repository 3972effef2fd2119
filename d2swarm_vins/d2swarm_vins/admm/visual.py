"""Visual factors: kernels that linearise sightings and eliminate landmarks.

The residual of a sighting is the angle between the predicted and the measured bearing, along two tangents, and
optionally the error of its inverse range. A *view* is one camera at one frame.
"""

import math

import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_core.lie import matmul, matvec, so3_exp
from d2swarm_vins.admm.tables import Row, tangents

HUBER = 1.5  # in sigmas
# The columns of a sighting's Jacobian rows: frame pose, camera extrinsics, time offset, residual, landmark.
_POSE, _EXTRINSIC, _OFFSET, RESIDUAL, _LANDMARK, ROW_SIZE = 0, 6, 12, 13, 14, 17
_MAX_INVERSE_DEPTH = 10.0

VIEW = np.dtype(
    [
        ("R_imu", float, (3, 3)),
        ("R_camera", float, (3, 3)),
        ("centre", float, 3),
        ("turn_rate", float, 3),  # of the camera, in the world
        ("velocity", float, 3),
    ]
)


def make_views(frames: Array, T_imu_cameras: Array, time_offset_s: float) -> Array:
    """A (frames, cameras) table of views, at the instants of exposure. Each frame has its own extrinsics."""
    views = np.empty(T_imu_cameras.shape[:2], VIEW)
    _fill_views(views, frames, T_imu_cameras, time_offset_s)
    return views


@kernel
def _fill_views(views: Array, frames: Array, T_imu_cameras: Array, time_offset_s: float) -> None:
    turn = np.empty(3)
    for n in range(len(frames)):
        frame = frames[n]
        for i in range(3):
            turn[i] = frame.turn_rate[i] * time_offset_s
        R = matmul(frame.R, so3_exp(turn))
        rate = matvec(R, frame.turn_rate)
        for camera in range(views.shape[1]):
            view, mounted = views[n, camera], matmul(R, T_imu_cameras[n, camera, :3])
            for i in range(3):
                j, k = (i + 1) % 3, (i + 2) % 3
                view.centre[i] = frame.p[i] + frame.v[i] * time_offset_s + mounted[i, 3]
                view.turn_rate[i] = rate[i]
                view.velocity[i] = frame.v[i] + rate[j] * mounted[k, 3] - rate[k] * mounted[j, 3]
                for column in range(3):
                    view.R_imu[i, column], view.R_camera[i, column] = R[i, column], mounted[i, column]


_Vector = tuple[float, float, float]


@kernel
def _cross(a: _Vector, b: _Vector) -> _Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _dot(a: _Vector, b: _Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _sum(a: _Vector, scale: float, b: _Vector) -> _Vector:
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@kernel
def _vector(a: Array) -> _Vector:
    """Tuples live in registers, which arrays in a kernel do not."""
    return a[0], a[1], a[2]


@kernel
def _directions(view: Row, landmark: Row, sighting: Row) -> tuple[_Vector, float, _Vector]:
    """In the world: the predicted unit bearing, the range times the inverse depth, and the measured bearing."""
    baseline, R, m = _sum(_vector(landmark.anchor), -1.0, _vector(view.centre)), view.R_camera, sighting.bearing
    ray = _sum(_vector(landmark.direction), landmark.inverse_depth, baseline)
    length = math.sqrt(_dot(ray, ray)) + 1e-12
    measured = (
        R[0, 0] * m[0] + R[0, 1] * m[1] + R[0, 2] * m[2],
        R[1, 0] * m[0] + R[1, 1] * m[1] + R[1, 2] * m[2],
        R[2, 0] * m[0] + R[2, 1] * m[1] + R[2, 2] * m[2],
    )
    return _sum((0.0, 0.0, 0.0), 1 / length, ray), length, measured


@kernel
def sighting_rows(view: Row, landmark: Row, sighting: Row, rows: Array) -> int:
    """Fill `rows` (3, ROW_SIZE) with the whitened residual and Jacobian. Returns how many rows count."""
    unit, length, measured = _directions(view, landmark, sighting)
    rho, anchor, direction, R = (
        landmark.inverse_depth,
        _vector(landmark.anchor),
        _vector(landmark.direction),
        view.R_imu,
    )
    across, along = tangents(unit[0], unit[1], unit[2]), tangents(direction[0], direction[1], direction[2])
    count = 3 if sighting.inverse_range_weight > 0 else 2
    for k in range(count):
        if k < 2:
            axis = across[:3] if k == 0 else across[3:]
            scale, direct = sighting.weight / length, 0.0
            rows[k, RESIDUAL] = -sighting.weight * _dot(axis, measured)
        else:
            axis, direct = unit, sighting.inverse_range_weight / length
            scale = -direct * rho / length
            rows[k, RESIDUAL] = direct * rho - sighting.inverse_range_weight * sighting.inverse_range
        by_ray = _sum((0.0, 0.0, 0.0), scale, axis)
        by_turn, by_spin = _cross(by_ray, _sum(direction, rho, anchor)), _cross(by_ray, unit)
        for i in range(3):
            column = (R[0, i], R[1, i], R[2, i])
            rows[k, _POSE + i], rows[k, _POSE + 3 + i] = by_turn[i], -rho * by_ray[i]
            rows[k, _EXTRINSIC + i] = length * _dot(by_spin, column)
            rows[k, _EXTRINSIC + 3 + i] = -rho * _dot(by_ray, column)
        rows[k, _OFFSET] = length * _dot(by_spin, _vector(view.turn_rate)) - rho * _dot(by_ray, _vector(view.velocity))
        rows[k, _LANDMARK], rows[k, _LANDMARK + 1] = _dot(by_ray, along[:3]), _dot(by_ray, along[3:])
        rows[k, _LANDMARK + 2] = direct + _dot(by_ray, _sum(anchor, -1.0, _vector(view.centre)))
    return count


@kernel
def sighting_errors(views: Array, landmarks: Array, sightings: Array, places: Array) -> Array:
    """Each bearing's error in sigmas. `places` has each sighting's row in the frames and in the landmarks."""
    errors = np.empty(len(sightings))
    for n in range(len(sightings)):
        unit, _, measured = _directions(views[places[n, 0], sightings[n].camera], landmarks[places[n, 1]], sightings[n])
        chord = _sum(unit, -1.0, measured)
        errors[n] = sightings[n].weight * math.sqrt(_dot(chord, chord))
    return errors


@kernel
def linearise(
    views: Array, landmarks: Array, sightings: Array, places: Array, own_frames: int, own_cameras: int
) -> tuple[Array, Array, Array]:
    """The normal equations of the sightings, with each landmark whitened but not yet subtracted.

    Columns are each own camera's extrinsics, the time offset, each frame's pose, then the gradient. Returns the square
    block of these columns, each landmark's three whitened rows W (so that the Schur complement is block - WᵀW), and
    each landmark's Cholesky factor.
    """
    frames, cameras = views.shape
    offset_column = 6 * own_cameras
    size = offset_column + 1 + 6 * frames + 1
    per_view, rows = np.zeros((frames, cameras, _LANDMARK, _LANDMARK)), np.zeros((3, ROW_SIZE))
    W, blocks = np.zeros((len(landmarks), 3, size)), np.zeros((len(landmarks), 3, 3))
    for n in range(len(sightings)):
        frame, point, camera = np.uint64(places[n, 0]), np.uint64(places[n, 1]), np.uint64(sightings[n].camera)
        count = sighting_rows(views[frame, camera], landmarks[point], sightings[n], rows)
        robust = min(1.0, HUBER / math.sqrt(rows[0, RESIDUAL] ** 2 + rows[1, RESIDUAL] ** 2 + 1e-12))
        pose_at, extrinsic_at = offset_column + 1 + 6 * places[n, 0], 6 * sightings[n].camera
        for k in range(count):
            for i in range(_LANDMARK):
                weighted = robust * rows[k, i]
                for j in range(_LANDMARK):
                    per_view[frame, camera, i, j] += weighted * rows[k, j]
            for i in range(3):
                weighted = robust * rows[k, _LANDMARK + i]
                for j in range(3):
                    blocks[point, i, j] += weighted * rows[k, _LANDMARK + j]
                for j in range(6):
                    W[point, i, np.uint64(pose_at + j)] += weighted * rows[k, _POSE + j]
                W[point, i, np.uint64(size - 1)] += weighted * rows[k, RESIDUAL]
                if places[n, 0] < own_frames:
                    W[point, i, np.uint64(offset_column)] += weighted * rows[k, _OFFSET]
                    for j in range(6):
                        W[point, i, np.uint64(extrinsic_at + j)] += weighted * rows[k, _EXTRINSIC + j]
    _whiten(blocks, W)
    return _gather_views(per_view, own_frames, own_cameras, size), W, blocks


@kernel
def _gather_views(per_view: Array, own_frames: int, own_cameras: int, size: int) -> Array:
    H, columns = np.zeros((size, size)), np.empty(_LANDMARK, np.int64)
    for frame in range(per_view.shape[0]):
        for camera in range(per_view.shape[1]):
            is_own = frame < own_frames and camera < own_cameras  # a teammate's calibration is its own business
            for i in range(6):
                columns[_POSE + i] = 6 * own_cameras + 1 + 6 * frame + i
                columns[_EXTRINSIC + i] = 6 * camera + i if is_own else -1
            columns[_OFFSET], columns[RESIDUAL] = 6 * own_cameras if is_own else -1, size - 1
            for i in range(_LANDMARK):
                for j in range(_LANDMARK):
                    if columns[i] >= 0 and columns[j] >= 0:
                        H[columns[i], columns[j]] += per_view[frame, camera, i, j]
    return H


@kernel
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


@kernel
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
        direction = _sum(_sum(_vector(landmark.direction), a, along[:3]), b, along[3:])
        for i in range(3):
            landmark.direction[i] = direction[i] / math.sqrt(_dot(direction, direction))
        landmark.inverse_depth, landmark.inverse_depth_sigma = rho, 1 / L[2, 2]


@kernel
def add_fixed_landmarks(views: Array, landmarks: Array, sightings: Array, H: Array, g: Array, at: int) -> Array:
    """Add one frame's sightings of landmarks that are held fixed, each in the row of its sighting.

    A sighting counts less along the direction in which its landmark's uncertain depth would move it. Returns each
    sighting's error in sigmas.
    """
    rows, errors = np.zeros((3, ROW_SIZE)), np.empty(len(sightings))
    for n in range(len(sightings)):
        sighting_rows(views[0, sightings[n].camera], landmarks[n], sightings[n], rows)
        u, v = rows[0, _LANDMARK + 2] + 1e-9, rows[1, _LANDMARK + 2]
        spread = math.hypot(u, v)
        u, v, trust = u / spread, v / spread, 1 / math.hypot(1.0, spread * landmarks[n].inverse_depth_sigma)
        for j in range(RESIDUAL + 1):
            rows[0, j], rows[1, j] = trust * (u * rows[0, j] + v * rows[1, j]), u * rows[1, j] - v * rows[0, j]
        errors[n] = math.hypot(rows[0, RESIDUAL], rows[1, RESIDUAL])
        robust = 1 / (1 + (errors[n] / (2 * HUBER)) ** 2)  # Cauchy: nothing has gated these sightings yet
        for k in range(2):
            for i in range(6):
                g[at + i] += robust * rows[k, i] * rows[k, RESIDUAL]
                for j in range(6):
                    H[at + i, at + j] += robust * rows[k, i] * rows[k, j]
    return errors

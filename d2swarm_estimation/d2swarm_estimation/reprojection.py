"""The reprojection error of a landmark and its Jacobians, with the lens, time offset and rolling shutter.

The residual of an observation is the angle between the predicted and the measured bearing, along two tangents, and
optionally the error of its inverse range. A *view* is one camera at one frame.
"""

import math

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel, kernel
from d2swarm_core.lie import matmul, matvec, so3_exp
from d2swarm_estimation.robust import cauchy_weight
from d2swarm_estimation.tables import LENS_SIZE, POSE_SIZE, Row, tangents

HUBER = 1.5  # in sigmas
CAMERA_SIZE, TIMING_SIZE = POSE_SIZE + LENS_SIZE, 2  # of the calibration: for each camera, and for all together
# The columns of an observation's Jacobian rows.
POSE, EXTRINSIC, LENS, OFFSET, READOUT, RESIDUAL, POINT, ROW_SIZE = 0, 6, 12, 15, 16, 17, 18, 21

VIEW = np.dtype(
    [
        ("R_imu", float, (3, 3)),
        ("R_camera", float, (3, 3)),
        ("centre", float, 3),
        ("turn_rate", float, 3),  # of the camera, in the world
        ("velocity", float, 3),
        ("readout_s", float),
        ("lens_step", float, LENS_SIZE),
    ]
)


def make_views(frames: Array, T_imu_cameras: Array, time_offset_s: float = 0.0) -> Array:
    """A (frames, cameras) table of views, as the middle rows are exposed. Each frame has its own extrinsics."""
    views = np.zeros(T_imu_cameras.shape[:2], VIEW)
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


@in_place_kernel
def _cross(a: _Vector, b: _Vector) -> _Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@in_place_kernel
def _dot(a: _Vector, b: _Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@in_place_kernel
def _sum(a: _Vector, scale: float, b: _Vector) -> _Vector:
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@in_place_kernel
def _vector(a: Array) -> _Vector:
    """Tuples live in registers, which arrays in a kernel do not."""
    return a[0], a[1], a[2]


@in_place_kernel
def _rotated(R: Array, v: _Vector) -> _Vector:
    return (
        R[0, 0] * v[0] + R[0, 1] * v[1] + R[0, 2] * v[2],
        R[1, 0] * v[0] + R[1, 1] * v[1] + R[1, 2] * v[2],
        R[2, 0] * v[0] + R[2, 1] * v[1] + R[2, 2] * v[2],
    )


@in_place_kernel
def _by_lens(observation: Row, k: int) -> _Vector:
    J = observation.by_lens
    return np.float64(J[k, 0]), np.float64(J[k, 1]), np.float64(J[k, 2])


@in_place_kernel
def _directions(view: Row, landmark: Row, observation: Row) -> tuple[_Vector, float, _Vector, _Vector]:
    """In the world, as the observation's row is exposed.

    The predicted unit bearing, the range times the inverse depth, the measured bearing, and the way to the anchor.
    """
    delay_s, bearing = view.readout_s * observation.row, _vector(observation.bearing)
    baseline = _sum(_sum(_vector(landmark.anchor), -1.0, _vector(view.centre)), -delay_s, _vector(view.velocity))
    ray = _sum(_vector(landmark.direction), landmark.inverse_depth, baseline)
    length = math.sqrt(_dot(ray, ray)) + 1e-12
    for k in range(LENS_SIZE):
        bearing = _sum(bearing, view.lens_step[k], _by_lens(observation, k))
    measured, rate = _rotated(view.R_camera, bearing), _vector(view.turn_rate)
    sweep = _cross(rate, measured)
    measured = _sum(_sum(measured, delay_s, sweep), 0.5 * delay_s * delay_s, _cross(rate, sweep))
    return _sum((0.0, 0.0, 0.0), 1 / length, ray), length, measured, baseline


@in_place_kernel
def observation_rows(view: Row, landmark: Row, observation: Row, rows: Array) -> int:
    """Fill `rows` (3, ROW_SIZE) with the whitened residual and Jacobian. Returns how many rows count."""
    unit, length, measured, baseline = _directions(view, landmark, observation)
    rho, anchor, direction, R = (
        landmark.inverse_depth,
        _vector(landmark.anchor),
        _vector(landmark.direction),
        view.R_imu,
    )
    across, along = tangents(unit[0], unit[1], unit[2]), tangents(direction[0], direction[1], direction[2])
    count = 3 if observation.inverse_range_weight > 0 else 2
    for k in range(count):
        if k < 2:
            axis = across[:3] if k == 0 else across[3:]
            scale, direct = observation.weight / length, 0.0
            rows[k, RESIDUAL] = -observation.weight * _dot(axis, measured)
        else:
            axis, direct = unit, observation.inverse_range_weight / length
            scale = -direct * rho / length
            rows[k, RESIDUAL] = direct * rho - observation.inverse_range_weight * observation.inverse_range
        by_ray = _sum((0.0, 0.0, 0.0), scale, axis)
        by_turn, by_spin = _cross(by_ray, _sum(direction, rho, anchor)), _cross(by_ray, unit)
        for i in range(3):
            column = (R[0, i], R[1, i], R[2, i])
            rows[k, POSE + i], rows[k, POSE + 3 + i] = by_turn[i], -rho * by_ray[i]
            rows[k, EXTRINSIC + i] = length * _dot(by_spin, column)
            rows[k, EXTRINSIC + 3 + i] = -rho * _dot(by_ray, column)
        rows[k, OFFSET] = length * _dot(by_spin, _vector(view.turn_rate)) - rho * _dot(by_ray, _vector(view.velocity))
        rows[k, READOUT] = observation.row * rows[k, OFFSET]
        for i in range(LENS_SIZE):
            shift = observation.weight * _dot(axis, _rotated(view.R_camera, _by_lens(observation, i)))
            # Noise is in pixels. Without the second term, a longer lens would win just by shrinking it in radians.
            rows[k, LENS + i] = -shift - observation.by_lens[i, 3] * rows[k, RESIDUAL] if k < 2 else 0.0
        rows[k, POINT], rows[k, POINT + 1] = _dot(by_ray, along[:3]), _dot(by_ray, along[3:])
        rows[k, POINT + 2] = direct + _dot(by_ray, baseline)
    return count


@kernel
def observation_errors(views: Array, landmarks: Array, observations: Array, indices: Array) -> Array:
    """Each bearing's error in sigmas. `indices` has each observation's row in the frames and in the landmarks."""
    errors = np.empty(len(observations))
    for n in range(len(observations)):
        unit, _, measured, _ = _directions(
            views[indices[n, 0], observations[n].camera], landmarks[indices[n, 1]], observations[n]
        )
        chord = _sum(unit, -1.0, measured)
        errors[n] = observations[n].weight * math.sqrt(_dot(chord, chord))
    return errors


@kernel
def add_fixed_landmarks(views: Array, landmarks: Array, observations: Array, H: Array, g: Array, at: int) -> Array:
    """Add one frame's observations of landmarks that are held fixed, each in the row of its observation.

    An observation counts less along the direction in which its landmark's uncertain depth would move it. Returns each
    observation's error in sigmas.
    """
    rows, errors = np.zeros((3, ROW_SIZE)), np.empty(len(observations))
    for n in range(len(observations)):
        observation_rows(views[0, observations[n].camera], landmarks[n], observations[n], rows)
        u, v = rows[0, POINT + 2] + 1e-9, rows[1, POINT + 2]
        spread = math.hypot(u, v)
        u, v, trust = u / spread, v / spread, 1 / math.hypot(1.0, spread * landmarks[n].inverse_depth_sigma)
        for j in range(RESIDUAL + 1):
            rows[0, j], rows[1, j] = trust * (u * rows[0, j] + v * rows[1, j]), u * rows[1, j] - v * rows[0, j]
        errors[n] = math.hypot(rows[0, RESIDUAL], rows[1, RESIDUAL])
        robust = cauchy_weight(errors[n] ** 2, (2 * HUBER) ** 2)  # nothing has gated these observations yet
        for k in range(2):
            for i in range(6):
                g[at + i] += robust * rows[k, i] * rows[k, RESIDUAL]
                for j in range(6):
                    H[at + i, at + j] += robust * rows[k, i] * rows[k, j]
    return errors

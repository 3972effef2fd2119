"""The state of a camera calibration, and its reprojection errors.

The estimators' factors work on bearings, for a lens that is nearly right. These work on pixels, so that every
parameter of any lens model can change, and by much.
"""

from dataclasses import astuple, dataclass, fields, replace

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from d2swarm_core.arrays import Array, normalised
from d2swarm_core.lenses import Lens
from d2swarm_core.lie import pose
from d2swarm_core.rig import Camera
from d2swarm_estimation.tables import POSE_SIZE, retract_frames

LENS_SIZE = 9  # a lens's first parameters; those that a model lacks are left unused
CAMERA_SIZE = POSE_SIZE + LENS_SIZE
_SMALL, _FARTHEST = 1e-6, 1e-3


@dataclass(frozen=True, eq=False)
class State:
    """A landmark lies at its first frame's position + direction / inverse depth, so that it moves with that frame.

    A calibration's step is, for each camera, a turn about the IMU's axes, a shift and its lens's; then the timing.
    """

    frames: Array  # of tables.FRAME
    directions: Array
    inverse_depths: Array
    cameras: tuple[Camera, ...]
    timing_s: Array  # the time offset on top of the frames' stamps, and the readout time

    def stepped(self, frame_steps: Array, calibration_step: Array, landmark_steps: Array) -> "State":
        frames, cameras = self.frames.copy(), []
        retract_frames(frames, np.ascontiguousarray(frame_steps))
        for camera, step in zip(self.cameras, calibration_step[:-2].reshape(-1, CAMERA_SIZE), strict=True):
            R, p = Rotation.from_rotvec(step[:3]).as_matrix() @ camera.T_imu_camera[:3, :3], camera.T_imu_camera[:3, 3]
            lens = changed_lens(camera.lens, step[POSE_SIZE:])
            cameras.append(replace(camera, T_imu_camera=pose(R, p + step[3:POSE_SIZE]), lens=lens))
        directions = normalised(self.directions + (_tangents(self.directions) @ landmark_steps[:, :2, None])[:, :, 0])
        # Small steps change the depth linearly, as they do positions, so that a change of scale bends nothing.
        shares = landmark_steps[:, 2] / self.inverse_depths
        small = np.minimum(shares, 0.4)
        inverse_depths = np.maximum(self.inverse_depths * (1 / (1 - small) + shares - small), _FARTHEST)
        return State(frames, directions, inverse_depths, tuple(cameras), self.timing_s + calibration_step[-2:])


def lens_values(lens: Lens) -> Array:
    return np.array([*astuple(lens), *[0.0] * LENS_SIZE][:LENS_SIZE])


def changed_lens(lens: Lens, step: Array) -> Lens:
    pairs = zip(fields(lens), step.tolist(), strict=False)
    return replace(lens, **{field.name: getattr(lens, field.name) + change for field, change in pairs})


class Reprojection:
    """Of rows of PIXEL at one state. `errors` is NaN where the lens has no image of the landmark."""

    def __init__(self, state: State, rows: Array, hosts: Array) -> None:
        """`hosts` is each landmark's first frame."""
        self._state, self._rows, self._hosts = state, rows, hosts[rows["landmark"]]
        frames, index = state.frames, rows["frame"]
        self._T = np.array([camera.T_imu_camera for camera in state.cameras])[rows["camera"]]
        heights = np.array([camera.height for camera in state.cameras])[rows["camera"]]
        self._row_shares = rows["pixel"][:, 1] / (heights - 1) - 0.5
        delays_s = (state.timing_s[0] + state.timing_s[1] * self._row_shares)[:, None]
        self._R = frames["R"][index] @ Rotation.from_rotvec(delays_s * frames["turn_rate"][index]).as_matrix()
        self._p = frames["p"][index] + delays_s * frames["v"][index]
        self._rho = state.inverse_depths[rows["landmark"], None]
        self._in_world = state.directions[rows["landmark"]] + self._rho * (frames["p"][self._hosts] - self._p)
        self._in_imu = np.einsum("nji,nj->ni", self._R, self._in_world)
        self._from_camera = self._in_imu - self._rho * self._T[:, :3, 3]
        self._rays = np.einsum("nji,nj->ni", self._T[:, :3, :3], self._from_camera)
        self._pixels = self._project(self._rays, np.zeros(LENS_SIZE))
        self.errors = self._pixels - rows["pixel"]

    def jacobians(self, weights: Array) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """Times the weights: to the frames' poses followed by the calibration, and to the landmarks."""
        state, rows, rho = self._state, self._rows, self._rho[:, :, None]
        by_ray = np.stack([self._project(self._rays + _SMALL * axis, np.zeros(LENS_SIZE)) for axis in np.eye(3)], 2)
        by_lens = np.stack([self._project(self._rays, _SMALL * axis) for axis in np.eye(LENS_SIZE)], 2)
        by_ray, by_lens = ((moved - self._pixels[:, :, None]) / _SMALL for moved in (by_ray, by_lens))
        by_imu = by_ray @ self._T[:, :3, :3].swapaxes(1, 2)
        by_world = by_imu @ self._R.swapaxes(1, 2)
        host_p, frames = state.frames["p"][self._hosts], state.frames[["v", "turn_rate"]][rows["frame"]]
        by_time = -by_imu @ np.cross(frames["turn_rate"], self._in_imu)[:, :, None]
        by_time -= rho * by_world @ frames["v"][:, :, None]
        blocks = [
            *(np.cross(by_world, (self._in_world + self._rho * self._p)[:, None]), -rho * by_world),
            *(-rho * np.cross(by_world, host_p[:, None]), rho * by_world),
            *(np.cross(by_imu, self._from_camera[:, None]), -rho * by_imu, by_lens),
            *(by_time, by_time * self._row_shares[:, None, None]),
        ]
        poses, size = POSE_SIZE * len(state.frames), POSE_SIZE * len(state.frames) + CAMERA_SIZE * len(state.cameras)
        starts = (
            POSE_SIZE * rows["frame"],
            POSE_SIZE * self._hosts,
            poses + CAMERA_SIZE * rows["camera"],
            0 * self._hosts + size,
        )
        columns = [
            start[:, None] + np.arange(n)
            for start, n in zip(starts, (POSE_SIZE, POSE_SIZE, CAMERA_SIZE, 2), strict=True)
        ]
        by_depth = by_world @ (host_p - self._p)[:, :, None] - by_imu @ self._T[:, :3, 3:]
        by_landmark = [by_world @ _tangents(state.directions)[rows["landmark"]], by_depth]
        return (
            _sparse(blocks, np.hstack(columns), weights, size + 2),
            _sparse(by_landmark, 3 * rows["landmark"][:, None] + np.arange(3), weights, 3 * len(state.directions)),
        )

    def _project(self, rays: Array, lens_step: Array) -> Array:
        pixels = np.empty((len(rays), 2))
        for n, camera in enumerate(self._state.cameras):
            own = self._rows["camera"] == n
            pixels[own] = (changed_lens(camera.lens, lens_step) if lens_step.any() else camera.lens).project(rays[own])
        return pixels


def _tangents(directions: Array) -> Array:
    """(n, 3, 2): two unit vectors across each direction."""
    first = normalised(np.cross(directions, np.eye(3)[np.argmin(np.abs(directions), axis=1)]))
    return np.stack([first, np.cross(directions, first)], axis=2)


def _sparse(blocks: list[Array], columns: Array, weights: Array, width: int) -> sparse.csr_matrix:
    values = np.nan_to_num(np.concatenate(blocks, axis=2) * weights[:, None, None])
    indices, count = np.repeat(columns, 2, axis=0).ravel(), 2 * len(values)
    return sparse.csr_matrix((values.ravel(), indices, np.arange(count + 1) * values.shape[2]), (count, width))

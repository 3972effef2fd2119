"""What calibrations get wrong, as states of the window: extrinsics, lenses, the time offset and the readout time."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.refinement import CameraRefinement
from d2swarm_core.rig import Rig
from d2swarm_estimation import reprojection
from d2swarm_estimation.reprojection import CAMERA_SIZE, TIMING_SIZE
from d2swarm_estimation.tables import LENS_SIZE, POSE_SIZE

# Prior sigmas of rotation and translation. Cameras are calibrated far better to each other than to the IMU.
_COMMON_SIGMAS = np.repeat([np.radians(1.5), 0.005], 3)
_OWN_SIGMAS = np.repeat([np.radians(0.1), 0.0001], 3)
_LENS_SIGMAS = np.array([0.004, 0.002, 0.002])
# Focal lengths that differ spoil stereo. Their mean matters far less, and real lenses' model errors make a few seconds
# of images overstate what they show of it. So it follows the evidence only slowly.
_MEAN_ZOOM_SIGMA = 0.0004
_TIMING_SIGMAS_S = np.array([0.01, 0.02])
_FIXED_SIGMA = 1e-6


@dataclass(frozen=True, eq=False)
class Calibration(CameraRefinement):
    """A step is, for each camera, a rotation about the IMU's axes, a shift and a step of its lens; then the timing."""

    @staticmethod
    def of(rig: Rig) -> "Calibration":
        poses = np.array([camera.T_imu_camera for camera in rig.cameras], float)
        return Calibration(poses, np.zeros((len(poses), LENS_SIZE)), 0.0, rig.camera_readout_s)

    @property
    def size(self) -> int:
        return CAMERA_SIZE * len(self.T_imu_cameras) + TIMING_SIZE

    def information(self, is_free: bool) -> Array:
        """How well a calibration is known before the flight."""
        if not is_free:
            return np.eye(self.size) / _FIXED_SIGMA**2
        centres = self.T_imu_cameras[:, :3, 3]
        as_one_body = np.zeros((self.size, POSE_SIZE))
        for k, centre in enumerate(centres):
            as_one_body[CAMERA_SIZE * k :][:POSE_SIZE] = lie.adjoint(lie.pose(np.eye(3), centres.mean(0) - centre))
        roots = block_diag(*map(_own_root, self.T_imu_cameras), np.diag(_TIMING_SIGMAS_S))
        covariance = as_one_body * _COMMON_SIGMAS**2 @ as_one_body.T + roots @ roots.T
        if len(centres) > 1:
            zooms = POSE_SIZE + CAMERA_SIZE * np.arange(len(centres))
            covariance[np.ix_(zooms, zooms)] += _MEAN_ZOOM_SIGMA**2 - _LENS_SIGMAS[0] ** 2 / len(centres)
        return np.linalg.inv(covariance)

    def stepped(self, step: Array) -> "Calibration":
        poses, changes = self.T_imu_cameras.copy(), step[:-TIMING_SIZE].reshape(-1, CAMERA_SIZE)
        for T, change in zip(poses, changes, strict=True):
            T[:3, :3] = lie.so3_exp(change[:3]) @ T[:3, :3]
            T[:3, 3] += change[3:POSE_SIZE]
        timing = self.time_offset_s + float(step[-2]), self.readout_s + float(step[-1])
        return Calibration(poses, self.lens_steps + changes[:, POSE_SIZE:], *timing)

    def step_from(self, before: "Calibration") -> Array:
        step = np.empty(self.size)
        changes = step[:-TIMING_SIZE].reshape(-1, CAMERA_SIZE)
        for change, T, old in zip(changes, self.T_imu_cameras, before.T_imu_cameras, strict=True):
            change[:3], change[3:POSE_SIZE] = lie.so3_log(T[:3, :3] @ old[:3, :3].T), T[:3, 3] - old[:3, 3]
        changes[:, POSE_SIZE:] = self.lens_steps - before.lens_steps
        step[-TIMING_SIZE:] = self.time_offset_s - before.time_offset_s, self.readout_s - before.readout_s
        return step

    def views(self, frames: Array, T_imu_cameras: Array | None = None) -> Array:
        """Of own frames; or, with extrinsics for each frame, of teammates' too, whose observations need no lens."""
        if T_imu_cameras is None:
            T_imu_cameras = self.T_imu_cameras[None].repeat(len(frames), axis=0)
        views = reprojection.make_views(frames, T_imu_cameras, self.time_offset_s)
        views["readout_s"], views["lens_step"][:, : len(self.lens_steps)] = self.readout_s, self.lens_steps
        return views


def _own_root(T_imu_camera: Array) -> Array:
    """A root of one camera's own covariance.

    Calibration tools trade a lens's centre against the camera's angle, so the two are wrong together, and the optical
    axis's pixel stays where it is.
    """
    root = np.diag([*_OWN_SIGMAS, *_LENS_SIGMAS])
    root[:3, -2:] = T_imu_camera[:3, :3] @ np.array([[0.0, -1.0], [1.0, 0.0], [0.0, 0.0]]) * _LENS_SIGMAS[1:]
    return root

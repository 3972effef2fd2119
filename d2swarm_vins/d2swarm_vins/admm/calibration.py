"""The camera-IMU extrinsics and time offset, as states of the window."""

from dataclasses import dataclass, replace

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.rig import Rig

# Prior sigmas of rotation and translation. Cameras are calibrated far better to each other than to the IMU.
_COMMON_SIGMAS = np.repeat([np.radians(1.0), 0.005], 3)
_OWN_SIGMAS = np.repeat([np.radians(0.1), 0.0001], 3)
_TIME_OFFSET_SIGMA_S = 0.01
_FIXED_SIGMA = 1e-6


@dataclass(frozen=True, eq=False)
class Calibration:
    """A step is a rotation about the IMU's axes and a shift for each camera, then a change of the time offset."""

    T_imu_cameras: Array
    time_offset_s: float = 0.0  # on top of the rig's, which the front-end has applied

    @property
    def size(self) -> int:
        return 6 * len(self.T_imu_cameras) + 1

    def information(self, is_free: bool) -> Array:
        """How well a calibration is known before the flight."""
        centres, covariance = self.T_imu_cameras[:, :3, 3], _FIXED_SIGMA**2 * np.eye(self.size)
        if is_free:
            as_one_body = np.vstack([lie.adjoint(lie.pose(np.eye(3), centres.mean(0) - centre)) for centre in centres])
            covariance[:-1, :-1] = as_one_body * _COMMON_SIGMAS**2 @ as_one_body.T
            covariance += np.diag([*np.tile(_OWN_SIGMAS, len(centres)), _TIME_OFFSET_SIGMA_S]) ** 2
        return np.linalg.inv(covariance)

    def stepped(self, step: Array) -> "Calibration":
        poses = self.T_imu_cameras.copy()
        for T, change in zip(poses, step[:-1].reshape(-1, 6), strict=True):
            T[:3, :3] = lie.so3_exp(change[:3]) @ T[:3, :3]
            T[:3, 3] += change[3:]
        return Calibration(poses, self.time_offset_s + float(step[-1]))

    def step_from(self, before: "Calibration") -> Array:
        step = np.empty(self.size)
        for change, T, old in zip(step[:-1].reshape(-1, 6), self.T_imu_cameras, before.T_imu_cameras, strict=True):
            change[:3], change[3:] = lie.so3_log(T[:3, :3] @ old[:3, :3].T), T[:3, 3] - old[:3, 3]
        step[-1] = self.time_offset_s - before.time_offset_s
        return step

    def applied_to(self, rig: Rig) -> Rig:
        cameras = tuple(replace(c, T_imu_camera=T) for c, T in zip(rig.cameras, self.T_imu_cameras, strict=True))
        return replace(rig, cameras=cameras, camera_time_offset_s=rig.camera_time_offset_s + self.time_offset_s)

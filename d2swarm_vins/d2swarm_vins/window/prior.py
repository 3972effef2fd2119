"""What the window remembers of the frames and landmarks that have left it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_estimation.tables import FRAME_SIZE, frame_steps
from d2swarm_vins.window.calibration import Calibration

# Of the first frame. Yaw and position define the odom frame; tilt and velocity are unknown; biases are typical.
_FIRST_SIGMAS = np.array([0.3, 0.3, 1e-4, *[1e-4] * 3, *[3.0] * 3, *[0.1] * 3, *[0.1] * 3])


@dataclass(frozen=True, eq=False)
class Prior:
    """A quadratic cost in the steps from its own copy of the calibration and of the window's oldest frames."""

    calibration: Calibration
    frames: Array
    H: Array
    g: Array

    @staticmethod
    def first(calibration: Calibration, calibrate: bool, frames: Array) -> "Prior":
        H = block_diag(calibration.information(calibrate), np.diag(_FIRST_SIGMAS**-2))
        return Prior(calibration, frames[:1].copy(), H, np.zeros(len(H)))

    def add_to(self, H: Array, g: Array, calibration: Calibration, frames: Array) -> None:
        step = np.concatenate([calibration.step_from(self.calibration), frame_steps(self.frames, frames).ravel()])
        H[: len(step), : len(step)] += self.H
        g[: len(step)] += self.g + self.H @ step

    def shifted(self, shift: Array) -> "Prior":
        """The same knowledge, after every position has had `shift` added."""
        frames, old_from_new = self.frames.copy(), np.eye(FRAME_SIZE)
        frames["p"] += shift
        old_from_new[3:6, :3] = -lie.hat(shift)
        A = block_diag(np.eye(self.calibration.size), *[old_from_new] * len(frames))
        return Prior(self.calibration, frames, A.T @ self.H @ A, A.T @ self.g)

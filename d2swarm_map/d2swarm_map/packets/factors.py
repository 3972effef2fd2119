"""The visual and inertial factors of a subgraph (Eq. 1, 2 and 10), whitened.

A keyframe's step is a turn about odom's axes, then changes of its position, velocity, gyro and accelerometer bias.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.packets import Subgraph
from d2swarm_estimation.inertial import add_inertial
from d2swarm_estimation.points import reproject
from d2swarm_estimation.tables import FRAME
from d2swarm_map.packets.quantities import (
    hats,
    rotation_vectors,
    rotations,
    shifted,
    sum_by,
    times,
    unpack_bearings,
    unpack_roots,
)

STATE_SIZE = 15
_MIN_PARALLAX = np.radians(0.3)
_MIN_RANGE_M = 0.1


@dataclass(frozen=True, eq=False)
class States:
    R: Array
    vectors: Array  # (keyframes, 12): position, velocity and the biases

    @staticmethod
    def first_guess(subgraph: Subgraph) -> "States":
        T = subgraph.T_odom_imu
        return States(T[:, :3, :3], np.hstack([T[:, :3, 3], subgraph.velocities, np.tile(subgraph.bias, (len(T), 1))]))

    @property
    def positions(self) -> Array:
        return self.vectors[:, :3]

    def moved(self, steps: Array) -> "States":
        return States(rotations(steps[:, :3]) @ self.R, self.vectors + steps[:, 3:])

    def steps_from(self, other: "States") -> Array:
        return np.hstack([rotation_vectors(self.R @ other.R.swapaxes(1, 2)), self.vectors - other.vectors])


class Observations:
    """The rays of a subgraph, each in its keyframe's IMU frame."""

    def __init__(self, subgraph: Subgraph) -> None:
        self.landmark_count = len(subgraph.seen)
        self.landmarks, cameras, self.keyframes = np.nonzero(subgraph.seen)
        T_imu_camera = (shifted(subgraph.mount_shifts)[:, None] @ subgraph.T_imu_camera)[self.keyframes, cameras]
        self._origins = T_imu_camera[:, :3, 3]
        self._directions = times(T_imu_camera[:, :3, :3], unpack_bearings(subgraph.bearings))
        self._sigmas_rad = subgraph.sigmas_rad[cameras, None]

    def triangulate(self, states: States) -> tuple[Array, Array]:
        """The landmarks, and which are well constrained: ahead of their cameras, and seen from different angles."""
        R, count = states.R[self.keyframes], self.landmark_count
        centres, directions = states.positions[self.keyframes] + times(R, self._origins), times(R, self._directions)
        across = np.eye(3) - directions[:, :, None] * directions[:, None]
        matrices = sum_by(self.landmarks, across, count) + 1e-12 * np.eye(3)
        points = np.linalg.solve(matrices, sum_by(self.landmarks, times(across, centres), count)[..., None])[..., 0]
        too_near = np.sum((points[self.landmarks] - centres) * directions, axis=1) < _MIN_RANGE_M
        least_spread = np.bincount(self.landmarks, minlength=count).clip(1) * (_MIN_PARALLAX / 2) ** 2
        is_sound = np.linalg.eigvalsh(matrices)[:, 0] > least_spread
        is_sound[self.landmarks[too_near]] = False
        return points, is_sound

    def linearise(self, states: States, points: Array) -> tuple[Array, Array]:
        """Residuals, and their Jacobians to the keyframes' turns and shifts."""
        R, arms = states.R[self.keyframes], points[self.landmarks] - states.positions[self.keyframes]
        residuals, jacobians = reproject(arms, times(R, self._origins), times(R, self._directions))
        return residuals / self._sigmas_rad, jacobians / self._sigmas_rad[:, None]


def with_observations(subgraph: Subgraph, kept: Array) -> Subgraph:
    """The subgraph with only these of its observations, and without the landmarks that then have none."""
    seen = subgraph.seen.copy()
    seen[seen > 0] = kept
    return replace(subgraph, seen=seen[seen.any(axis=(1, 2))], bearings=subgraph.bearings[kept])


class InertialFactors:
    """Those between consecutive keyframes."""

    def __init__(self, subgraph: Subgraph) -> None:
        self._frames = np.zeros(len(subgraph.keyframe_ids), FRAME)
        later, dt = self._frames[1:], np.diff(subgraph.keyframe_ids) / NS_PER_S
        turns, later["dp"], later["dv"] = np.hsplit(subgraph.increments, 3)
        later["dt"], later["dR"] = dt, rotations(turns)
        later["bias_then"], later["bias_jacobian"] = subgraph.bias, subgraph.bias_jacobians
        whitening = np.linalg.inv(unpack_roots(subgraph.increment_roots, 9))
        later["information"][:, :9, :9] = whitening.swapaxes(1, 2) @ whitening
        later["information"][:, 9:, 9:] = np.diag(subgraph.bias_walks**-2.0) / dt[:, None, None]

    def normal_equations(self, states: States) -> tuple[Array, Array]:
        """The information and the gradient."""
        frames, size = self._frames, STATE_SIZE * len(self._frames)
        frames["R"], frames["p"] = states.R, states.positions - states.positions[0]
        frames["v"], frames["bias"] = states.vectors[:, 3:6], states.vectors[:, 6:]
        H, g = np.zeros((size, size)), np.zeros(size)
        add_inertial(frames, H, g, 0)
        blocks = np.tile(np.eye(STATE_SIZE), (len(frames), 1, 1))  # there, a turn takes position and velocity along
        blocks[:, 3:6, :3], blocks[:, 6:9, :3] = hats(frames["p"]), hats(frames["v"])
        to_theirs = block_diag(*blocks)
        return to_theirs.T @ H @ to_theirs, g @ to_theirs


def warm_up() -> None:
    add_inertial(np.zeros(1, FRAME), np.zeros((1, 1)), np.zeros(1), 0)

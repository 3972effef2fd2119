"""The visual and inertial factors of a subgraph (Eq. 1, 2 and 10), whitened.

A keyframe's step is a turn about odom's axes, then changes of its position, velocity, gyro and accelerometer bias.
"""

from dataclasses import dataclass, replace

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array, normalised
from d2swarm_core.messages.packets import Subgraph
from d2swarm_estimation.imu import GRAVITY_VECTOR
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
        across = normalised(np.cross(self._directions, np.eye(3)[np.abs(self._directions).argmin(axis=1)]))
        axes = np.stack([across, np.cross(self._directions, across)], axis=1)
        self._axes = axes / subgraph.sigmas_rad[cameras, None, None]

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

    def linearise(self, states: States, points: Array) -> tuple[Array, Array, Array]:
        """Residuals, their Jacobians to the keyframes' turns and shifts, and to the landmarks."""
        R, arms = states.R[self.keyframes], points[self.landmarks] - states.positions[self.keyframes]
        rays = times(R.swapaxes(1, 2), arms) - self._origins
        ranges = np.linalg.norm(rays, axis=1, keepdims=True)
        residuals = times(self._axes, rays / ranges)
        by_point = (self._axes - residuals[:, :, None] * (rays / ranges)[:, None]) @ R.swapaxes(1, 2) / ranges[:, None]
        return residuals, np.concatenate([by_point @ hats(arms), -by_point], axis=2), by_point


def with_observations(subgraph: Subgraph, kept: Array) -> Subgraph:
    """The subgraph with only these of its observations, and without the landmarks that then have none."""
    seen = subgraph.seen.copy()
    seen[seen > 0] = kept
    return replace(subgraph, seen=seen[seen.any(axis=(1, 2))], bearings=subgraph.bearings[kept])


def inertial_factors(subgraph: Subgraph, states: States) -> tuple[Array, Array]:
    """For each pair of consecutive keyframes, the residual and its 15x30 Jacobian."""
    dt = np.diff(subgraph.keyframe_ids)[:, None] / NS_PER_S
    (p, v, biases), Rt = np.split(states.vectors, [3, 6], axis=1), states.R[:-1].swapaxes(1, 2)
    correction = times(subgraph.bias_jacobians, biases[:-1] - subgraph.bias)
    dR = rotations(subgraph.increments[:, :3]) @ rotations(correction[:, :3])
    dp, dv = p[1:] - p[:-1] - dt * (v[:-1] + dt * GRAVITY_VECTOR / 2), v[1:] - v[:-1] - dt * GRAVITY_VECTOR
    turn_error = rotation_vectors(dR.swapaxes(1, 2) @ Rt @ states.R[1:])
    motion_error = np.hstack([times(Rt, dp), times(Rt, dv)]) - subgraph.increments[:, 3:] - correction[:, 3:]
    residuals = np.hstack([turn_error, motion_error, np.diff(biases, axis=0)])

    J, log_jacobian = np.zeros((len(dt), STATE_SIZE, 2 * STATE_SIZE)), np.eye(3) + hats(turn_error) / 2
    J[:, :3, 15:18] = log_jacobian @ states.R[1:].swapaxes(1, 2)
    J[:, :3, :3], J[:, 3:6, :3], J[:, 6:9, :3] = -J[:, :3, 15:18], Rt @ hats(dp), Rt @ hats(dv)
    J[:, 3:6, 3:6], J[:, 3:6, 6:9], J[:, 3:6, 18:21] = -Rt, -dt[:, None] * Rt, Rt
    J[:, 6:9, 6:9], J[:, 6:9, 21:24] = -Rt, Rt
    J[:, :9, 9:15] = -subgraph.bias_jacobians
    J[:, :3, 9:15] = log_jacobian.swapaxes(1, 2) @ (np.eye(3) - hats(correction[:, :3]) / 2) @ J[:, :3, 9:15]
    J[:, 9:, 9:15], J[:, 9:, 24:] = -np.eye(6), np.eye(6)

    whitening = np.zeros((len(dt), STATE_SIZE, STATE_SIZE))
    whitening[:, :9, :9] = np.linalg.inv(unpack_roots(subgraph.increment_roots, 9))
    whitening[:, 9:, 9:] = np.diag(1 / subgraph.bias_walks) / np.sqrt(dt[:, None])
    return times(whitening, residuals), whitening @ J

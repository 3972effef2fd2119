"""The filter's state (Eq. 5, without the extrinsics), its prediction (Eq. 4 and 6) and its correction."""

from dataclasses import dataclass, replace

import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_core.lie import hat, matmul, matvec, pose, so3_exp
from d2swarm_core.rig import ImuNoise

# The error state. The rotation error is about odom's axes: R = Exp(error) · estimate.
ROTATION, POSITION, VELOCITY, GYRO_BIAS, ACCEL_BIAS, GRAVITY_VECTOR = (slice(k, k + 3) for k in range(0, 18, 3))
SIZE = 18

_GYRO_VIBRATION = 2e-3  # rad/s/√Hz
_ACCEL_VIBRATION = 3e-2  # m/s²/√Hz
_LONGEST_STEP_S = 0.05  # a longer one is a gap in the samples, over which the motion is nearly unknown
_GAP_GYRO, _GAP_ACCEL = 0.3, 2.0


@dataclass(frozen=True, eq=False)
class State:
    t_ns: int
    R: Array  # of the IMU in odom
    vector: Array  # (18,), laid out as the error state; its rotation part is 0
    covariance: Array

    @property
    def position(self) -> Array:
        return self.vector[POSITION]

    @property
    def velocity(self) -> Array:
        return self.vector[VELOCITY]

    @property
    def T_odom_imu(self) -> Array:
        return pose(self.R, self.position)

    def plus(self, error: Array) -> "State":
        vector = self.vector + error
        vector[ROTATION] = 0.0
        return State(self.t_ns, so3_exp(error[ROTATION]) @ self.R, vector, self.covariance)


def process_noise(imu: ImuNoise) -> Array:
    """Variance per second of each part of the error state."""
    gyro, accel = np.hypot(imu.gyro, _GYRO_VIBRATION), np.hypot(imu.accel, _ACCEL_VIBRATION)
    return np.repeat([gyro, 0.0, accel, max(imu.gyro_walk, 1e-4), max(imu.accel_walk, 3e-3), 0.0], 3) ** 2


def predict(state: State, steps: Array, t_ns: int, noise: Array) -> tuple[State, Array]:
    """The state after IMU steps (see `ImuBuffer`) that end at `t_ns`, and the 3x4 poses around each step."""
    path, vector = integrate(state.R, state.vector, steps)
    covariance = _propagate_covariance(state.covariance, path, steps, state.vector[ACCEL_BIAS], noise)
    return State(t_ns, path[-1, :, :3].copy(), vector, covariance), path


def kalman_step(covariance: Array, information: Array, gradient: Array) -> tuple[Array, Array]:
    """The error and the covariance after adding the cost ½ δᵀ·information·δ + gradientᵀ·δ on the pose's error δ."""
    gain = np.linalg.solve(np.eye(6) + covariance[:6, :6] @ information, covariance[:6]).T
    return -gain @ gradient, covariance - gain @ (information @ covariance[:6])


def with_covariance(state: State, covariance: Array) -> State:
    return replace(state, covariance=(covariance + covariance.T) / 2)


@kernel
def integrate(R: Array, start: Array, steps: Array) -> tuple[Array, Array]:
    """Midpoint integration: the 3x4 poses around each step, and the last state vector."""
    path, vector = np.empty((len(steps) + 1, 3, 4)), start.copy()
    turn, force = np.empty(3), np.empty(3)
    for k in range(len(path)):
        if k > 0:
            dt = steps[k - 1, 0]
            for i in range(3):
                turn[i] = (steps[k - 1, 1 + i] - vector[9 + i]) * dt / 2
                force[i] = steps[k - 1, 4 + i] - vector[12 + i]
            half_turn = so3_exp(turn)
            halfway = matmul(R, half_turn)
            R, pushed = matmul(halfway, half_turn), matvec(halfway, force)
            for i in range(3):
                gained = (pushed[i] + vector[15 + i]) * dt
                vector[3 + i] += (vector[6 + i] + gained / 2) * dt
                vector[6 + i] += gained
        for i in range(3):
            path[k, i, 0], path[k, i, 1], path[k, i, 2], path[k, i, 3] = R[i, 0], R[i, 1], R[i, 2], vector[3 + i]
    return path, vector


@kernel
def _propagate_covariance(start: Array, path: Array, steps: Array, accel_bias: Array, noise: Array) -> Array:
    """F P Fᵀ + Q over every step."""
    P, F, force = start.copy(), np.zeros((9, SIZE)), np.empty(3)  # F - I, whose other rows are 0
    for k in range(1, len(path)):
        dt = steps[k - 1, 0]
        for i in range(3):
            force[i] = 0.0
            for j in range(3):
                force[i] += (path[k - 1, i, j] + path[k, i, j]) / 2 * (steps[k - 1, 4 + j] - accel_bias[j])
        lean = hat(force)
        for i in range(3):
            F[3 + i, 6 + i], F[6 + i, 15 + i], F[3 + i, 15 + i] = dt, dt, dt * dt / 2
            for j in range(3):
                F[i, 9 + j] = F[6 + i, 12 + j] = -(path[k - 1, i, j] + path[k, i, j]) / 2 * dt
                F[6 + i, j] = -lean[i, j] * dt
                F[3 + i, j], F[3 + i, 12 + j] = F[6 + i, j] * dt / 2, F[6 + i, 12 + j] * dt / 2
        for _ in range(2):  # P becomes (F P)ᵀ, twice
            change = matmul(F, P)
            for i in range(9):
                for j in range(SIZE):
                    P[i, j] += change[i, j]
            for i in range(SIZE):
                for j in range(i):
                    P[i, j], P[j, i] = P[j, i], P[i, j]
        for i in range(SIZE):
            P[i, i] += noise[i] * dt
        if dt > _LONGEST_STEP_S:
            for i in range(3):
                P[i, i] += _GAP_GYRO**2 * dt
                P[3 + i, 3 + i] += _GAP_ACCEL**2 * dt**3 / 3
                P[3 + i, 6 + i] += _GAP_ACCEL**2 * dt**2 / 2
                P[6 + i, 3 + i] += _GAP_ACCEL**2 * dt**2 / 2
                P[6 + i, 6 + i] += _GAP_ACCEL**2 * dt
    return P

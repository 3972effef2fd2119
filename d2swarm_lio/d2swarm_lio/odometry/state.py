"""The filter's state (Eq. 5, without the extrinsics), its prediction (Eq. 4 and 6) and its correction."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv

from d2swarm_core.arrays import NS_PER_S, Array, kernel
from d2swarm_core.lie import hat, matmul, matvec, pose, so3_exp
from d2swarm_core.rig import ImuNoise
from d2swarm_estimation.imu import ImuBuffer, preintegrate

# The error state. The rotation error is about odom's axes: R = Exp(error) · estimate. MOUNT turns the LiDAR about the
# IMU's axes, and a scan stamped t was taken at t + TIME_OFFSET. Cameras and their landmarks follow, if there are any.
ROTATION, POSITION, VELOCITY, GYRO_BIAS, ACCEL_BIAS, GRAVITY_VECTOR, MOUNT = (slice(k, k + 3) for k in range(0, 21, 3))
BIASES = slice(GYRO_BIAS.start, ACCEL_BIAS.stop)
TIME_OFFSET, SIZE = 21, 22

_EYE = np.eye(3)
_BIAS_ROWS = np.arange(BIASES.start, BIASES.stop)


@dataclass(frozen=True, eq=False)
class State:
    t_ns: int
    R: Array  # of the IMU in odom
    vector: Array  # laid out as the error state; its rotation part is 0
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

    def plus(self, error: Array, covariance: Array | None = None) -> "State":
        vector = self.vector + error
        vector[ROTATION] = 0.0
        covariance = self.covariance if covariance is None else (covariance + covariance.T) / 2
        return State(self.t_ns, so3_exp(error[ROTATION]) @ self.R, vector, covariance)

    def at(self, t_ns: int, imu: ImuBuffer) -> "State":
        """Moved by the IMU to an instant shortly before or after. The covariance stays as it is."""
        if t_ns == self.t_ns:
            return self
        steps = imu.steps(min(t_ns, self.t_ns), max(t_ns, self.t_ns))
        if t_ns < self.t_ns:
            steps = steps[::-1].copy()
            steps[:, 0] *= -1
        path, vector = trajectory(self.R, self.vector, steps)
        return State(t_ns, path[-1, :, :3].copy(), vector, self.covariance)


def predict(state: State, steps: Array, t_ns: int, noise: ImuNoise) -> State:
    """The state after IMU steps (see `ImuBuffer`) that end at `t_ns`."""
    dt, vector = (t_ns - state.t_ns) / NS_PER_S, state.vector.copy()
    dR, dp, dv, by_bias, increment_covariance = preintegrate(steps, vector[BIASES], noise.gyro, noise.accel)
    R, shift, gain = state.R @ dR, state.R @ dp, state.R @ dv
    vector[POSITION] += dt * (state.velocity + dt / 2 * vector[GRAVITY_VECTOR]) + shift
    vector[VELOCITY] += dt * vector[GRAVITY_VECTOR] + gain

    to_odom, F = np.zeros((9, 9)), np.eye(9, MOUNT.start)  # F's other rows are those of the identity
    to_odom[ROTATION, ROTATION], to_odom[POSITION, POSITION], to_odom[VELOCITY, VELOCITY] = R, state.R, state.R
    F[POSITION, ROTATION], F[VELOCITY, ROTATION], F[:, BIASES] = hat(-shift), hat(-gain), to_odom @ by_bias
    F[POSITION, VELOCITY] = F[VELOCITY, GRAVITY_VECTOR] = dt * _EYE
    F[POSITION, GRAVITY_VECTOR] = dt * dt / 2 * _EYE
    P = state.covariance.copy()
    P[:9] = F @ P[: MOUNT.start]
    P[:, :9] = P[:, : MOUNT.start] @ F.T
    P[:9, :9] += to_odom @ increment_covariance @ to_odom.T
    P[_BIAS_ROWS, _BIAS_ROWS] += 3 * [dt * noise.gyro_walk**2] + 3 * [dt * noise.accel_walk**2]
    return State(t_ns, R, vector, P)


def pose_jacobian(state: State, turn_rate: Array, lag_s: float) -> Array:
    """Of the IMU's pose `lag_s` after the state: by the error state, and in its last column by that time."""
    H = np.eye(6, SIZE)
    H[ROTATION, GYRO_BIAS], H[POSITION, VELOCITY] = -lag_s * state.R, lag_s * _EYE
    H[ROTATION, TIME_OFFSET], H[POSITION, TIME_OFFSET] = state.R @ turn_rate, state.velocity
    return H


def corrected(state: State, H: Array, information: Array, gradient: Array) -> State:
    """After adding the cost ½ δᵀ·information·δ + gradientᵀ·δ on δ = H · (the first errors)."""
    HP = H @ state.covariance[: H.shape[1]]
    gain = solved(np.eye(len(H)) + HP[:, : H.shape[1]] @ H.T @ information, HP).T
    return state.plus(-gain @ gradient, state.covariance - gain @ (information @ HP))


def solved(A: Array, B: Array) -> Array:
    """A⁻¹ B. NumPy's checks cost several times the solution of so small a system."""
    *_, solution, failure = dgesv(A, B)
    if failure:
        raise np.linalg.LinAlgError("the matrix is singular")
    return solution


@kernel
def trajectory(R: Array, start: Array, steps: Array) -> tuple[Array, Array]:
    """The 3x4 poses around each step, and the last state vector. Steps of negative duration lead back in time.

    It integrates as `preintegrate` does, but keeps every pose, which deskewing needs, and costs no covariance.
    """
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

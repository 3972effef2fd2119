"""IMU samples: buffering, preintegration (Forster et al., On-Manifold Preintegration) and prediction.

A *step* is a row of duration in seconds, mean gyro xyz and mean accelerometer xyz. A bias is gyro xyz, accelerometer
xyz. Errors of a preintegration are ordered rotation, position, velocity.
"""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array, in_place_kernel, kernel
from d2swarm_core.lie import hat, matmul, matvec, so3_exp
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_core.rig import GRAVITY

GRAVITY_VECTOR = np.array([0.0, 0.0, -GRAVITY])


class ImuBuffer:
    """The newest samples, at least `capacity` of them."""

    def __init__(self, capacity: int = 8192) -> None:
        self._capacity, self._count = capacity, 0
        self._t_ns, self._readings = np.empty(2 * capacity, np.int64), np.empty((2 * capacity, 6))
        self._clipped = np.zeros(2 * capacity, bool)

    def __len__(self) -> int:
        return self._count

    @property
    def oldest_ns(self) -> int:
        return int(self._t_ns[0])

    @property
    def newest_ns(self) -> int:
        return int(self._t_ns[self._count - 1])

    def add(self, samples: ImuSamples) -> None:
        added = min(len(samples.t_ns), self._capacity)
        if self._count + added > len(self._t_ns):
            kept = slice(self._count - self._capacity, self._count)
            self._t_ns[: self._capacity], self._readings[: self._capacity] = self._t_ns[kept], self._readings[kept]
            self._clipped[: self._capacity] = self._clipped[kept]
            self._count = self._capacity
        rows = slice(self._count, self._count + added)
        self._t_ns[rows] = samples.t_ns[-added:]
        self._readings[rows, :3], self._readings[rows, 3:] = samples.gyro[-added:], samples.accel[-added:]
        self._clipped[rows] = False if samples.clipped is None else samples.clipped[-added:]
        self._count += added

    @staticmethod
    def warm_up() -> None:
        _steps(np.zeros(1, np.int64), np.zeros((1, 6)), 0, 1, 1, 1)

    def between(self, start_ns: int, end_ns: int) -> tuple[Array, Array]:
        """The readings from start_ns to end_ns, gyro first, and whether the accelerometer was clipped in each."""
        first, last = self._t_ns[: self._count].searchsorted((start_ns, end_ns + 1))
        return self._readings[first:last], self._clipped[first:last]

    def steps(self, start_ns: int, end_ns: int) -> Array:
        """Steps that cover the span exactly. Readings are interpolated, and held beyond the buffer's ends."""
        t_ns = self._t_ns[: self._count]
        return _steps(t_ns, self._readings, start_ns, end_ns, *t_ns.searchsorted((start_ns + 1, end_ns)).tolist())

    def mean(self, start_ns: int, end_ns: int) -> Array:
        """The mean gyro and accelerometer readings over a span."""
        steps = self.steps(start_ns, end_ns)
        return steps[:, 0] @ steps[:, 1:] * (NS_PER_S / (end_ns - start_ns))


@kernel
def _steps(t_ns: Array, readings: Array, start_ns: int, end_ns: int, first: int, last: int) -> Array:
    """`first` is the first sample after the start, and `last` the first at or after the end."""
    steps = np.zeros((max(last - first + 1, 1), 7))
    for n in range(last - first + 1):
        begin = start_ns if n == 0 else t_ns[first + n - 1]
        end = end_ns if first + n == last else t_ns[first + n]
        before, after = max(first + n - 1, 0), min(first + n, len(t_ns) - 1)
        share = (begin - t_ns[before] + 0.5 * (end - begin)) / max(t_ns[after] - t_ns[before], 1)
        steps[n, 0] = (end - begin) / NS_PER_S
        for k in range(6):
            steps[n, 1 + k] = readings[before, k] + share * (readings[after, k] - readings[before, k])
    return steps


@kernel
def preintegrate(
    steps: Array, bias: Array, gyro_noise: float, accel_noise: float
) -> tuple[Array, Array, Array, Array, Array]:
    """Rotation, position and velocity increments without gravity, their 9x6 Jacobian to the bias, and covariance.

    The noises are densities. The true rotation increment is R · Exp(error).
    """
    R, p, v, vectors = np.zeros((3, 3)), np.zeros(3), np.zeros(3), np.empty((2, 3))
    R[0, 0] = R[1, 1] = R[2, 2] = 1.0
    half_turn, force = vectors[0], vectors[1]
    jacobian, covariance, G = np.zeros((9, 6)), np.zeros((9, 9)), np.zeros((9, 6))
    for n in range(len(steps)):
        dt = steps[n, 0]
        for k in range(3):
            half_turn[k], force[k] = 0.5 * dt * (steps[n, 1 + k] - bias[k]), steps[n, 4 + k] - bias[3 + k]
        half = so3_exp(half_turn)
        turn, middle = matmul(half, half), matmul(R, half)
        acceleration = matvec(middle, force)
        tilt_effect, R = matmul(hat(acceleration), R), matmul(R, turn)
        for i in range(3):
            for j in range(3):  # the error after a step = F · the error before - dt · G · the error of the readings
                G[i, j], G[6 + i, j], G[6 + i, 3 + j] = half[j, i], -0.5 * dt * tilt_effect[i, j], middle[i, j]
                G[3 + i, j], G[3 + i, 3 + j] = 0.5 * dt * G[6 + i, j], 0.5 * dt * middle[i, j]
            p[i] += dt * (v[i] + 0.5 * dt * acceleration[i])
            v[i] += dt * acceleration[i]
        _carry_errors(jacobian, turn, tilt_effect, dt)
        _carry_errors(covariance, turn, tilt_effect, dt)
        for i in range(9):
            for j in range(i):
                covariance[i, j], covariance[j, i] = covariance[j, i], covariance[i, j]
        _carry_errors(covariance, turn, tilt_effect, dt)
        for i in range(9):
            for k in range(6):
                jacobian[i, k] -= dt * G[i, k]
                share = dt * (gyro_noise if k < 3 else accel_noise) ** 2 * G[i, k]
                for j in range(9):
                    covariance[i, j] += share * G[j, k]
        for i in range(3, 6):  # noise varies within a step too; without this, one step's covariance is singular
            covariance[i, i] += accel_noise**2 * dt**3 / 12
    return R, p, v, jacobian, covariance


@in_place_kernel
def _carry_errors(errors: Array, turn: Array, tilt_effect: Array, dt: float) -> None:
    """Multiply columns of errors by F, most of which is zeros and ones."""
    for n in range(errors.shape[1]):
        x, y, z = errors[0, n], errors[1, n], errors[2, n]
        for i in range(3):
            change = -dt * (tilt_effect[i, 0] * x + tilt_effect[i, 1] * y + tilt_effect[i, 2] * z)
            errors[i, n] = turn[0, i] * x + turn[1, i] * y + turn[2, i] * z
            errors[3 + i, n] += dt * (errors[6 + i, n] + 0.5 * change)
            errors[6 + i, n] += change


def propagate(T: Array, velocity: Array, dt: float, dR: Array, dp: Array, dv: Array) -> tuple[Array, Array]:
    """The pose and velocity, in a gravity-aligned frame, after preintegrated increments."""
    R, after = T[:3, :3], T.copy()
    after[:3, :3] = R @ dR
    after[:3, 3] += dt * (velocity + 0.5 * dt * GRAVITY_VECTOR) + R @ dp
    return after, velocity + dt * GRAVITY_VECTOR + R @ dv


def warm_up() -> None:
    lie.warm_up()
    ImuBuffer.warm_up()
    preintegrate(np.zeros((1, 7)), np.zeros(6), 0.0, 0.0)

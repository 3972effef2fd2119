"""Odometry at the IMU's rate. At hundreds of messages a second, each is one kernel call on the last one's bytes."""

import struct
from collections import deque

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array, kernel
from d2swarm_core.lie import matmul, matvec, so3_exp, to_quaternion
from d2swarm_core.messages.odometry import Odometry
from d2swarm_core.rig import GRAVITY
from d2swarm_io.streams.imu import Reading, Sample
from d2swarm_ros import standard

_LONGEST_NS = NS_PER_S
# A nav_msgs/Odometry in CDR has its stamp after four bytes, and ends with these doubles.
_STAMP = struct.Struct("<iI")
_POSITION, _QUATERNION, _COVARIANCE, _LINEAR, _ANGULAR, _DOUBLES = 0, 3, 7, 43, 46, 85


class Predictor:
    """Integrates the IMU from the estimator's last state."""

    def __init__(self, frame: str, child_frame: str) -> None:
        self._frames = frame, child_frame
        self._samples: deque[Sample] = deque(maxlen=2000)
        self._state: Odometry | None = None
        self._is_new, self._t_ns = False, 0
        self._reading: Reading = ()  # the last one integrated
        self._message, self._doubles, self._motion = bytearray(), np.empty(0), np.empty((0, 3))

    def start_from(self, state: Odometry | None) -> None:
        self._state, self._is_new = state, True

    def add(self, samples: list[Sample]) -> bytes | None:
        """The message at the last of them, if that is shortly after the state."""
        self._samples += samples
        if not (samples and self._state and 0 < samples[-1][0] - self._state.t_ns <= _LONGEST_NS):
            return None
        if self._is_new:
            samples = self._restart(self._state)
        for t_ns, reading in samples:
            if t_ns > self._t_ns:
                times_s = (t_ns - self._t_ns) / NS_PER_S, (t_ns - self._state.t_ns) / NS_PER_S
                _advance(self._motion, np.array((*self._reading, *reading, *times_s)), self._doubles)
                self._t_ns = t_ns
            self._reading = reading
        _STAMP.pack_into(self._message, 4, *divmod(self._t_ns, NS_PER_S))
        return bytes(self._message)

    def _restart(self, state: Odometry) -> list[Sample]:
        """Returns the samples from the last one before the state."""
        while len(self._samples) > 1 and self._samples[1][0] <= state.t_ns:
            self._samples.popleft()
        self._is_new, self._t_ns, self._reading = False, state.t_ns, self._samples[0][1]
        self._message = bytearray(standard.odometry(state, *self._frames))
        self._doubles = np.frombuffer(self._message, np.uint8)[-8 * _DOUBLES :].view(np.float64)
        T, variances = state.T_odom_imu, (state.covariance.diagonal()[3:], state.velocity_covariance.diagonal())
        self._motion = np.vstack([T[:3, :3], T[:3, 3], state.velocity, state.gyro_bias, state.accel_bias, *variances])
        return list(self._samples)


@kernel
def _advance(motion: Array, step: Array, doubles: Array) -> None:
    """`motion` has rows of R, position, velocity, both biases, and the state's variances of position and velocity.

    `step` is the reading before and after, the time between them, and the time since the state.
    """
    dt, age, half_turn, force = step[12], step[13], np.empty(3), np.empty(3)
    for k in range(3):
        half_turn[k] = 0.5 * dt * (0.5 * (step[k] + step[6 + k]) - motion[5, k])
        force[k] = 0.5 * (step[3 + k] + step[9 + k]) - motion[6, k]
    half = so3_exp(half_turn)
    middle = matmul(motion[:3], half)
    R, acceleration = matmul(middle, half), matvec(middle, force)
    acceleration[2] -= GRAVITY
    for k in range(3):
        motion[3, k] += dt * (motion[4, k] + 0.5 * dt * acceleration[k])
        motion[4, k] += dt * acceleration[k]
    for k in range(3):
        for j in range(3):
            motion[k, j] = R[k, j]
        doubles[_POSITION + k], doubles[_COVARIANCE + 7 * k] = motion[3, k], motion[7, k] + age**2 * motion[8, k]
        doubles[_LINEAR + k] = R[0, k] * motion[4, 0] + R[1, k] * motion[4, 1] + R[2, k] * motion[4, 2]
        doubles[_ANGULAR + k] = step[6 + k] - motion[5, k]
    for k, part in enumerate(to_quaternion(R)):
        doubles[_QUATERNION + k] = part


def warm_up() -> None:
    zero, predictor = np.zeros(3), Predictor("", "")
    predictor.start_from(Odometry(0, 0, np.eye(4), zero, zero, zero, zero, zero, np.eye(6), np.eye(3)))
    predictor.add([(1, 6 * (0.0,))])

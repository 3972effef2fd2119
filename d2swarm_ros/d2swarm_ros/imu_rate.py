"""Odometry at the IMU's rate. At hundreds of messages a second, each is one kernel call on the last one's bytes."""

import struct
from collections import deque
from dataclasses import replace

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array, kernel
from d2swarm_core.lie import matmul, matvec, pose, so3_exp, to_quaternion
from d2swarm_core.messages.odometry import Odometry
from d2swarm_core.rig import GRAVITY
from d2swarm_io.streams.imu import Reading, Sample
from d2swarm_ros import standard
from d2swarm_ros.body import body_motion

_LONGEST_NS = NS_PER_S
_STEP = struct.Struct("14d")  # fills an array in less time than NumPy takes
# A nav_msgs/Odometry in CDR has its stamp after four bytes, and ends with these doubles.
_STAMP = struct.Struct("<iI")
_POSITION, _QUATERNION, _COVARIANCE, _LINEAR, _ANGULAR, _DOUBLES = 0, 3, 7, 43, 46, 85


class Predictor:
    """Integrates the IMU from the estimator's last state."""

    def __init__(self, frame: str, child_frame: str, T_imu_body: Array | None = None) -> None:
        """The messages are of the airframe, which by default is the IMU."""
        self._frames, self._T_imu_body = (frame, child_frame), np.eye(4) if T_imu_body is None else T_imu_body
        self._samples: deque[Sample] = deque(maxlen=2000)
        self._state: Odometry | None = None
        self._is_new, self._t_ns = False, 0
        self._reading: Reading = ()  # the last one integrated
        self._step = np.empty(_STEP.size // 8)
        self._message, self._doubles, self._motion = bytearray(), np.empty(0), np.empty((0, 3))

    def start_from(self, state: Odometry | None) -> None:
        self._state, self._is_new = state, True

    def keep(self, samples: list[Sample]) -> None:
        """For later, with no prediction now."""
        self._samples += samples
        self._is_new = True

    def add(self, samples: list[Sample]) -> bytes | None:
        """The message at the last of them, if that is shortly after the state."""
        if not self.advance(samples):
            return None
        _STAMP.pack_into(self._message, 4, *divmod(self._t_ns, NS_PER_S))
        return bytes(self._message)

    def advance(self, samples: list[Sample]) -> bool:
        """To the last of them, if that is shortly after the state."""
        self._samples += samples
        if not (samples and self._state and 0 < samples[-1][0] - self._state.t_ns <= _LONGEST_NS):
            self._is_new = True
            return False
        if self._is_new:
            samples = self._restart(self._state)
        for t_ns, reading in samples:
            if t_ns > self._t_ns:
                times_s = (t_ns - self._t_ns) / NS_PER_S, (t_ns - self._state.t_ns) / NS_PER_S
                _STEP.pack_into(self._step.data, 0, *self._reading, *reading, *times_s)
                _advance(self._motion, self._step, self._doubles)
                self._t_ns = t_ns
            self._reading = reading
        return True

    def state(self) -> Odometry:
        """The IMU's, where `advance` has come to."""
        assert self._state
        covariance = self._state.covariance.copy()
        covariance[3:, 3:] += ((self._t_ns - self._state.t_ns) / NS_PER_S) ** 2 * self._state.velocity_covariance
        return replace(
            self._state,
            t_ns=self._t_ns,
            T_odom_imu=pose(self._motion[:3], self._motion[3]),
            velocity=self._motion[4].copy(),
            angular_velocity=self._reading[:3] - self._motion[5],
            covariance=covariance,
        )

    def _restart(self, state: Odometry) -> list[Sample]:
        """Returns the samples from the last one before the state."""
        while len(self._samples) > 1 and self._samples[1][0] <= state.t_ns:
            self._samples.popleft()
        self._is_new, self._t_ns, self._reading = False, state.t_ns, self._samples[0][1]
        self._message = bytearray(standard.odometry(motion := body_motion(state, self._T_imu_body), *self._frames))
        self._doubles = np.frombuffer(self._message, np.uint8)[-8 * _DOUBLES :].view(np.float64)
        T, variances = state.T_odom_imu, (motion.covariance.diagonal()[3:], state.velocity_covariance.diagonal())
        biases, mounting = (state.gyro_bias, state.accel_bias), self._T_imu_body[:3].T
        self._motion = np.vstack([T[:3, :3], T[:3, 3], state.velocity, *biases, *variances, mounting])
        return list(self._samples)


@kernel
def _advance(motion: Array, step: Array, doubles: Array) -> None:
    """`motion` has rows of R, position, velocity, both biases, the state's variances of position and velocity, and
    the airframe's axes and origin in the IMU's frame.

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
    turn, speed, R_odom_body = np.empty(3), np.empty(3), np.empty((3, 3))
    for k in range(3):
        turn[k] = step[6 + k] - motion[5, k]
        for j in range(3):
            motion[k, j] = R[k, j]
            R_odom_body[k, j] = R[k, 0] * motion[9 + j, 0] + R[k, 1] * motion[9 + j, 1] + R[k, 2] * motion[9 + j, 2]
    for k in range(3):
        i, j = (k + 1) % 3, (k + 2) % 3
        speed[k] = R[0, k] * motion[4, 0] + R[1, k] * motion[4, 1] + R[2, k] * motion[4, 2]
        speed[k] += turn[i] * motion[12, j] - turn[j] * motion[12, i]
    arm, speed, turn = matvec(R, motion[12]), matvec(motion[9:12], speed), matvec(motion[9:12], turn)
    for k in range(3):
        doubles[_POSITION + k], doubles[_LINEAR + k], doubles[_ANGULAR + k] = motion[3, k] + arm[k], speed[k], turn[k]
        doubles[_COVARIANCE + 7 * k] = motion[7, k] + age**2 * motion[8, k]
    for k, part in enumerate(to_quaternion(R_odom_body)):
        doubles[_QUATERNION + k] = part


def warm_up() -> None:
    lie.warm_up()
    zero, predictor = np.zeros(3), Predictor("", "")
    predictor.start_from(Odometry(0, 0, np.eye(4), zero, zero, zero, zero, zero, np.eye(6), np.eye(3)))
    predictor.add([(1, 6 * (0.0,))])

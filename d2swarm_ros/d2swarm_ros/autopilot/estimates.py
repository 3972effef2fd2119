"""What the autopilot is told, and when: the airframe's motion at a steady rate, with its quality and its resets."""

import math
from dataclasses import dataclass

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.health import Health, HealthState
from d2swarm_core.messages.odometry import Odometry
from d2swarm_io.streams.imu import Sample
from d2swarm_ros.body import Motion, body_motion
from d2swarm_ros.imu_rate import Predictor

FAILED, UNKNOWN = -1, 0  # MAVLink's qualities; the others are percentages
_QUALITY = {HealthState.GOOD: 100, HealthState.DEGRADED: 30, HealthState.LOST: FAILED}
# The IMU alone carries a state so far. A LiDAR's is a quarter of a second old before the next one comes.
_DEGRADED_AFTER_NS, _LOST_AFTER_NS = 400_000_000, 800_000_000
_NOTICE_NS = 100_000_000
_JUMP_M, _JUMP_RAD, _GAP_S = 0.1, math.radians(5), 0.3
FLU_TO_FRD = np.array([1.0, -1.0, -1.0])  # the signs from forward, left, up to forward, right, down


@dataclass(frozen=True)
class Estimate:
    motion: Motion
    quality: int
    reset_counter: int


class EstimateStream:
    """Predicts the last usable state to the IMU's newest sample.

    A lost state is never used. At a loss, the last usable one goes out for a moment more, marked as failed, so that the
    autopilot's log shows why. Then nothing is sent, because PX4 by default fuses whatever comes.
    """

    def __init__(self, T_imu_body: Array, rate_hz: float, reset_counter: int = 0) -> None:
        self._T_imu_body, self._period_ns, self._resets = T_imu_body, round(NS_PER_S / rate_hz), reset_counter
        self._last: Motion | None = None
        self._health: HealthState | None = None
        self.restart()

    def restart(self) -> None:
        """The drone starts anew, perhaps at an earlier time."""
        self._predictor = Predictor("", "")
        self._state: Odometry | None = None
        self._state_health = HealthState.GOOD
        self._failed_ns: int | None = None
        self._due_ns, self._is_new_frame = 0, True

    def on_health(self, health: Health) -> None:
        self._health = HealthState(health.state)

    def on_odometry(self, state: Odometry) -> None:
        numbers = (state.T_odom_imu, state.velocity, state.gyro_bias, state.accel_bias, state.covariance)
        is_finite = all(np.isfinite(array).all() for array in (*numbers, state.velocity_covariance))
        self._state_health = (self._health or HealthState.GOOD) if is_finite else HealthState.LOST
        if self._state_health != HealthState.LOST:
            self._is_new_frame |= self._state is None or state.session != self._state.session
            self._state = state
            self._predictor.start_from(state)

    def add(self, sample: Sample) -> Estimate | None:
        t_ns = sample[0]
        if not self._predictor.advance([sample]) or t_ns < self._due_ns:
            return None
        is_on_time = t_ns - self._due_ns < self._period_ns
        self._due_ns = (self._due_ns if is_on_time else t_ns) + self._period_ns
        quality = self._quality(t_ns)
        if quality == FAILED:
            self._failed_ns = self._failed_ns or t_ns
            if self._is_new_frame or t_ns - self._failed_ns > _NOTICE_NS:
                return None
        motion = body_motion(self._predictor.state(), self._T_imu_body)
        if quality != FAILED:
            if self._last and (self._is_new_frame or self._failed_ns or _jumps(self._last, motion)):
                self._resets += 1
            self._failed_ns, self._is_new_frame = None, False
        self._last = motion
        return Estimate(motion, quality, self._resets % 256)

    def _quality(self, t_ns: int) -> int:
        assert self._state
        age_ns = t_ns - self._state.t_ns
        by_age = HealthState((age_ns > _DEGRADED_AFTER_NS) + (age_ns > _LOST_AFTER_NS))
        health = max(self._health or HealthState.GOOD, self._state_health, by_age)
        return UNKNOWN if self._health is None and health == HealthState.GOOD else _QUALITY[health]


def in_frd(motion: Motion) -> Motion:
    """With y and z of both odom and the airframe reversed."""
    signs, pose_signs, six = FLU_TO_FRD, np.append(FLU_TO_FRD, 1.0), np.tile(FLU_TO_FRD, 2)
    return Motion(
        motion.t_ns,
        motion.T_odom_body * np.outer(pose_signs, pose_signs),
        motion.velocity * signs,
        motion.angular_velocity * signs,
        motion.covariance * np.outer(six, six),
        motion.velocity_covariance * np.outer(signs, signs),
    )


def _jumps(before: Motion, after: Motion) -> bool:
    """Whether the step between them is not what their twist says."""
    dt, R = (after.t_ns - before.t_ns) / NS_PER_S, after.T_odom_body[:3, :3]
    surprise_m = after.T_odom_body[:3, 3] - before.T_odom_body[:3, 3] - dt * R @ after.velocity
    turn = math.acos(min(max((np.vdot(R, before.T_odom_body[:3, :3]) - 1) / 2, -1.0), 1.0))
    return (
        dt > _GAP_S or math.hypot(*surprise_m) > _JUMP_M or turn > dt * math.hypot(*after.angular_velocity) + _JUMP_RAD
    )

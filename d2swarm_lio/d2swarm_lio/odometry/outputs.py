"""The filter's state as messages: odometry at each scan, and a keyframe now and then."""

import math
from dataclasses import replace

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.odometry import Keyframe, Odometry
from d2swarm_core.rig import GRAVITY
from d2swarm_estimation.imu import ImuBuffer
from d2swarm_lio.odometry.filter import DRIFT_LEVER_M, LidarFilter
from d2swarm_lio.odometry.state import ACCEL_BIAS, GRAVITY_VECTOR, GYRO_BIAS, VELOCITY, State

_TURN_SPAN_NS, _ACCELERATION_SPAN_NS = 20_000_000, 100_000_000  # long enough to average out vibration
_KEYFRAME_M, _KEYFRAME_COSINE = 1.0, math.cos(math.radians(40))
_SHORTEST_GAP_NS, _LONGEST_GAP_NS = NS_PER_S // 2, 5 * NS_PER_S
_DRIFT_SHAPE = np.diag(np.repeat([DRIFT_LEVER_M**-2, 1.0], 3))
_EASING_SPEED = 0.5  # m/s
_LEAST_STEP_VARIANCES = np.diag(np.repeat([0.001, 0.003], 3) ** 2)


def rates(state: State, imu: ImuBuffer) -> tuple[Array, Array]:
    """The angular velocity in the IMU's frame, and the acceleration in odom."""
    turn_rate = imu.mean(state.t_ns - _TURN_SPAN_NS, state.t_ns)[:3] - state.vector[GYRO_BIAS]
    force = imu.mean(state.t_ns - _ACCELERATION_SPAN_NS, state.t_ns)[3:] - state.vector[ACCEL_BIAS]
    return turn_rate, state.R @ force + state.vector[GRAVITY_VECTOR]


def odometry_of(own: LidarFilter, session: int, turn_rate: Array, acceleration: Array) -> Odometry:
    state = own.state
    # Odom is not quite level. Those who integrate the IMU take it to be, so the difference goes into the bias.
    lean = state.vector[GRAVITY_VECTOR] + (0.0, 0.0, GRAVITY)
    return Odometry(
        t_ns=state.t_ns,
        session=session,
        T_odom_imu=state.T_odom_imu,
        velocity=state.velocity,
        angular_velocity=turn_rate,
        acceleration=acceleration,
        gyro_bias=state.vector[GYRO_BIAS],
        accel_bias=state.vector[ACCEL_BIAS] - lean @ state.R,
        covariance=state.covariance[:6, :6] + own.drift_m2 * _DRIFT_SHAPE,
        velocity_covariance=state.covariance[VELOCITY, VELOCITY].copy(),
    )


class Easing:
    """The odom frame never jumps: what corrects a drone that has drifted is held back, and eased in."""

    def __init__(self, t_ns: int) -> None:
        self._t_ns, self._held_back = t_ns, np.zeros(3)

    def hold_back(self, correction: Array) -> None:
        self._held_back = self._held_back + correction

    def eased(self, odometry: Odometry) -> Odometry:
        step_m, self._t_ns = _EASING_SPEED * (odometry.t_ns - self._t_ns) / NS_PER_S, odometry.t_ns
        if (distance_m := math.hypot(*self._held_back)) <= step_m:
            self._held_back = np.zeros(3)
            return odometry
        self._held_back = self._held_back * (1 - step_m / distance_m)
        T, covariance = odometry.T_odom_imu.copy(), odometry.covariance.copy()
        T[:3, 3] -= self._held_back
        covariance[3:, 3:] += np.outer(self._held_back, self._held_back)
        return replace(odometry, T_odom_imu=T, covariance=covariance)


class Keyframes:
    def __init__(self, session: int) -> None:
        self.newest: Keyframe | None = None
        self._session = session
        self._drift_m2 = self._open_loop_m2 = 0.0  # at the newest

    def take(self, own: LidarFilter) -> Keyframe | None:
        """A keyframe of the scan that was just mapped, if one is due."""
        if not self._is_due(own.state):
            return None
        step_m2 = own.drift_m2 - self._drift_m2 + max(own.open_loop_m2, self._open_loop_m2)
        self._drift_m2, self._open_loop_m2 = own.drift_m2, own.open_loop_m2
        self.newest = Keyframe(
            id=own.state.t_ns,
            session=self._session,
            T_odom_imu=own.state.T_odom_imu,
            step_covariance=step_m2 * _DRIFT_SHAPE + _LEAST_STEP_VARIANCES,
            recent_ids=np.empty(0, np.int64),
            recent_T_odom_imu=np.empty((0, 4, 4)),
            track_ids=np.full(len(own.points), -1),
            points=own.points.astype(np.float32),
        )
        return self.newest

    def _is_due(self, state: State) -> bool:
        if self.newest is None:
            return True
        gap_ns, T = state.t_ns - self.newest.id, self.newest.T_odom_imu
        has_moved = math.dist(state.position, T[:3, 3]) > _KEYFRAME_M
        has_turned = ((state.R * T[:3, :3]).sum() - 1) / 2 < _KEYFRAME_COSINE
        return gap_ns >= (_SHORTEST_GAP_NS if has_moved or has_turned else _LONGEST_GAP_NS)

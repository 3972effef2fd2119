"""The filter's state as messages: odometry at each scan or frame, and a keyframe now and then."""

import math
from collections import deque

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.odometry import Keyframe, Odometry
from d2swarm_core.rig import GRAVITY
from d2swarm_estimation.imu import ImuBuffer
from d2swarm_lio.odometry.filter import DRIFT_LEVER_M, LidarFilter
from d2swarm_lio.odometry.state import ACCEL_BIAS, GRAVITY_VECTOR, GYRO_BIAS, VELOCITY, State
from d2swarm_lio.vision.update import CameraUpdate

_TURN_SPAN_NS, _ACCELERATION_SPAN_NS = 20_000_000, 100_000_000  # long enough to average out vibration
_KEYFRAME_M, _KEYFRAME_COSINE = 1.0, math.cos(math.radians(40))
_SHORTEST_GAP_NS, _LONGEST_GAP_NS = NS_PER_S // 2, 5 * NS_PER_S
_CAMERA_OVERDUE_NS = 3 * NS_PER_S // 2
_RECENT_KEYFRAMES = 9
_DRIFT_SHAPE = np.diag(np.repeat([DRIFT_LEVER_M**-2, 1.0], 3))
_LEAST_STEP_VARIANCES = np.diag(np.repeat([0.001, 0.003], 3) ** 2)


def turn_rate_at(t_ns: int, state: State, imu: ImuBuffer) -> Array:
    return imu.mean(t_ns - _TURN_SPAN_NS, t_ns)[:3] - state.vector[GYRO_BIAS]


def rates(state: State, imu: ImuBuffer) -> tuple[Array, Array]:
    """The angular velocity in the IMU's frame, and the acceleration in odom."""
    force = imu.mean(state.t_ns - _ACCELERATION_SPAN_NS, state.t_ns)[3:] - state.vector[ACCEL_BIAS]
    return turn_rate_at(state.t_ns, state, imu), state.R @ force + state.vector[GRAVITY_VECTOR]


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


class Keyframes:
    """While cameras send frames, their keyframes are the drone's, and some of them carry a scan."""

    def __init__(self, session: int, own: LidarFilter) -> None:
        self.newest: Keyframe | None = None
        self._session, self._own = session, own
        self._with_scan: Keyframe | None = None
        self._recent: deque[Keyframe] = deque(maxlen=_RECENT_KEYFRAMES)  # of the cameras
        self._drift_m2 = self._open_loop_m2 = 0.0  # at the newest

    def at_scan(self) -> Keyframe | None:
        """A keyframe of the scan that was just mapped, if one is due."""
        own, t_ns = self._own, self._own.state.t_ns
        if self._recent and t_ns - self._recent[-1].id < _CAMERA_OVERDUE_NS:
            return None
        if (self.newest and t_ns <= self.newest.id) or not self._is_scan_due():
            return None
        self._recent.clear()
        self._with_scan = self._take(t_ns, own.state.T_odom_imu, np.full(len(own.points), -1), own.points)
        return self._with_scan

    def at_frame(self, t_ns: int, cameras: CameraUpdate) -> Keyframe | None:
        """For a keyframe of the cameras that was just used."""
        if self.newest and t_ns <= self.newest.id:
            return None
        own, (ids, landmarks), has_scan = self._own, cameras.landmarks(), self._is_scan_due()
        T_odom_imu = own.state.at(t_ns, own.imu.samples).T_odom_imu
        T_imu_odom = lie.inverse(T_odom_imu)
        scan = lie.transform(T_imu_odom @ own.T_odom_scan, own.points) if has_scan else np.empty((0, 3))
        ids, points = np.append(ids, np.full(len(scan), -1)), np.vstack([lie.transform(T_imu_odom, landmarks), scan])
        keyframe = self._take(t_ns, T_odom_imu, ids, points, T_imu_odom @ cameras.T_odom_cameras(t_ns))
        self._recent.append(keyframe)
        self._with_scan = keyframe if has_scan else self._with_scan
        return keyframe

    def recent_pose(self, id: int) -> Array | None:
        return next((keyframe.T_odom_imu for keyframe in self._recent if keyframe.id == id), None)

    def _take(self, t_ns: int, T: Array, ids: Array, points: Array, T_imu_cameras: Array | None = None) -> Keyframe:
        own, last_ns = self._own, self.newest.id if self.newest else 0
        if own.degenerate and self._recent:  # cameras hold the pose, and its variance grows step by step
            open_loop_m2 = abs(own.open_loop_m2 - self._open_loop_m2)
        else:
            open_loop_m2 = max(own.open_loop_m2, self._open_loop_m2)
        step_m2, share = own.drift_m2 - self._drift_m2 + open_loop_m2, min((t_ns - last_ns) / _SHORTEST_GAP_NS, 1.0)
        self._drift_m2, self._open_loop_m2 = own.drift_m2, own.open_loop_m2
        self.newest = Keyframe(
            id=t_ns,
            session=self._session,
            T_odom_imu=T,
            step_covariance=step_m2 * _DRIFT_SHAPE + share * _LEAST_STEP_VARIANCES,
            recent_ids=np.array([keyframe.id for keyframe in self._recent], np.int64),
            recent_T_odom_imu=np.array([keyframe.T_odom_imu for keyframe in self._recent]).reshape(-1, 4, 4),
            track_ids=ids,
            points=points.astype(np.float32),
            T_imu_cameras=np.empty((0, 4, 4)) if T_imu_cameras is None else T_imu_cameras,
        )
        return self.newest

    def _is_scan_due(self) -> bool:
        state, last = self._own.state, self._with_scan
        if self._own.is_scan_overdue or not len(self._own.points):
            return False
        if last is None:
            return True
        has_moved = math.dist(state.position, last.T_odom_imu[:3, 3]) > _KEYFRAME_M
        has_turned = ((state.R * last.T_odom_imu[:3, :3]).sum() - 1) / 2 < _KEYFRAME_COSINE
        return state.t_ns - last.id >= (_SHORTEST_GAP_NS if has_moved or has_turned else _LONGEST_GAP_NS)

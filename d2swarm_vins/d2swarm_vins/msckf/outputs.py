"""From a filter to what the drone publishes."""

from dataclasses import dataclass

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.odometry import Keyframe, Odometry
from d2swarm_estimation.easing import Easing
from d2swarm_estimation.imu import GRAVITY_VECTOR, ImuBuffer
from d2swarm_vins.msckf.filter import Msckf
from d2swarm_vins.msckf.propagation import Prediction, corrected

_SMOOTHING_NS = NS_PER_S // 20
_EASING_SPEED, _EASING_TURN_RATE = 0.05, np.radians(0.5)  # m/s, rad/s


@dataclass(frozen=True, eq=False)
class Belief:
    """The drone's best estimate, as an offset from its filter's state, and the covariance of that."""

    msckf: Msckf
    offset: Array
    P: Array

    def poses(self) -> Array:
        """Of the clones, oldest first."""
        window = self.msckf.window
        return corrected(window.odom_poses(window.frames), self.offset[self.msckf.layout.poses(self.msckf.numbers)])


class Outputs(Easing):
    """The odom frame never jumps: a teammate's correction, or one of the own past, is held back and eased in."""

    def __init__(self, session: int, samples: ImuBuffer) -> None:
        super().__init__(session, _EASING_SPEED, _EASING_TURN_RATE)
        self.session, self._samples = session, samples

    def odometry(self, belief: Belief, prediction: Prediction | None) -> Odometry:
        """At the predicted frame, or else at the newest keyframe."""
        msckf = belief.msckf
        columns, frame = msckf.layout.inertial(msckf.number), msckf.window.frames[-1]
        offset, P = belief.offset[columns], belief.P[columns][:, columns]
        if prediction is not None:
            frame, offset = prediction.frame[0], prediction.transition @ offset
            P = prediction.transition @ P @ prediction.transition.T + prediction.noise
        t_ns, bias = int(frame["id"]), frame["bias"] + offset[9:]
        estimate = corrected(msckf.window.odom_poses(frame), offset[:6])
        held_back = self.advance(t_ns, estimate[:3, 3])
        T, force = self.T_odom_estimate @ estimate, self._samples.mean(t_ns - _SMOOTHING_NS, t_ns)[3:] - bias[3:]
        return Odometry(
            t_ns=t_ns,
            session=self.session,
            T_odom_imu=T,
            velocity=self.T_odom_estimate[:3, :3] @ (frame["v"] + offset[6:9]),
            angular_velocity=frame["turn_rate"].copy(),
            acceleration=T[:3, :3] @ force + GRAVITY_VECTOR,
            gyro_bias=bias[:3],
            accel_bias=bias[3:],
            covariance=P[:6, :6] + np.outer(held_back, held_back),
            velocity_covariance=P[6:9, 6:9],
        )

    def keyframe(self, belief: Belief) -> Keyframe:
        msckf, poses = belief.msckf, self.T_odom_estimate @ belief.poses()
        window, (track_ids, points) = msckf.window, msckf.in_view
        newest, columns = window.frames[-1], msckf.layout.poses(msckf.numbers[-2:])
        to_body = lie.adjoint(lie.pose(poses[-1, :3, :3].T, np.zeros(3)))
        J = to_body @ step_jacobian(msckf.first_positions[-1] - msckf.first_positions[-2])
        eased = to_body @ self.take_eased()
        T_imu_window, views = lie.inverse(lie.pose(newest["R"], newest["p"])), window.views()[-1]
        is_recent = (window.frames["id"] >= self.session) & (window.frames["id"] < newest["id"])
        order = np.argsort(track_ids)
        return Keyframe(
            id=int(newest["id"]),
            session=self.session,
            T_odom_imu=poses[-1],
            step_covariance=J @ belief.P[columns][:, columns] @ J.T + np.outer(eased, eased),
            recent_ids=window.frames["id"][is_recent],
            recent_T_odom_imu=poses[is_recent],
            track_ids=track_ids[order],
            points=lie.transform(T_imu_window, points[order]).astype(np.float32),
            T_imu_cameras=T_imu_window @ lie.pose(views["R_camera"], views["centre"]),
        )


def step_jacobian(lever: Array) -> Array:
    """Of the second of two poses as seen from the first, on the odom frame's axes, to the errors of both."""
    J = np.eye(6, 12, 6) - np.eye(6, 12)
    J[3:, :3] = lie.hat(lever)
    return J

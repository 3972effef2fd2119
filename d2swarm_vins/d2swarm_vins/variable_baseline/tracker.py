"""The EKF that gives a pose at every frame, from the IMU and the map's points (Sect. IV-B)."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.odometry import Odometry
from d2swarm_core.rig import ImuNoise
from d2swarm_estimation import imu
from d2swarm_estimation.points import reproject
from d2swarm_estimation.robust import cauchy_weight
from d2swarm_vins.variable_baseline import factors
from d2swarm_vins.variable_baseline.bootstrap import Motion
from d2swarm_vins.variable_baseline.local_map import MIN_OBSERVATIONS, LocalMap
from d2swarm_vins.variable_baseline.window import View

# The error state. Turn, position and velocity are on the map's axes; the map's tilt is about odom's x and y.
_TURN, _POSITION, _VELOCITY, _BIAS, _TILT = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 15), slice(15, 17)
_POSE, _MOTION, _SIZES = slice(0, 6), slice(0, 9), (3, 3, 3, 3, 3, 2)
_MAP_WANDER = 5e-4  # rad/√s, or depths/√s: each round of the bundle adjustment moves the map under the filter
_SMOOTHING_NS = NS_PER_S // 20
_AVERAGING_S = 1.0


class PoseTracker:
    def __init__(
        self, start: Motion, depth_m: float, T_last: Array, samples: imu.ImuBuffer, noise: ImuNoise, T_imu_camera: Array
    ) -> None:
        """Odom is laid so that the drone has the position and heading of T_last."""
        self._samples, self._noise, self._T_imu_camera = samples, noise, T_imu_camera
        self.t_ns = self.observed_ns = start.t_ns
        self.T_map_imu, self.velocity = start.T_map_imu, start.velocity
        self.bias = np.concatenate([start.gyro_bias, np.zeros(3)])
        self.unexplained_acceleration = np.zeros(3)  # what the camera has lately added to the IMU's
        level = lie.level_rotation(start.up)
        heading = lie.nearest_yaw(T_last[:3, :3] @ (level @ self.T_map_imu[:3, :3]).T)
        self._lay_odom(lie.yaw_rotation(heading) @ level, T_last[:3, 3])
        sigmas = (2e-3, 2e-3 * depth_m, 0.1 + 2e-3 * depth_m, 3e-3, 0.1, 0.02 + 3e-4 * depth_m)
        self.covariance = np.diag(np.repeat(sigmas, _SIZES) ** 2)

    @property
    def T_map_camera(self) -> Array:
        return self.T_map_imu @ self._T_imu_camera

    def predict(self, t_ns: int, depth_m: float) -> Array:
        """Eq. 28 to 34. Returns the Jacobian F."""
        noise, dt = self._noise, (t_ns - self.t_ns) / NS_PER_S
        steps = self._samples.steps(self.t_ns, t_ns)
        dR, dp, dv, to_bias, imu_covariance = imu.preintegrate(steps, self.bias, noise.gyro, noise.accel)
        R, R_map_odom = self.T_map_imu[:3, :3], self.T_odom_map[:3, :3].T
        gravity = R_map_odom @ imu.GRAVITY_VECTOR
        position = self.T_map_imu[:3, 3] + dt * (self.velocity + 0.5 * dt * gravity) + R @ dp
        self.t_ns, self.T_map_imu = t_ns, lie.pose(R @ dR, position)
        self.velocity = self.velocity + dt * gravity + R @ dv
        self.unexplained_acceleration = self.unexplained_acceleration * np.exp(-dt / _AVERAGING_S)

        F, G = np.eye(17), np.zeros((9, 9))
        G[_TURN, _TURN], G[_POSITION, _POSITION], G[_VELOCITY, _VELOCITY] = R @ dR, R, R
        tilt_effect = R_map_odom @ lie.hat(imu.GRAVITY_VECTOR)[:, :2]
        F[_POSITION, _TURN], F[_VELOCITY, _TURN] = -lie.hat(R @ dp), -lie.hat(R @ dv)
        F[_POSITION, _TILT], F[_VELOCITY, _TILT] = 0.5 * dt**2 * tilt_effect, dt * tilt_effect
        F[_POSITION, _VELOCITY], F[_MOTION, _BIAS] = dt * np.eye(3), G @ to_bias
        walks = (_MAP_WANDER, _MAP_WANDER * depth_m, 0.0, noise.gyro_walk, noise.accel_walk, _MAP_WANDER)
        self.covariance = F @ self.covariance @ F.T + np.diag(dt * np.repeat(walks, _SIZES) ** 2)
        self.covariance[_MOTION, _MOTION] += G @ imu_covariance @ G.T
        return F

    def update(self, view: View, local_map: LocalMap) -> None:
        """Eq. 35 to 41, in information form, which inverts nothing larger than the state."""
        known, rows = local_map.find(view.track_ids)
        points, T_map_camera, position = local_map.points[rows], self.T_map_camera, self.T_map_imu[:3, 3]
        bearings = view.bearings[known] @ T_map_camera[:3, :3].T
        residuals, H = reproject(points["position"] - position, T_map_camera[:3, 3] - position, bearings)
        to_point = H[:, :, _POSITION]
        noises = to_point @ points["covariance"] @ to_point.transpose(0, 2, 1) + np.eye(2) / view.weight**2
        expected = H @ self.covariance[_POSE, _POSE] @ H.transpose(0, 2, 1) + noises
        chi2 = (residuals * np.linalg.solve(expected, residuals[:, :, None])[:, :, 0]).sum(axis=1)
        fits = chi2 < factors.OUTLIER_SIGMAS**2
        if np.count_nonzero(fits) < max(MIN_OBSERVATIONS, 0.3 * len(fits)):
            return
        whitening = np.linalg.inv(np.linalg.cholesky(noises[fits]))
        H, residuals = whitening @ H[fits], (whitening @ residuals[fits, :, None])[:, :, 0]
        prior, weights = np.linalg.inv(self.covariance), np.ones(len(H))
        for _ in range(3):  # Cauchy weights catch what a wide gate lets through
            information, weighted = prior.copy(), (weights[:, None, None] * H).reshape(-1, 6).T
            information[_POSE, _POSE] += weighted @ H.reshape(-1, 6)
            covariance = np.linalg.inv(information)
            step = -covariance[:, _POSE] @ (weighted @ residuals.ravel())
            weights = cauchy_weight(np.square(residuals + H @ step[_POSE]).sum(axis=1), factors.CAUCHY_CHI2)
        self.covariance, self.observed_ns = (covariance + covariance.T) / 2, self.t_ns
        self.unexplained_acceleration = self.unexplained_acceleration + step[_VELOCITY] / _AVERAGING_S
        self.correct(step)

    def correct(self, step: Array) -> None:
        R, position = lie.so3_exp(step[_TURN]) @ self.T_map_imu[:3, :3], self.T_map_imu[:3, 3] + step[_POSITION]
        self.T_map_imu = lie.pose(R, position)
        self.velocity, self.bias = self.velocity + step[_VELOCITY], self.bias + step[_BIAS]
        tilt = lie.so3_exp(np.append(step[_TILT], 0.0))
        self._lay_odom(tilt @ self.T_odom_map[:3, :3], lie.transform(self.T_odom_map, position))

    def _lay_odom(self, R_odom_map: Array, position_in_odom: Array) -> None:
        """The map tilts about the drone, so that its position in odom does not jump."""
        self.T_odom_map: Array = lie.pose(R_odom_map, position_in_odom - R_odom_map @ self.T_map_imu[:3, 3])

    def odometry(self, session: int) -> Odometry:
        T, R_odom_map = self.T_odom_map @ self.T_map_imu, self.T_odom_map[:3, :3]
        reading = self._samples.mean(self.t_ns - _SMOOTHING_NS, self.t_ns) - self.bias
        J = np.zeros((9, 17))
        J[_TURN, _TURN] = J[_POSITION, _POSITION] = J[_VELOCITY, _VELOCITY] = R_odom_map
        J[:2, _TILT] = np.eye(2)
        covariance = J @ self.covariance @ J.T
        return Odometry(
            t_ns=self.t_ns,
            session=session,
            T_odom_imu=T,
            velocity=R_odom_map @ self.velocity,
            angular_velocity=reading[:3],
            acceleration=T[:3, :3] @ reading[3:] + imu.GRAVITY_VECTOR,
            gyro_bias=self.bias[:3],
            accel_bias=self.bias[3:],
            covariance=covariance[_POSE, _POSE],
            velocity_covariance=covariance[_VELOCITY, _VELOCITY],
        )

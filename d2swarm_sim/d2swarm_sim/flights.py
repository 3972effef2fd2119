"""Smooth flights with exact derivatives, and what an IMU measures on them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array, normalised
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_core.rig import GRAVITY, ImuNoise

START_NS = 1_000 * NS_PER_S  # the stamp at which simulated flights begin
_STEP_S = 1e-3  # of central differences; the flights are smooth enough for errors of a millionth
_TAKE_OFF_S = 2.0


class Motion(ABC):
    """A multirotor that follows a path. The IMU's frame is the body's: x forward, z along the thrust."""

    def poses(self, t_ns: Array) -> Array:
        """T_world_imu (n, 4, 4) at stamps (n,)."""
        t = _seconds(t_ns)
        return lie.pose(self._rotations(t), self._path(t)[:, :3])

    def pose(self, t_ns: int) -> Array:
        return self.poses(np.array([t_ns]))[0]

    def velocities(self, t_ns: Array) -> Array:
        """In the world."""
        t = _seconds(t_ns)
        return (self._path(t + _STEP_S) - self._path(t - _STEP_S))[:, :3] / (2 * _STEP_S)

    def exact_imu(self, t_ns: Array) -> ImuSamples:
        t = _seconds(t_ns)
        turns = self._rotations(t - _STEP_S).transpose(0, 2, 1) @ self._rotations(t + _STEP_S)
        gyro = Rotation.from_matrix(turns).as_rotvec() / (2 * _STEP_S)
        return ImuSamples(t_ns, gyro, np.einsum("nji,nj->ni", self._rotations(t), self._thrusts(t)))

    @abstractmethod
    def _path(self, t: Array) -> Array:
        """Rows of x, y, z and yaw, at seconds after START_NS."""

    def _thrusts(self, t: Array) -> Array:
        """The specific force in the world."""
        step = 10 * _STEP_S  # the rotation is differenced again, so rounding matters more here
        before, here, after = (self._path(t + shift)[:, :3] for shift in (-step, 0.0, step))
        return (before - 2 * here + after) / step**2 + (0.0, 0.0, GRAVITY)

    def _rotations(self, t: Array) -> Array:
        up, yaw = normalised(self._thrusts(t)), self._path(t)[:, 3]
        left = normalised(np.cross(up, np.column_stack([np.cos(yaw), np.sin(yaw), np.zeros_like(yaw)])))
        return np.stack([np.cross(left, up), left, up], axis=2)


@dataclass(frozen=True, eq=False)
class Flight(Motion):
    """Laps around the world's z axis, with wobbles."""

    radius_m: float
    height_m: float
    angle: float  # around the axis, at the start
    rate: float  # rad/s around the axis
    heading: float  # to the left of straight outwards
    phases: Array  # (4,) of the wobbles of radius, height, angle and heading
    rest_s: float = 0.0  # it hovers this long first, perfectly still; 0 starts it in motion

    def _path(self, t: Array) -> Array:
        if self.rest_s:
            u = np.clip((t - self.rest_s) / _TAKE_OFF_S, 0, 1)
            eased = u**5 * (7 - 14 * u + 10 * u**2 - 2.5 * u**3)  # the integral of a step with three smooth derivatives
            t = _TAKE_OFF_S * eased + np.maximum(t - self.rest_s - _TAKE_OFF_S, 0)
        wobbles = np.sin(t[:, None] * (1.1, 1.4, 0.7, 0.9) + self.phases) * (0.35, 0.3, 0.12, 0.35)
        radius, angle = self.radius_m + wobbles[:, 0], self.angle + self.rate * t + wobbles[:, 2]
        yaw = angle + self.heading + wobbles[:, 3]
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), self.height_m + wobbles[:, 1], yaw])


def formation_flight(index: int, seed: int, rest_s: float = 0.0) -> Flight:
    """Drone `index`, from 0, of a loose formation that looks at the same walls. A lap takes about 20 s."""
    rng = np.random.default_rng([seed, index, 0])
    return Flight(
        radius_m=2.0 + 0.5 * (index % 2) + rng.uniform(-0.2, 0.2),
        height_m=1.2 + 0.45 * (index % 3),
        angle=-0.3 * index,
        rate=rng.uniform(0.3, 0.33),
        heading=rng.uniform(0.3, 0.6),
        phases=rng.uniform(0, 2 * np.pi, 4),
        rest_s=rest_s,
    )


class NoisyImu(NamedTuple):
    samples: ImuSamples
    gyro_biases: Array  # (n, 3), the true ones
    accel_biases: Array


def with_noise(exact: ImuSamples, noise: ImuNoise, rng: np.random.Generator, scale: float = 1.0) -> NoisyImu:
    """Add white noise and wandering biases, all times `scale`. A longer flight begins with the same samples."""
    root_dt = np.sqrt((exact.t_ns[1] - exact.t_ns[0]) / NS_PER_S)
    draws = scale * rng.standard_normal((len(exact.t_ns) + 1, 4, 3))
    first, draws = draws[0], draws[1:]
    gyro_biases = 0.005 * first[0] + np.cumsum(draws[:, 0], axis=0) * noise.gyro_walk * root_dt
    accel_biases = 0.03 * first[1] + np.cumsum(draws[:, 1], axis=0) * noise.accel_walk * root_dt
    gyro = exact.gyro + gyro_biases + draws[:, 2] * noise.gyro / root_dt
    accel = exact.accel + accel_biases + draws[:, 3] * noise.accel / root_dt
    return NoisyImu(ImuSamples(exact.t_ns, gyro, accel), gyro_biases, accel_biases)


def _seconds(t_ns: Array) -> Array:
    return (np.asarray(t_ns) - START_NS) / NS_PER_S

"""Starting at rest or in motion.

The first scans cannot be deskewed without the velocity, nor odom be levelled without the acceleration, and both come
from those scans. So the filter runs over them several times, each time starting from what the last run found.
"""

from dataclasses import replace

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array, normalised
from d2swarm_core.lie import level_rotation
from d2swarm_core.rig import GRAVITY, Rig
from d2swarm_estimation.imu import ImuBuffer
from d2swarm_lio.odometry.filter import MAP_VOXELS, LidarFilter
from d2swarm_lio.odometry.state import ACCEL_BIAS, GRAVITY_VECTOR, GYRO_BIAS, SIZE, VELOCITY, State, integrate
from d2swarm_lio.odometry.sweep import Sweep

STARTUP_SCANS = 10
# For each run: its scans, and the sigma of the velocity (m/s) and of gravity (m/s²) that it starts from.
_RUNS = ((2, 3.0, 0.0), (2, 1.0, 0.0), (STARTUP_SCANS, 0.3, 2.0), (STARTUP_SCANS, 0.2, 1.0), (STARTUP_SCANS, 0.1, 0.5))
_GYRO_BIAS_SIGMA, _ACCEL_BIAS_SIGMA = 0.05, 0.15


def first_state(sweeps: list[Sweep], imu: ImuBuffer, rig: Rig) -> State:
    """The state at the start of the first sweep, in a level frame whose origin is there."""
    t_ns = sweeps[0].t_ns + round(sweeps[0].surface[:, 3].min(initial=-1e-3) * NS_PER_S)
    up = imu.mean(t_ns, sweeps[-1].t_ns)[3:]
    vector = np.zeros(SIZE)
    vector[GRAVITY_VECTOR] = 0.0, 0.0, -GRAVITY
    state = State(t_ns, level_rotation(up) if up.any() else np.eye(3), vector, np.zeros((SIZE, SIZE)))
    complete = min(len(sweeps) / STARTUP_SCANS, 1.0)  # a few scans would mistake their smear for acceleration
    for scans, velocity_sigma, gravity_sigma in _RUNS:
        trial = LidarFilter(_with_prior(state, velocity_sigma, gravity_sigma * complete**4), rig, MAP_VOXELS // 4)
        for sweep in sweeps[:scans]:
            trial.map_alone(sweep, imu)
        state = _traced_back(state, trial.state, imu.steps(t_ns, trial.state.t_ns))
    return _with_prior(state, 0.05, _ACCEL_BIAS_SIGMA)


def _with_prior(state: State, velocity_sigma: float, gravity_sigma: float) -> State:
    sigmas = np.repeat([0.0, 0.0, velocity_sigma, _GYRO_BIAS_SIGMA, _ACCEL_BIAS_SIGMA, gravity_sigma], 3)
    sigmas[-1] = 0.02  # the strength of gravity is known
    return replace(state, covariance=np.diag(sigmas**2))


def _traced_back(start: State, end: State, steps: Array) -> State:
    """The levelled start from which the IMU leads to the velocity at the end."""
    vector = end.vector.copy()
    vector[: GYRO_BIAS.start] = 0.0
    vector[VELOCITY] = end.velocity - integrate(start.R, vector, steps)[1][VELOCITY]
    level = level_rotation(normalised(-vector[GRAVITY_VECTOR]))
    vector[VELOCITY], vector[GRAVITY_VECTOR] = level @ vector[VELOCITY], (0.0, 0.0, -GRAVITY)
    vector[ACCEL_BIAS] = 0.0  # so far it cannot be told from a tilt
    return replace(start, R=level @ start.R, vector=vector)

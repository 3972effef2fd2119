"""Starting at rest or in motion.

The first scans cannot be deskewed without the velocity, nor odom be levelled without the acceleration, and both come
from those scans. So the filter runs over them several times, each time starting from what the last run found.
"""

from dataclasses import replace

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array, normalised
from d2swarm_core.lie import level_rotation, nearest_yaw, yaw_rotation
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.rig import Rig
from d2swarm_estimation.imu import GRAVITY_VECTOR as DOWN
from d2swarm_estimation.imu import ImuBuffer
from d2swarm_lio.odometry.filter import LidarFilter, scan_jacobian
from d2swarm_lio.odometry.state import (
    ACCEL_BIAS,
    GRAVITY_VECTOR,
    GYRO_BIAS,
    POSITION,
    SIZE,
    TIME_OFFSET,
    VELOCITY,
    State,
)
from d2swarm_lio.odometry.sweep import Sweep
from d2swarm_lio.vision.update import CameraUpdate

Measurement = Sweep | Tracks
STARTUP_SCANS = 10
_LONGEST_NS = 3 * NS_PER_S // 2  # cameras wait so long for scans
# For each run: whether it takes two scans only, and the sigmas of the velocity (m/s) and of gravity (m/s²) at first.
_RUNS = ((True, 3.0, 0.0), (True, 1.0, 0.0), (False, 0.3, 2.0), (False, 0.2, 1.0), (False, 0.1, 0.5))
_LOOSEST_VELOCITY = 0.1  # m/s; cameras alone start only if they fix it this well
_EYE = np.eye(3)
_MOST_MISMATCHES = 4  # sparse scans find no planes in the map of the first few
_GYRO_BIAS_SIGMA, _ACCEL_BIAS_SIGMA = 0.05, 0.15
_TIME_OFFSET_SIGMA_S = 0.02


def is_enough(first: list[Measurement]) -> bool:
    if isinstance(first[-1], Tracks):
        return first[-1].t_ns - first[0].t_ns > _LONGEST_NS
    return sum(isinstance(measurement, Sweep) for measurement in first) >= STARTUP_SCANS


def started(
    first: list[Measurement], imu: ImuBuffer, rig: Rig, T_odom_last: Array | None
) -> tuple[LidarFilter, CameraUpdate | None] | None:
    """The filter before the first measurement, in a level frame: at its origin, or where an earlier filter was lost.

    None if the measurements do not fit each other.
    """
    t_ns = first[0].t_ns - (first[0].duration_ns if isinstance(first[0], Sweep) else 1)
    up = imu.mean(t_ns, max(first[-1].t_ns, t_ns + 1))[3:]
    vector = np.zeros(SIZE)
    vector[GRAVITY_VECTOR] = DOWN
    state = State(t_ns, level_rotation(up) if up.any() else np.eye(3), vector, np.zeros((SIZE, SIZE)))
    complete = min(len(first) / STARTUP_SCANS, 1.0)  # a few scans would mistake their smear for acceleration
    sweeps: list[Measurement] = [measurement for measurement in first if isinstance(measurement, Sweep)]
    unobserved = np.zeros((3, 3))  # the covariance that the last run left on the velocity, as along a corridor
    for is_short, velocity_sigma, gravity_sigma in _RUNS:
        used = (sweeps[:2] if len(sweeps) > len(first) // 5 else first[: len(first) // 4 + 1]) if is_short else first
        prior = _with_prior(state, unobserved + velocity_sigma**2 * _EYE, gravity_sigma * complete**4, used, imu, rig)
        trial = LidarFilter(prior, rig, imu, is_trial=True)
        cameras = _cameras(trial, rig)
        run_over(used, trial, cameras)
        state = _traced_back(state, trial.state, imu)
        unobserved = trial.state.covariance[VELOCITY, VELOCITY] * (cameras is not None)
    is_tracked = cameras is not None and cameras.tracked_ns > 0 and cameras.count > 1  # one gives no scale
    is_tracked &= bool(unobserved.trace() < _LOOSEST_VELOCITY**2)
    if not is_tracked and (trial.mismatches > _MOST_MISMATCHES or trial.matched_ns == t_ns) and complete == 1:
        return None
    if T_odom_last is not None:
        turn = yaw_rotation(nearest_yaw(T_odom_last[:3, :3] @ state.R.T))
        state.vector[POSITION], state.vector[VELOCITY] = T_odom_last[:3, 3], turn @ state.velocity
        state, unobserved = replace(state, R=turn @ state.R), turn @ unobserved @ turn.T
    own = LidarFilter(_with_prior(state, unobserved + 0.05**2 * _EYE, _ACCEL_BIAS_SIGMA, first, imu, rig), rig, imu)
    return own, _cameras(own, rig)


def run_over(measurements: list[Measurement], own: LidarFilter, cameras: CameraUpdate | None) -> None:
    """With no help from teammates, and no output. A single camera waits for the map, which gives it depths."""
    for measurement in measurements:
        if isinstance(measurement, Sweep):
            own.extend_map(own.register(measurement).centroids)
        elif cameras and (own.innovation or cameras.count > 1):
            cameras.update(measurement)


def _cameras(own: LidarFilter, rig: Rig) -> CameraUpdate | None:
    return CameraUpdate(own, rig.cameras) if rig.cameras else None


def _with_prior(
    state: State, velocity_covariance: Array, gravity_sigma: float, first: list[Measurement], imu: ImuBuffer, rig: Rig
) -> State:
    """The first scan defines odom. So its pose is certain, and the IMU's has the errors of all that lies between."""
    parts = [0.0, 0.0, 0.0, _GYRO_BIAS_SIGMA, _ACCEL_BIAS_SIGMA, gravity_sigma, 0.0]
    sigmas = np.append(np.repeat(parts, 3), _TIME_OFFSET_SIGMA_S)
    sigmas[GRAVITY_VECTOR.stop - 1] = 0.02  # the strength of gravity is known
    P, J = np.diag(sigmas**2), np.eye(SIZE)
    P[VELOCITY, VELOCITY] = velocity_covariance
    if sweep := next((measurement for measurement in first if isinstance(measurement, Sweep)), None):
        assert rig.T_imu_lidar is not None
        turn_rate = imu.mean(sweep.t_ns - sweep.duration_ns, sweep.t_ns)[:3] - state.vector[GYRO_BIAS]
        lag_s = (sweep.t_ns - sweep.duration_ns / 2 - state.t_ns) / NS_PER_S
        J[:6, 6:] = -scan_jacobian(state, rig.T_imu_lidar, turn_rate, lag_s)[:, 6:]
    return replace(state, covariance=J @ P @ J.T)


def _traced_back(start: State, end: State, imu: ImuBuffer) -> State:
    """The levelled start from which the IMU leads to the state at the end."""
    traced = end.at(start.t_ns, imu)
    vector, level = traced.vector[:SIZE].copy(), level_rotation(normalised(-end.vector[GRAVITY_VECTOR]))
    vector[POSITION], vector[VELOCITY], vector[GRAVITY_VECTOR] = 0.0, level @ traced.velocity, DOWN
    vector[ACCEL_BIAS] = 0.0  # so far it cannot be told from a tilt
    vector[TIME_OFFSET] = 0.0  # what little one second says of it must not count once for each run
    return replace(start, R=level @ traced.R, vector=vector)

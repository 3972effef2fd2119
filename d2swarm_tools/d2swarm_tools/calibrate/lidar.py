"""A LiDAR's calibration: its sweeps are matched again with the gyro's turns taken out, which leaves them sharp."""

from dataclasses import replace
from itertools import takewhile

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.lie import pose
from d2swarm_core.messages.sensors import Scan
from d2swarm_io.checks.gyro_fit import Motion, MotionComparison, attitudes, interpolated
from d2swarm_io.checks.lidar_motion import LidarMotion
from d2swarm_io.recordings import Recording
from d2swarm_tools.calibrate.result import Estimate
from d2swarm_tools.calibrate.turning import Turns

_SOURCES = 3000
_TIME_STEP_S = 0.002


def calibrate_lidar(recording: Recording, turns: Turns) -> Estimate:
    coarse, imu = turns.lidar, turns.imu
    assert coarse is not None
    imu_s = (imu.t_ns - imu.t_ns[0]) / NS_PER_S - coarse.offset_s  # on the LiDAR's clock
    R_world_lidar = attitudes(imu_s, imu.gyro - coarse.bias) @ coarse.R
    matcher = LidarMotion(_SOURCES)
    steadied: list[Motion] = []
    for scan in takewhile(lambda each: np.min(each.t_ns) <= turns.end_ns, recording.messages(turns.start_ns)):
        if isinstance(scan, Scan):
            steps, index = np.unique(np.round(scan.offsets_s / _TIME_STEP_S), return_inverse=True)
            R = interpolated(
                (scan.t_ns - imu.t_ns[0]) / NS_PER_S + _TIME_STEP_S * steps.astype(float), imu_s, R_world_lidar
            )
            points = np.einsum("nij,nj->ni", R[index], scan.points)
            steadied += filter(None, [matcher.add(replace(scan, points=points))])
    # What is left of the turns is the coarse fit's error. The gyro's part is put back, and the fit made again.
    at_rest = [each._replace(turn_rate=np.zeros(3)) for each in steadied]
    taken_out = (
        MotionComparison(at_rest, imu.t_ns, imu.gyro).differences(coarse.R, coarse.offset_s) - coarse.bias
    ) @ coarse.R
    R = interpolated(
        (np.array([each[:2] for each in steadied]) - imu.t_ns[0]).mean(axis=1) / NS_PER_S, imu_s, R_world_lidar
    )
    motions = [
        each._replace(turn_rate=taken_out[n] + each.turn_rate @ R[n], velocity=each.velocity @ R[n])
        for n, each in enumerate(steadied)
    ]
    comparison = MotionComparison(motions, imu.t_ns, imu.gyro)
    fit = comparison.fit(coarse.offset_s, 0.02)
    lever, covariance = comparison.lever_arm(fit, imu.accel)
    sigmas = np.sqrt([*np.diag(fit.angle_covariance), *np.diag(covariance), fit.offset_sigma_s**2])
    return Estimate("the LiDAR", pose(fit.R, lever), recording.calibration.lidar_time_offset_s + fit.offset_s, sigmas)

"""Mistakes that an IMU's readings show by themselves."""

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_core.rig import GRAVITY
from d2swarm_io.checks.findings import Diagnosis, Finding, Severity
from d2swarm_io.checks.gyro_fit import attitudes

_GRAVITY_SAMPLES = 2000


def judge_imu(imu: ImuSamples, diagnosis: Diagnosis) -> None:
    t_ns, gyro, accel = (values[-_GRAVITY_SAMPLES:] for values in (imu.t_ns, imu.gyro, imu.accel))
    # Over seconds, all but gravity averages out. The gyro undoes the turns, unless it is at fault itself.
    levelled = np.einsum("nij,nj->ni", attitudes((t_ns - t_ns[0]) / NS_PER_S, gyro), accel)
    force = max(float(np.linalg.norm(values.mean(axis=0))) for values in (accel, levelled))
    turn = float(np.median(np.linalg.norm(gyro, axis=1)))
    diagnosis.facts.append(("imu", f"mean acceleration {force:.2f} m/s², median rate of turn {turn:.2f} rad/s"))
    if abs(turn - GRAVITY) < 1.5 and gyro.std(axis=0).max() < GRAVITY / 2:
        text = f"The gyro reads {turn:.1f}, like gravity: its values and the accelerometer's are swapped."
        diagnosis.findings.append(Finding("imu: swapped", text, "Put the gyro's three columns first.", Severity.FATAL))
    elif not imu.accel.any():
        fix = "Turn it on in the driver, or name its own topic with inputs.accel_topic."
        diagnosis.findings.append(Finding("imu: no accel", "The accelerometer reads only zeros.", fix, Severity.FATAL))
    elif not 0.5 * GRAVITY < force < 2.5 * GRAVITY:
        cause = "its driver or filter has taken gravity out" if force < 0.5 * GRAVITY else "it is in another unit"
        text = f"The accelerometer reads {force:.3g} m/s² on average, and gravity alone is {GRAVITY}: {cause}."
        fix = "Use the IMU's raw topic, which keeps gravity in, and check inputs.accel_unit."
        diagnosis.findings.append(Finding("imu: gravity", text, fix, Severity.FATAL))
    elif not imu.gyro.any() and imu.accel.std(axis=0).max() > 0:  # a simulator at rest has no noise in either
        fix = "Turn it on in the driver, or name its topic with inputs.imu_topic, and this one with inputs.accel_topic."
        diagnosis.findings.append(Finding("imu: no gyro", "The gyro reads only zeros.", fix, Severity.FATAL))

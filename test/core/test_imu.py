import gtsam
import numpy as np
from numpy.testing import assert_allclose

from d2swarm_core import lie
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_estimation.imu import ImuBuffer, preintegrate
from support import numeric_jacobian

BIAS = np.array([0.01, -0.02, 0.08, 0.1, 0.2, -0.1])


def shaky_steps(count=100, dt=0.005):
    t = dt * np.arange(count)[:, None]
    return np.hstack([np.full((count, 1), dt), np.sin(t * [3, 5, 7]), 3 * np.cos(t * [4, 2, 6]) + [0, 0, 9.81]])


def test_preintegration_agrees_with_gtsam():
    steps, parameters = shaky_steps(), gtsam.PreintegrationParams.MakeSharedU(9.81)
    parameters.setGyroscopeCovariance(1e-3**2 * np.eye(3))
    parameters.setAccelerometerCovariance(2e-2**2 * np.eye(3))
    parameters.setIntegrationCovariance(np.zeros((3, 3)))
    reference = gtsam.PreintegratedImuMeasurements(parameters, gtsam.imuBias.ConstantBias(BIAS[3:], BIAS[:3]))
    for step in np.repeat(steps, 20, axis=0):  # gtsam's steps are first order, so it gets finer ones
        reference.integrateMeasurement(step[4:], step[1:4], step[0] / 20)
    R, p, v, _, covariance = preintegrate(steps, BIAS, 1e-3, 2e-2)
    assert_allclose(R, reference.deltaRij().matrix(), atol=1e-5)
    assert_allclose(p, reference.deltaPij(), atol=3e-4)
    assert_allclose(v, reference.deltaVij(), atol=1e-3)
    assert_allclose(np.diag(covariance), np.diag(reference.preintMeasCov()), rtol=0.05)


def test_bias_jacobian_agrees_with_finite_differences():
    steps = shaky_steps()
    R0, _, _, jacobian, _ = preintegrate(steps, BIAS, 0.0, 0.0)

    def increments(delta):
        R, p, v, _, _ = preintegrate(steps, BIAS + delta, 0.0, 0.0)
        return np.r_[lie.so3_log(R0.T @ R), p, v]

    assert_allclose(jacobian, numeric_jacobian(increments, 6), atol=1e-4)


def test_buffer_integrates_a_ramp_exactly_after_it_has_wrapped():
    buffer = ImuBuffer(capacity=16)
    for start in range(0, 100, 5):
        t_ns = 5_000_000 * np.arange(start, start + 5)
        ramp = np.tile(t_ns[:, None] * 1e-9, 3)
        buffer.add(ImuSamples(t_ns, ramp, 2 * ramp))
    assert_allclose(buffer.mean(451_000_000, 489_000_000), [0.47] * 3 + [0.94] * 3)
    assert_allclose(buffer.mean(495_000_000, 600_000_000)[0], 0.495)

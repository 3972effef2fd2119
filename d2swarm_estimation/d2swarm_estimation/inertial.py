"""Inertial factors between consecutive frames."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array, kernel
from d2swarm_core.lie import hat, matmul, matvec, right_jacobian_inverse, so3_exp, so3_log
from d2swarm_core.rig import GRAVITY, ImuNoise
from d2swarm_core.settings.vins import VinsSettings
from d2swarm_estimation import imu
from d2swarm_estimation.health import Fault
from d2swarm_estimation.imu_checks import bounded_noise, reading_faults, stuck_axes
from d2swarm_estimation.linear import solve_definite
from d2swarm_estimation.tables import FRAME, FRAME_SIZE

_STILL_SIGMA = 0.01  # m/s
_GAP_S = 0.05  # between two samples; beyond it the motion in between is a guess
_GAP_GYRO, _GAP_ACCEL = 1.0, 3.0  # what a drone may do unseen, in rad/s² and m/s³
_STUCK_NOISES = np.array([0.3, 2.0])  # rad/s/√Hz, m/s²/√Hz: the other sensor takes over
_CLIPPED_NOISE = 2.0  # m/s²/√Hz, were every sample clipped
_IDENTITY = np.eye(9)
_RATE_SPAN_NS = 10_000_000


class InertialModel:
    """Holds the IMU's samples, and turns them into predictions and factors."""

    def __init__(self, noise: ImuNoise, settings: VinsSettings) -> None:
        self.samples = imu.ImuBuffer()
        noise, self.noise_warning = bounded_noise(noise)
        self._gyro, self._accel = max(noise.gyro, settings.min_gyro_noise), max(noise.accel, settings.min_accel_noise)
        self._walk_information = np.diag(np.repeat([noise.gyro_walk, noise.accel_walk], 3) ** -2.0)
        self._stuck_noises = [0.0, 0.0]

    def check(self, t_ns: int) -> list[Fault]:
        """The faults in the readings before a frame. A sensor with a stuck axis counts for little while it lasts."""
        faults = reading_faults(self.samples, t_ns)
        is_stuck = stuck_axes(self.samples, t_ns).reshape(2, 3).any(axis=1) if faults else False
        self._stuck_noises = (_STUCK_NOISES * is_stuck).tolist()
        return faults

    def first_frame(self, t_ns: int, span_ns: int) -> Array:
        """A frame at rest at the origin, levelled by the accelerometer. It is only where the solver starts."""
        frames = np.zeros(1, FRAME)
        frames["id"], frames["R"] = t_ns, lie.level_rotation(self.samples.mean(t_ns - span_ns, t_ns)[3:] + 1e-9)
        frames["turn_rate"] = self.samples.mean(t_ns - _RATE_SPAN_NS, t_ns)[:3]
        return frames

    def next_frame(self, last: Array, t_ns: int) -> Array:
        """The frame at t_ns, as a table of one row, predicted from the row `last`."""
        frames = np.zeros(1, FRAME)
        frame = frames[0]
        frame["id"], frame["bias"] = t_ns, last["bias"]
        self.integrate(last, frame)
        increments = frame["dt"], frame["dR"], frame["dp"], frame["dv"]
        T, frame["v"] = imu.propagate(lie.pose(last["R"], last["p"]), last["v"], *increments)
        frame["R"], frame["p"] = T[:3, :3], T[:3, 3]
        return frames

    def integrate(self, last: Array, frame: Array) -> None:
        """Fill the factor of the row `frame`, around the present bias of the row `last`."""
        start_ns, end_ns, bias = int(last["id"]), int(frame["id"]), last["bias"].copy()
        steps, dt = self.samples.steps(start_ns, end_ns), (end_ns - start_ns) / NS_PER_S
        unseen = max(float(steps[:, 0].max()) - _GAP_S, 0.0) ** 1.5
        clipped = np.count_nonzero(self.samples.between(start_ns, end_ns)[1]) / len(steps)
        gyro = self._stuck_noises[0] + self._gyro + _GAP_GYRO * unseen
        accel = self._stuck_noises[1] + self._accel + _GAP_ACCEL * unseen + _CLIPPED_NOISE * clipped
        frame["dR"], frame["dp"], frame["dv"], frame["bias_jacobian"], covariance = imu.preintegrate(
            steps, bias, gyro, accel
        )
        frame["dt"], frame["bias_then"], information = dt, bias, frame["information"]
        information[:9, :9], information[9:, 9:] = solve_definite(covariance, _IDENTITY), self._walk_information / dt
        frame["turn_rate"] = self.samples.mean(end_ns - _RATE_SPAN_NS, end_ns + _RATE_SPAN_NS)[:3] - bias[:3]


@kernel
def inertial_residual(frames: Array, n: int) -> tuple[Array, Array]:
    """The residual between frames n - 1 and n, and its 15x30 Jacobian to their steps."""
    a, b = frames[n - 1], frames[n]
    dt, Rt, bias_change = b.dt, a.R.T.copy(), np.empty(6)
    for i in range(6):
        bias_change[i] = a.bias[i] - b.bias_then[i]
    correction = matvec(b.bias_jacobian, bias_change)
    fallen_p, fallen_v = b.p.copy(), b.v.copy()
    fallen_p[2] += 0.5 * GRAVITY * dt * dt
    fallen_v[2] += GRAVITY * dt

    r, J = np.zeros(FRAME_SIZE), np.zeros((FRAME_SIZE, 2 * FRAME_SIZE))
    error = matmul(matmul(b.dR, so3_exp(correction[:3])).T.copy(), matmul(Rt, b.R))
    phi = so3_log(error)
    Jr_inverse = right_jacobian_inverse(phi)
    by_turn, by_bias = matmul(Jr_inverse, b.R.T.copy()), matmul(Jr_inverse.T.copy(), b.bias_jacobian[:3])
    p_by_a, p_by_b = matmul(Rt, hat(fallen_p)), matmul(Rt, hat(b.p))
    v_by_a, v_by_b = matmul(Rt, hat(fallen_v)), matmul(Rt, hat(b.v))
    for i in range(3):
        r[i], r[3 + i], r[6 + i] = phi[i], -b.dp[i] - correction[3 + i], -b.dv[i] - correction[6 + i]
        for j in range(3):
            r[3 + i] += Rt[i, j] * (fallen_p[j] - a.p[j] - a.v[j] * dt)
            r[6 + i] += Rt[i, j] * (fallen_v[j] - a.v[j])
            J[i, j], J[i, 15 + j] = -by_turn[i, j], by_turn[i, j]
            J[3 + i, j], J[3 + i, 15 + j] = p_by_a[i, j], -p_by_b[i, j]
            J[3 + i, 3 + j], J[3 + i, 6 + j], J[3 + i, 18 + j] = -Rt[i, j], -dt * Rt[i, j], Rt[i, j]
            J[6 + i, j], J[6 + i, 15 + j] = v_by_a[i, j], -v_by_b[i, j]
            J[6 + i, 6 + j], J[6 + i, 21 + j] = -Rt[i, j], Rt[i, j]
        for j in range(6):
            J[i, 9 + j] = -by_bias[i, j]
            J[3 + i, 9 + j], J[6 + i, 9 + j] = -b.bias_jacobian[3 + i, j], -b.bias_jacobian[6 + i, j]
    for i in range(6):
        r[9 + i], J[9 + i, 9 + i], J[9 + i, 24 + i] = b.bias[i] - a.bias[i], -1.0, 1.0
    return r, J


@kernel
def add_inertial(frames: Array, H: Array, g: Array, first_column: int) -> None:
    """Add the factors between the frames, whose steps begin at `first_column`, to the normal equations H x = -g."""
    for n in range(1, len(frames)):
        r, J = inertial_residual(frames, n)
        weighted = matmul(J.T.copy(), frames[n].information)
        block, gradient, at = matmul(weighted, J), matvec(weighted, r), first_column + FRAME_SIZE * (n - 1)
        for i in range(2 * FRAME_SIZE):
            g[at + i] += gradient[i]
            for j in range(2 * FRAME_SIZE):
                H[at + i, at + j] += block[i, j]
        if frames[n].is_still:
            for column in range(3):  # the velocity in the IMU's own frame is zero
                H[at + 21 + column, at + 21 + column] += 1 / _STILL_SIGMA**2
                g[at + 21 + column] += frames[n].v[column] / _STILL_SIGMA**2

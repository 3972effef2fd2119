"""The global extrinsics, T_odom_teammate_odom, refined by mutual observations (Sect. V-C1).

Each has a covariance of its own, of xi in Exp(xi) · T. So a teammate that is not observed costs nothing in the update,
as the marginalisation of Sect. V-D intends.
"""

from typing import NamedTuple

import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_core.lie import hat, matmul, matvec, right_jacobian, so3_exp
from d2swarm_lio.odometry.filter import DRIFT_LEVER_M
from d2swarm_lio.swarm.team import SLOTS

GATE = 16.0  # chi-squared on three axes, exceeded once in a thousand
LOST_M2 = 10.0**2  # a position with more variance says nothing


class Observations(NamedTuple):
    """Points known in both odom frames. An active observation (Eq. 11) and a passive one (Eq. 13) each give one."""

    slots: Array
    ours: Array
    theirs: Array
    variances: Array  # on each axis

    def where(self, chosen: Array) -> "Observations":
        return Observations(*(field[chosen] for field in self))


class Extrinsics:
    def __init__(self) -> None:
        self.known = np.zeros(SLOTS, bool)
        self.T = np.tile(np.eye(4), (SLOTS, 1, 1))
        self.covariances = np.zeros((SLOTS, 6, 6))
        self.observed_s = np.full(SLOTS, -np.inf)  # when an observation last agreed with it
        self.misses = np.zeros(SLOTS, np.int64)  # observations that have disagreed since
        self.support = np.zeros(SLOTS, np.int64)  # own observations since it was last taken from elsewhere

    def set(self, slot: int, T: Array, covariance: Array) -> None:
        self.forget(slot)
        self.known[slot], self.T[slot], self.covariances[slot] = True, T, covariance

    def forget(self, slot: int) -> None:
        self.known[slot], self.observed_s[slot], self.misses[slot], self.support[slot] = False, -np.inf, 0, 0

    def project(self, slots: Array, theirs: Array) -> tuple[Array, Array]:
        """Points of teammates' frames in ours (Eq. 3), and the 3x3 covariance that the extrinsics give each."""
        return _project(self.T, self.covariances, slots, theirs)

    def add_drift(self, slots: Array, pivots: Array, drifts_m2: Array) -> None:
        """Allow for drift of either frame, which happened at the pivots, given in ours."""
        _add_drift(self.covariances, slots, pivots, drifts_m2)

    def refine(self, observations: Observations, t: float) -> None:
        """A Kalman update with each observation that passes the gate."""
        passed = _refine(self.T, self.covariances, *observations)
        agreed = observations.slots[passed]
        self.misses[observations.slots] += 1
        self.misses[agreed], self.observed_s[agreed] = 0, t
        np.add.at(self.support, agreed, 1)


@kernel
def point_jacobian(point: Array) -> Array:
    """Of Exp(xi) · point by xi."""
    jacobian, cross = np.zeros((3, 6)), hat(point)
    for i in range(3):
        jacobian[i, 3 + i] = 1.0
        for j in range(3):
            jacobian[i, j] = -cross[i, j]
    return jacobian


def about(pivot: Array, sigmas: Array) -> Array:
    """The covariance of xi, for independent errors of rotation about a pivot and of position."""
    shift = np.eye(6)
    shift[3:, :3] = hat(np.array(pivot))
    return (shift * sigmas**2) @ shift.T


@kernel
def _moved(T: Array, point: Array) -> Array:
    moved = np.empty(3)
    for i in range(3):
        moved[i] = T[i, 0] * point[0] + T[i, 1] * point[1] + T[i, 2] * point[2] + T[i, 3]
    return moved


@kernel
def _project(T: Array, covariances: Array, slots: Array, theirs: Array) -> tuple[Array, Array]:
    ours, spreads = np.empty((len(slots), 3)), np.zeros((len(slots), 3, 3))
    for n in range(len(slots)):
        point = _moved(T[slots[n]], theirs[n])
        H = point_jacobian(point)
        HP = matmul(H, covariances[slots[n]])
        for i in range(3):
            ours[n, i] = point[i]
            for j in range(3):
                for k in range(6):
                    spreads[n, i, j] += HP[i, k] * H[j, k]
    return ours, spreads


@kernel
def _add_drift(covariances: Array, slots: Array, pivots: Array, drifts_m2: Array) -> None:
    for n in range(len(slots)):
        P, cross, turn_variance = covariances[slots[n]], hat(pivots[n]), drifts_m2[n] / DRIFT_LEVER_M**2
        squared = matmul(cross, cross)
        for i in range(3):
            P[i, i] += turn_variance
            P[3 + i, 3 + i] += drifts_m2[n]
            for j in range(3):
                P[3 + i, j] += turn_variance * cross[i, j]
                P[j, 3 + i] += turn_variance * cross[i, j]
                P[3 + i, 3 + j] -= turn_variance * squared[i, j]


@kernel
def _refine(poses: Array, covariances: Array, slots: Array, ours: Array, theirs: Array, variances: Array) -> Array:
    passed = np.zeros(len(slots), np.bool_)
    for n in range(len(slots)):
        T, P = poses[slots[n]], covariances[slots[n]].copy()
        point = _moved(T, theirs[n])
        H, xi, chi_squared = point_jacobian(point), np.zeros(6), 0.0
        for axis in range(3):  # one at a time, which needs no inverse
            PH = matvec(P, H[axis])
            innovation, spread = ours[n, axis] - point[axis], variances[n]
            for i in range(6):
                innovation -= H[axis, i] * xi[i]
                spread += H[axis, i] * PH[i]
            chi_squared += innovation**2 / spread
            for i in range(6):
                xi[i] += PH[i] * innovation / spread
                for j in range(6):
                    P[i, j] -= PH[i] * PH[j] / spread
        if not chi_squared < GATE:
            continue
        passed[n] = True
        turned, right = matmul(so3_exp(xi[:3]), T[:3]), right_jacobian(xi[:3])
        for i in range(3):
            for j in range(4):
                T[i, j] = turned[i, j]
            T[i, 3] += right[0, i] * xi[3] + right[1, i] * xi[4] + right[2, i] * xi[5]
        for i in range(6):
            for j in range(6):
                covariances[slots[n], i, j] = P[i, j]
    return passed

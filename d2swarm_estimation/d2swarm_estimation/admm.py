"""The dual update of consensus ADMM between two drones, in Douglas-Rachford form, which needs no lockstep (ARock).

For each shared variable x, a drone's solve is drawn to a target z: its teammate's dual variable, scaled by the penalty.
Its own dual variable then moves towards the reflection 2x - z. A `step` of 1 goes half the way, which is plain ADMM;
less bears late messages better. Either the sender relaxes its reflection in this way, or the receiver does.
"""

import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_core.lie import matmul, so3_exp, so3_log


def updated_duals(duals: Array, targets: Array, estimates: Array, step: float) -> tuple[Array, Array]:
    """For vectors. Also returns the residuals, which vanish once both drones agree."""
    residuals = (duals + targets) / 2 - estimates
    return duals - step * residuals, residuals


def reflected_poses(estimates: Array, targets: Array) -> Array:
    """2x - z, for stacks of poses."""
    return _between(np.array(targets, order="C"), np.array(estimates, order="C"), 2.0)


def relaxed_poses(duals: Array, reflections: Array, step: float = 1.0) -> Array:
    """The dual variables after the update, for stacks of poses."""
    return _between(np.array(duals, order="C"), np.array(reflections, order="C"), step / 2)


@kernel
def _between(starts: Array, ends: Array, share: float) -> Array:
    """Move each start, in place, a share of the way to its end: rotation on its geodesic, position on its line."""
    R, turn = np.empty((3, 3)), np.empty((3, 3))
    for n in range(len(starts)):
        start, end = starts[n], ends[n]
        for i in range(3):
            for j in range(3):
                R[i, j] = start[i, j]
                turn[i, j] = end[i, 0] * start[j, 0] + end[i, 1] * start[j, 1] + end[i, 2] * start[j, 2]
        phi = so3_log(turn)
        for i in range(3):
            phi[i] *= share
        turned = matmul(so3_exp(phi), R)
        for i in range(3):
            start[i, 3] += share * (end[i, 3] - start[i, 3])
            for j in range(3):
                start[i, j] = turned[i, j]
    return starts

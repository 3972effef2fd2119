"""The cost of the edges (Eq. 19), with its gradient and Gauss-Newton Hessian.

The rotation residual is twice the vector part of the error's quaternion. Its square is half the chordal distance
|R_b - R_a R_ab|² of the paper, and near zero it is the rotation vector, so that a full 6x6 information can weigh it.
"""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array, in_place_kernel, kernel
from d2swarm_estimation.robust import cauchy_loss, cauchy_weight


@kernel
def _linearise_edge(T_a: Array, T_b: Array, T_a_b: Array, residual: Array, J: Array, M: Array, E: Array) -> None:
    """Fill the residual, and its Jacobian by the perturbations of a and b. M and E are scratch."""
    for i in range(3):
        for j in range(3):
            M[i, j] = T_a_b[0, i] * T_a[j, 0] + T_a_b[1, i] * T_a[j, 1] + T_a_b[2, i] * T_a[j, 2]
    for i in range(3):
        for j in range(3):
            E[i, j] = M[i, 0] * T_b[0, j] + M[i, 1] * T_b[1, j] + M[i, 2] * T_b[2, j]
    q = lie.to_quaternion(E)
    for i in range(3):
        residual[i], residual[3 + i] = 2 * q[i], 0.0
        i1, i2 = (i + 1) % 3, (i + 2) % 3
        for j in range(3):
            j1, j2 = (j + 1) % 3, (j + 2) % 3
            residual[3 + i] += M[i, j] * (T_b[j, 3] - T_a[j, 3]) - T_a_b[j, i] * T_a_b[j, 3]
            J[i, 6 + j] = q[3] * T_b[j, i] + q[i1] * T_b[j, i2] - q[i2] * T_b[j, i1]
            J[i, j] = -J[i, 6 + j]
            J[3 + i, j] = M[i, j1] * (T_b[j2, 3] - T_a[j2, 3]) - M[i, j2] * (T_b[j1, 3] - T_a[j1, 3])
            J[3 + i, 3 + j], J[3 + i, 9 + j] = -M[i, j], M[i, j]


@in_place_kernel
def _add_hessian(J: Array, information: Array, weight: float, slots: Array, blocks: Array, WJ: Array) -> None:
    for i in range(6):
        for j in range(12):
            total = 0.0
            for k in range(6):
                total += information[i, k] * J[k, j]
            WJ[i, j] = weight * total
    for pair in range(4):
        if slots[pair] >= 0:
            for i in range(6):
                for j in range(6):
                    total = 0.0
                    for k in range(6):
                        total += J[k, 6 * (pair // 2) + i] * WJ[k, 6 * (pair % 2) + j]
                    blocks[slots[pair], i, j] += total


@kernel
def edge_cost(
    T: Array,
    a: Array,
    b: Array,
    T_a_b: Array,
    information: Array,
    cauchy: Array,
    gradient: Array,
    slots: Array,
    blocks: Array,
) -> float:
    """Half the sum of squares. Its gradient is added to `gradient`, whose rows are the last nodes of T.

    Unless `blocks` is empty, each edge adds its Hessian blocks aa, ab, ba and bb at its four `slots` (-1: nowhere).
    """
    first = len(T) - len(gradient)
    residual, force, J, WJ = np.zeros(6), np.zeros(6), np.zeros((6, 12)), np.zeros((6, 12))
    M, E = np.zeros((3, 3)), np.zeros((3, 3))
    cost = 0.0
    for e in range(len(a)):
        _linearise_edge(T[a[e]], T[b[e]], T_a_b[e], residual, J, M, E)
        chi2 = 0.0
        for i in range(6):
            force[i] = 0.0
            for k in range(6):
                force[i] += information[e, i, k] * residual[k]
            chi2 += force[i] * residual[i]
        weight = cauchy_weight(chi2, cauchy[e]) if cauchy[e] else 1.0
        cost += 0.5 * (cauchy_loss(chi2, cauchy[e]) if cauchy[e] else chi2)
        for end in range(2):
            row = (b[e] if end else a[e]) - first
            if row >= 0:
                for i in range(6):
                    for k in range(6):
                        gradient[row, i] += weight * J[k, 6 * end + i] * force[k]
        if len(blocks):
            _add_hessian(J, information[e], weight, slots[e], blocks, WJ)
    return cost


@kernel
def prior_cost(perturbations: Array, targets: Array, weights: Array, rows: Array, gradient: Array) -> float:
    """The sum of weight/2 · (perturbation - target)². Its gradient is added to the `rows` of `gradient`."""
    cost, phi = 0.0, np.empty(3)
    for n in range(len(rows)):
        for i in range(3):
            phi[i] = perturbations[n, i]
        J_transposed = lie.right_jacobian_inverse(phi)
        for i in range(6):
            force = weights[n, i] * (perturbations[n, i] - targets[n, i])
            cost += 0.5 * force * (perturbations[n, i] - targets[n, i])
            if i < 3:
                for j in range(3):
                    gradient[rows[n], j] += J_transposed[j, i] * force
            else:
                gradient[rows[n], i] += force
    return cost

"""The local problem of ARock (Eq. 25 with Eq. 32), solved one Gauss-Newton step at a time."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from d2swarm_core.arrays import Array
from d2swarm_pgo.factors import edge_cost, prior_cost
from d2swarm_pgo.geometry import perturbation, perturbed
from d2swarm_pgo.graph import PoseGraph

_NO_BLOCKS = np.zeros((0, 6, 6))
_DAMPING = 1e-11  # of the diagonal: enough to hold what nothing else does
_HALVINGS = 8
_DENSE_NODE = 2000  # entries of the factor for each node at which arithmetic takes as long as handling them


class Priors(NamedTuple):
    """Terms weight/2 · (perturbation of a node from a base - target)², axis by axis."""

    nodes: Array
    T_base: Array
    target: Array
    weight: Array


def pins(graph: PoseGraph, first: int, width: int = 6) -> Priors:
    nodes = first + np.flatnonzero(graph.nodes.pin_weight[first:, 5])
    return Priors(nodes, graph.nodes.T_pin[nodes], np.zeros((len(nodes), width)), graph.nodes.pin_weight[nodes])


def joined(priors: list[Priors]) -> Priors:
    return Priors(*map(np.concatenate, zip(*priors, strict=True)))


def factorise(matrix: sparse.csc_array) -> SuperLU:
    """For a symmetric positive definite matrix."""
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, options={"SymmetricMode": True})


class PoseSolver:
    """Moves the nodes from `first` on, along their last `freedoms` axes: 3 is position, and 4 adds yaw.

    It is good while the graph keeps its structure, and keeps its factorisation while that predicts the cost well.
    """

    def __init__(self, graph: PoseGraph, first: int, freedoms: int, tilt_weight: float = 0.0) -> None:
        self._graph, self.first, self._axes = graph, first, slice(6 - freedoms, 6)
        self._tilt_weight = tilt_weight
        self._shape = first, freedoms, graph.revision
        self._count = count = len(graph.nodes) - first
        edges, start = graph.edges, graph.nodes.first_edge[first]
        used = start + np.flatnonzero(edges.used[start:] & (np.maximum(edges.a[start:], edges.b[start:]) >= first))
        self._edges = [column[used] for column in (edges.a, edges.b, edges.T_a_b, edges.information, edges.cauchy)]

        a, b = self._edges[0] - first, self._edges[1] - first
        rows, columns = np.column_stack([a, a, b, b]), np.column_stack([a, b, a, b])
        free = (rows >= 0) & (columns >= 0)
        places = np.concatenate([np.arange(count) * (count + 1), (rows * count + columns)[free]])
        places, slots = np.unique(places, return_inverse=True)
        self._diagonal, self._slots = slots[:count], np.full(rows.shape, -1)
        self._slots[free] = slots[count:]
        self._pattern = places % count, np.searchsorted(places, np.arange(count + 1) * count)
        self._factor: SuperLU | None = None
        self._prior_weight = 0.0
        self.work = 0.0  # spent on the last step, in entries of the factor

    def fits(self, first: int, freedoms: int) -> bool:
        return self._shape == (first, freedoms, self._graph.revision)

    def step(self, priors: Priors) -> float:
        """Lower the cost, and return the largest change in metres or radians."""
        self.work = 0.0
        if self._factor and priors.weight.sum() == self._prior_weight:
            change = self._descend(priors, self._factor, *self.cost(priors), tries=1, least_gain=0.6)
            if change is not None:
                return change
        return self._descend(priors, *self._linearise(priors), tries=_HALVINGS, least_gain=0.0) or 0.0

    def linear_step(self, priors: Priors) -> Array:
        """The step that solves the problem as linearised at the present poses. It is not taken."""
        if self._factor and priors.weight.sum() == self._prior_weight:
            return self._solve(self._factor, self.cost(priors)[1])
        factor, _, gradient = self._linearise(priors)
        return self._solve(factor, gradient)

    def cost(self, priors: Priors, blocks: Array = _NO_BLOCKS) -> tuple[float, Array]:
        """The cost and its gradient. The Hessian is added to `blocks`, if given."""
        T = self._graph.nodes.T
        gradient, curvature = np.zeros((self._count, 6)), np.zeros((self._count, 6))
        a, b, T_a_b, information, cauchy = self._edges
        cost = edge_cost(T, a, b, T_a_b, information, cauchy, gradient, self._slots, blocks)

        rows = priors.nodes - self.first
        cost += prior_cost(perturbation(T[priors.nodes], priors.T_base), priors.target, priors.weight, rows, gradient)
        if self._tilt_weight:
            cost += self._tilt_cost(gradient, curvature)
        if len(blocks):
            np.add.at(curvature, rows, priors.weight)
            blocks.reshape(-1, 36)[self._diagonal, ::7] += curvature
        return float(cost), gradient

    def _tilt_cost(self, gradient: Array, curvature: Array) -> float:
        """The vertical prior of Eq. 28: the odometry's up should point up in the map as well."""
        nodes, first = self._graph.nodes, self.first
        up = np.einsum("nij,nj->ni", nodes.T[first:, :3, :3], nodes.T_odom[first:, 2, :3])
        gradient[:, 0] -= self._tilt_weight * up[:, 1]
        gradient[:, 1] += self._tilt_weight * up[:, 0]
        curvature[:, :2] += self._tilt_weight
        up[:, 2] -= 1
        return 0.5 * self._tilt_weight * float(np.vdot(up, up))

    def _linearise(self, priors: Priors) -> tuple[SuperLU, float, Array]:
        blocks = np.zeros((len(self._pattern[0]), 6, 6))
        cost, gradient = self.cost(priors, blocks)
        entries = blocks.reshape(-1, 36)
        entries[self._diagonal, ::7] = entries[self._diagonal, ::7] * (1 + _DAMPING) + _DAMPING
        rows = sparse.bsr_array((blocks[:, self._axes, self._axes], *self._pattern)).tocsr()
        self._factor, self._prior_weight = factorise(rows.T), priors.weight.sum()
        self.work += self._factor.nnz * (1 + self._factor.nnz / self._count / _DENSE_NODE)
        return self._factor, cost, gradient

    def _solve(self, factor: SuperLU, gradient: Array) -> Array:
        delta = np.zeros_like(gradient)
        delta[:, self._axes] = -factor.solve(gradient[:, self._axes].ravel()).reshape(self._count, -1)
        self.work += 0.1 * factor.nnz
        return delta

    def _descend(
        self, priors: Priors, factor: SuperLU, cost: float, gradient: Array, tries: int, least_gain: float
    ) -> float | None:
        """Take the step, halved until it gains enough of what it promised. Without success, change nothing."""
        T = self._graph.nodes.T[self.first :]
        T_before, delta = T.copy(), self._solve(factor, gradient)
        promised = -0.5 * np.vdot(gradient, delta)
        for _ in range(tries):
            T[:] = perturbed(T_before, delta)
            if promised < 1e-9 * cost or cost - self.cost(priors)[0] >= least_gain * promised:
                return float(np.abs(delta).max())
            delta /= 2
        T[:] = T_before
        return None

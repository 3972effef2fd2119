"""The local problem of the rotation initialisation (Eq. 25 with Eq. 31): rotations relaxed to any 3x3 matrices."""

import numpy as np
from scipy import sparse

from d2swarm_core.arrays import Array
from d2swarm_pgo.graph import PoseGraph
from d2swarm_pgo.solver import Priors, factorise

_HOLD = 1e-9  # of the diagonal: a prior on the present rotation, for nodes that nothing else holds


class RotationSolver:
    """The problem is linear, so one factorisation serves for as long as its edges and weights stay."""

    def __init__(self, graph: PoseGraph, priors: Priors) -> None:
        self._graph, self._sizes = graph, (len(graph.nodes), len(graph.edges), priors.weight.sum())
        edges, count = graph.edges, len(graph.nodes)
        # The unknowns are the transposes, stacked: each edge asks for R_bᵀ - R_abᵀ R_aᵀ = 0.
        scale = np.sqrt(np.trace(edges.information[:, :3, :3], axis1=1, axis2=2) / 3)[:, None, None]
        blocks = np.stack([-scale * np.swapaxes(edges.T_a_b[:, :3, :3], 1, 2), scale * np.eye(3)], axis=1)
        pattern = np.column_stack([edges.a, edges.b]).ravel(), 2 * np.arange(len(edges) + 1)
        J = sparse.bsr_array((blocks.reshape(-1, 3, 3), *pattern), shape=(3 * len(edges), 3 * count)).tocsr()
        self._hold = _HOLD * (1 + graph.nodes.stiffness[:, 0])
        weights = self._hold + np.bincount(priors.nodes, priors.weight[:, 2], count)
        self._factor = factorise((J.T @ J + sparse.diags_array(np.repeat(weights, 3))).tocsc())

    def fits(self, priors: Priors) -> bool:
        return self._sizes == (len(self._graph.nodes), len(self._graph.edges), priors.weight.sum())

    def solve(self, priors: Priors) -> Array:
        """The relaxed rotation of every node. A target is the difference to the base's rotation matrix."""
        wanted = self._hold[:, None, None] * self._graph.nodes.T[:, :3, :3]
        targets = priors.T_base[:, :3, :3] + priors.target.reshape(-1, 3, 3)
        np.add.at(wanted, priors.nodes, priors.weight[:, 2, None, None] * targets)
        return np.swapaxes(self._factor.solve(np.swapaxes(wanted, 1, 2).reshape(-1, 3)).reshape(-1, 3, 3), 1, 2)

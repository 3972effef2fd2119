"""Keeps the graph as large as the place: an old node is contracted into the first of its segment in the same cell.

It is the reduced pose graph of Johannsson et al. (2013). The node's pose relative to that anchor is fixed as it is
estimated, its edges move to the anchor, and of those that then say the same thing only the best is kept.
"""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_pgo import noise
from d2swarm_pgo.geometry import axis_variances, carried, progress
from d2swarm_pgo.graph import ODOMETRY, PoseGraph

_CELL_M = 1.0
_SURE_M = 0.03  # the odometry's sigma, from a node to its anchor or to a loop edge, up to which it may be contracted


def anchors(graph: PoseGraph, end: int, is_needed: Array) -> Array:
    """For each node, the one that it is to be contracted into, or itself.

    Two passes may share a cell only because they have drifted, so a node must be near a loop edge, or on one pass.
    """
    nodes, old = graph.nodes, np.arange(end)
    cells = np.column_stack([nodes.segment[old], np.floor(nodes.T[old, :3, 3] / _CELL_M).astype(np.int64)])
    _, firsts, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    first = firsts[cell.ravel()]
    is_sure = _is_near(graph, old, first) | (nodes.step_edge[old] < 0)  # a copy's owner has placed it
    order = np.lexsort((progress(nodes.drift), nodes.segment))
    tied = np.flatnonzero(np.isfinite(nodes.tie_variances[order, 1]))
    for side in (-1, 0) if len(tied) else ():
        nearest = order[tied[np.clip(np.searchsorted(tied, np.argsort(order)[old]) + side, 0, len(tied) - 1)]]
        is_sure |= _is_near(graph, old, nearest)
    nodes.may_contract[old] |= is_sure & (first != old)
    return np.r_[np.where(nodes.may_contract[old] & ~is_needed[old], first, old), np.arange(end, len(nodes))]


def contract(graph: PoseGraph, anchors: Array, end: int) -> tuple[Array, Array]:
    """Returns, for each former node, its anchor's new number and T_anchor_node."""
    nodes, edges, every = graph.nodes, graph.edges, np.arange(len(anchors))
    T_anchor_node, added = lie.inverse(nodes.T[anchors]) @ nodes.T, _odometry_covariance(graph, every, anchors)
    added[axis_variances(added)[:, 1] > noise.LOOP_FLOOR[5, 5]] = noise.LOOP_FLOOR  # loop edges have placed it

    moved = np.flatnonzero((anchors != every)[edges.a] | (anchors != every)[edges.b])
    a, b = edges.a[moved], edges.b[moved]
    T_a_b = T_anchor_node[a] @ edges.T_a_b[moved] @ lie.inverse(T_anchor_node[b])
    covariances = carried(T_anchor_node[b], np.linalg.inv(edges.information[moved]))
    covariances += added[b] + carried(lie.inverse(T_a_b), added[a])
    edges.a[moved], edges.b[moved], edges.T_a_b[moved] = anchors[a], anchors[b], T_a_b
    edges.information[moved], edges.variances[moved] = np.linalg.inv(covariances), axis_variances(covariances)
    return graph.keep(anchors == every, _worth_keeping(graph, end))[anchors], T_anchor_node


def _worth_keeping(graph: PoseGraph, end: int) -> Array:
    """Among old nodes: the best odometry of each pair, and each node's best loop edge to each segment, used or not."""
    edges, segment = graph.edges, graph.nodes.segment
    is_loop, joins = edges.cluster != ODOMETRY, edges.a != edges.b
    keep = joins & ((np.maximum(edges.a, edges.b) >= end) | (edges.cauchy > 0) & ~is_loop)
    old = np.flatnonzero(joins & ~keep)
    old = old[np.argsort(edges.variances[old, 1], kind="stable")]
    low, high = np.sort([edges.a[old], edges.b[old]], axis=0)
    for near, far in ((low, high), (high, low)):
        kinds = np.column_stack([near, np.where(is_loop[old], segment[far], far), is_loop[old], edges.used[old]])
        keep[old[np.unique(kinds, axis=0, return_index=True)[1]]] = True
    return keep


def _is_near(graph: PoseGraph, nodes: Array, others: Array) -> Array:
    variances = axis_variances(_odometry_covariance(graph, nodes, others))[:, 1]
    return (graph.nodes.segment[nodes] == graph.nodes.segment[others]) & (variances < _SURE_M**2)


def _odometry_covariance(graph: PoseGraph, nodes: Array, others: Array) -> Array:
    """Between each node and another, in the other's frame."""
    between = graph.nodes.drift[nodes] - graph.nodes.drift[others]
    return carried(lie.inverse(graph.nodes.T_odom[others]), between * np.sign(progress(between))[:, None, None])

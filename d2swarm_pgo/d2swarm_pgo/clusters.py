"""Groups a drone's loop edges into clusters, which the swarm then accepts or rejects as wholes.

Two edges between the same two segments close a cycle with the odometry of both. They are consistent if its error fits
its covariance (Mangelson et al., 2018). A cluster is a set of consistent edges that lie so close together that the
test is sharp. One edge represents it, with its nearest neighbours fused in; others join the coarse graph where the
odometry between them is worse than an edge. Each keyframe carries the drift summed along its segment, so a cycle of any
length costs the same.
"""

from typing import NamedTuple

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_pgo.coarse import NO_EDGE, CoarseEdges
from d2swarm_pgo.geometry import axis_variances, carried, perturbed, progress, twists
from d2swarm_pgo.table import Table

_CONSISTENT_CHI2 = 30.0
_REACH = 100.0  # of a cluster: the variance of the odometry in a cycle, over that of an edge
_FUSING_REACH = 4.0  # further members share much of their odometry's error, so their mean would be overconfident
_FURTHER_SPACING = 2.0  # between shared edges: the variance of the odometry's rotation, over that of an edge
_INDEPENDENT_NS = 3 * NS_PER_S  # between two edges, at both ends, for them to count fully
_LEAST_WEIGHT = 0.25
_GROWTH = 1.4  # of a cluster's weight, at which it is shared again
_MOST_REJECTED = 12  # that are shared
_MOST_UNSHARED = 100
NO_SLOT = -1


class Cycles(NamedTuple):
    """What an edge closes with each of a stack, in the frame of that one's end b."""

    errors: Array
    chi2: Array
    edge_covariance: Array
    odometry_covariance: Array


def cycles(edge: CoarseEdges, others: CoarseEdges) -> Cycles:
    T_here_odom_a = lie.inverse(others.T_odom[:, 0] @ others.T_a_b)
    T_here_odom_b = lie.inverse(others.T_odom[:, 1])
    T_here_b = T_here_odom_b @ edge.T_odom[1]
    errors = twists(T_here_odom_a @ edge.T_odom[0] @ edge.T_a_b @ lie.inverse(T_here_b))
    between = others.drift - edge.drift
    between *= np.sign(progress(between))[..., None, None]
    own = carried(T_here_b, edge.covariance)
    odometry = carried(T_here_odom_a, between[:, 0]) + carried(T_here_odom_b, between[:, 1])
    whitened = np.linalg.solve(others.covariance + own + odometry, errors[..., None])[..., 0]
    return Cycles(errors, np.einsum("ni,ni->n", errors, whitened), own, odometry)


class Clusters:
    """A cluster is shared with the swarm while it has a slot. One without a slot is never accepted."""

    def __init__(self, quorum: int) -> None:
        self._quorum, self._last_number, self._further_may_be_due = quorum, 0, False
        self.absorbed: list[tuple[int, int]] = []  # a cluster's number, and that of the one that it is now part of
        self._further = Table(**NO_EDGE._asdict(), slot=NO_SLOT)
        self.rows = Table(
            **NO_EDGE._asdict(),
            last_ids=np.zeros(2, np.int64),
            is_due=False,  # to be shared, or shared again
            shared_weight=0.0,
            slot=NO_SLOT,
            accepted=False,
            rejected=False,
        )

    def add(self, edge: CoarseEdges, keyframe_ids: Array) -> int:
        """Returns the number of the edge's cluster."""
        rows = self.rows
        kin = np.flatnonzero((rows.segments == edge.segments).all(1))
        closed = cycles(edge, _edges(rows, kin))
        consistent = closed.chi2 < _CONSISTENT_CHI2
        spread = axis_variances(closed.odometry_covariance)[:, 1] / axis_variances(edge.covariance)[1]
        if (near := consistent & (spread < _REACH)).any():
            # A vague cluster is consistent with much, so the choice is by likelihood.
            covariances = rows.covariance[kin] + closed.edge_covariance + closed.odometry_covariance
            cost = closed.chi2 + np.linalg.slogdet(covariances)[1] - 2 * np.log(rows.weight[kin])
            choice = np.argmin(np.where(near, cost, np.inf))
            if spread[choice] < _FUSING_REACH:
                self._fuse(kin[choice], closed.errors[choice], covariances[choice])
            self._consider_further(edge._replace(cluster=rows.cluster[kin[choice]]), rows.drift[kin[choice]])
            return self._count(kin[choice], keyframe_ids)
        self._last_number += 1
        rows.is_due[kin[consistent & (rows.shared_weight[kin] == 0)]] = True
        edge = edge._replace(cluster=np.array(self._last_number), size=np.array(1), weight=np.array(1.0))
        rows.append(1, **edge._asdict(), last_ids=keyframe_ids, is_due=consistent.any())
        return self._last_number

    def share(self, slot_count: int, further_slot_count: int) -> dict[int, CoarseEdges]:
        """What changes in the slots. Even ones hold representatives, and odd ones further edges."""
        changes = self._share_clusters(slot_count) if self.rows.is_due.any() else {}
        further = self._share_further(further_slot_count) if changes or self._further_may_be_due else {}
        self._further_may_be_due = False
        return {2 * slot: edge for slot, edge in changes.items()} | {2 * slot + 1: it for slot, it in further.items()}

    def decide(self, accepted: Array) -> None:
        rows, self._further_may_be_due = self.rows, True
        rows.accepted[:] = np.isin(rows.cluster, accepted)
        rows.rejected[:] = ~rows.accepted & (rows.slot != NO_SLOT)

    def undecided(self) -> Array:
        """The clusters that have been shared since the last decision."""
        rows = self.rows
        return rows.cluster[(rows.slot != NO_SLOT) & ~rows.accepted & ~rows.rejected]

    def _share_clusters(self, slot_count: int) -> dict[int, CoarseEdges]:
        rows, changes = self.rows, {}
        rejected = np.flatnonzero(rows.rejected & ~rows.is_due)
        for row in rejected[np.argsort(-rows.weight[rejected], kind="stable")[_MOST_REJECTED:]]:
            changes[self._vacate(row)] = NO_EDGE
        due = np.flatnonzero(rows.is_due)
        for row in due[np.argsort(-rows.weight[due], kind="stable")]:
            if rows.slot[row] == NO_SLOT:
                rows.slot[row] = self._free_slot(slot_count, rows.weight[row])
            if rows.slot[row] != NO_SLOT and rows.size[row]:
                changes[int(rows.slot[row])] = _edges(rows, row)
                rows.is_due[row], rows.shared_weight[row] = False, rows.weight[row]
        unshared = np.flatnonzero(rows.slot == NO_SLOT)
        forgotten = unshared[np.argsort(rows.weight[unshared], kind="stable")[:-_MOST_UNSHARED]]
        rows.keep((rows.size > 0) & ~np.isin(np.arange(len(rows)), forgotten))
        return changes

    def _share_further(self, slot_count: int) -> dict[int, CoarseEdges]:
        """They wait for their cluster to be accepted, and go with it. Those that find no slot then are dropped."""
        further, clusters = self._further, self.rows
        is_kept = np.isin(further.cluster, clusters.cluster)
        changes = dict.fromkeys(further.slot[~is_kept & (further.slot != NO_SLOT)].tolist(), NO_EDGE)
        due = np.flatnonzero((further.slot == NO_SLOT) & np.isin(further.cluster, clusters.cluster[clusters.accepted]))
        if len(due):
            free = np.setdiff1d(np.arange(slot_count), further.slot[is_kept])[: len(due)]
            further.slot[due[: len(free)]], is_kept[due[len(free) :]] = free, False
            changes |= {int(further.slot[row]): _edges(further, row) for row in due[: len(free)]}
        further.keep(is_kept)
        return changes

    def _consider_further(self, edge: CoarseEdges, representative_drift: Array) -> None:
        shared = np.r_[self._further.drift[self._further.cluster == edge.cluster], representative_drift[None]]
        if np.abs(progress(shared - edge.drift)).min(0).sum() > _FURTHER_SPACING * progress(edge.covariance):
            self._further.append(1, **edge._asdict())
            self._further_may_be_due = True

    def _fuse(self, row: int, error: Array, covariance: Array) -> None:
        rows = self.rows
        gain = np.linalg.solve(covariance, rows.covariance[row]).T
        rows.T_a_b[row] = rows.T_a_b[row] @ perturbed(np.eye(4)[None], (gain @ error)[None])[0]
        rows.covariance[row] -= gain @ rows.covariance[row]

    def _count(self, row: int, keyframe_ids: Array) -> int:
        """Edges in quick succession, or to one keyframe, see the same things and would be wrong together."""
        rows = self.rows
        rows.weight[row] += np.clip(np.abs(keyframe_ids - rows.last_ids[row]).min() / _INDEPENDENT_NS, _LEAST_WEIGHT, 1)
        rows.size[row], rows.last_ids[row] = rows.size[row] + 1, keyframe_ids
        rows.is_due[row] |= rows.size[row] <= self._quorum or rows.weight[row] >= _GROWTH * rows.shared_weight[row]
        return int(rows.cluster[row])

    def _free_slot(self, slot_count: int, weight: float) -> int:
        """An unused one, or a lighter rejected cluster's, or that of one of the two closest accepted clusters.

        The edges that such a cluster shared stay in the coarse graph, as further edges of the other.
        """
        rows = self.rows
        if len(unused := np.setdiff1d(np.arange(slot_count), rows.slot)):
            return int(unused[0])
        if len(lighter := np.flatnonzero(rows.rejected & (rows.weight <= weight) & ~rows.is_due)):
            return self._vacate(lighter[np.argmin(rows.weight[lighter])])
        accepted = np.flatnonzero(rows.accepted)
        places, segments = progress(rows.drift[accepted]), rows.segments[accepted]
        are_kin = np.triu((segments[:, None] == segments).all(2), 1)
        if not are_kin.any():
            return NO_SLOT
        distances = np.where(are_kin, np.abs(places[:, None] - places).sum(2), np.inf)
        pair = accepted[list(np.unravel_index(np.argmin(distances), distances.shape))]
        light, heavy = pair[np.argsort(rows.weight[pair], kind="stable")]
        rows.size[heavy], rows.weight[heavy], rows.size[light] = rows.size[pair].sum(), rows.weight[pair].sum(), 0
        rows.is_due[heavy] = True
        self.absorbed.append((int(rows.cluster[light]), int(rows.cluster[heavy])))
        for edges in (_edges(self._further, self._further.cluster == rows.cluster[light]), _edges(rows, light[None])):
            as_further = {"cluster": rows.cluster[heavy], "size": 0, "weight": 0.0}
            self._further.append(len(edges.size), **edges._asdict() | as_further)
        return self._vacate(light)

    def _vacate(self, row: int) -> int:
        rows, slot = self.rows, int(self.rows.slot[row])
        rows.slot[row], rows.accepted[row], rows.rejected[row] = NO_SLOT, False, False
        return slot


def _edges(table: Table, rows: Array) -> CoarseEdges:
    return CoarseEdges(*(getattr(table, name)[rows].copy() for name in CoarseEdges._fields))

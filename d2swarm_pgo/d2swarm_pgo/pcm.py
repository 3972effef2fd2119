"""Pairwise consistency maximisation (Mangelson et al., 2018): believe the largest set of loop edges that all agree.

Two edges between the same two segments close a cycle with the odometry of both. They agree if its error fits its
covariance. Each keyframe carries the drift summed along its segment, so a cycle of any length costs the same.
"""

from typing import NamedTuple

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_pgo.geometry import carried, perturbation
from d2swarm_pgo.graph import PoseGraph

_SEEDS = 3  # of the greedy search for a clique


class Loop(NamedTuple):
    """A loop edge between two nodes."""

    a: int
    b: int
    T_a_b: Array
    covariance: Array

    def reversed(self) -> "Loop":
        return Loop(self.b, self.a, lie.inverse(self.T_a_b), carried(self.T_a_b, self.covariance))


class ConsistentSet:
    """Judges the newest `window` loop edges between two segments, or within one. What it has accepted stays so."""

    def __init__(self, graph: PoseGraph, window: int, chi2: float) -> None:
        self._graph, self._window, self._chi2 = graph, window, chi2
        self._loops: list[Loop] = []
        self._agreements: list[int] = []  # for each loop, a bit for every other that it agrees with
        self._accepted = 0  # likewise bits

    def add(self, loop: Loop) -> None:
        segments = self._graph.nodes.segment
        standing_still = Loop(loop.a, loop.a, np.eye(4), np.zeros((6, 6)))
        if segments[loop.a] == segments[loop.b] and not self._agrees(loop, [standing_still])[0]:
            return  # it contradicts the odometry
        if len(self._loops) == self._window:
            self._loops, self._agreements = self._loops[1:], [bits >> 1 for bits in self._agreements[1:]]
            self._accepted >>= 1
        friends = np.flatnonzero(self._agrees(loop, self._loops)).tolist() if self._loops else []
        for friend in friends:
            self._agreements[friend] |= 1 << len(self._loops)
        self._agreements.append(sum(1 << friend for friend in friends))
        self._loops.append(loop)

    def newly_accepted(self, quorum: int) -> list[Loop]:
        """The loops that are accepted now and were not before."""
        clique = largest_clique(self._agreements)
        if clique.bit_count() < quorum:
            return []
        fresh, self._accepted = clique & ~self._accepted, clique | self._accepted
        return [self._loops[n] for n in _members(fresh)]

    def _agrees(self, loop: Loop, others: list[Loop]) -> Array:
        return cycle_chi2(self._graph, loop, others) < self._chi2


def cycle_chi2(graph: PoseGraph, loop: Loop, others: list[Loop]) -> Array:
    """The squared Mahalanobis error of the cycle that a loop closes with each other, in the frame of its node b."""
    T_odom, drift = graph.nodes.T_odom, graph.nodes.drift
    a, b, T_a_b, covariances = map(np.array, zip(*others, strict=True))
    T_here_odom_a = lie.inverse(T_odom[loop.a] @ loop.T_a_b)
    T_here_odom_b = lie.inverse(T_odom[loop.b])
    T_here_b = T_here_odom_b @ T_odom[b]
    cycles = T_here_odom_a @ T_odom[a] @ T_a_b @ lie.inverse(T_here_b)
    errors = perturbation(cycles, np.tile(np.eye(4), (len(cycles), 1, 1)))
    covariance = (
        loop.covariance
        + carried(T_here_b, covariances)
        + carried(T_here_odom_a, _between(drift[loop.a], drift[a]))
        + carried(T_here_odom_b, _between(drift[loop.b], drift[b]))
    )
    return np.einsum("ni,ni->n", errors, np.linalg.solve(covariance, errors[..., None])[..., 0])


def largest_clique(neighbours: list[int]) -> int:
    """Greedily, from the best connected nodes. Sets of nodes are the bits of integers."""
    best = 0
    for seed in sorted(range(len(neighbours)), key=lambda n: -neighbours[n].bit_count())[:_SEEDS]:
        if best >> seed & 1:
            continue
        clique, candidates = 1 << seed, neighbours[seed]
        while candidates:
            _, chosen = max(((neighbours[n] & candidates).bit_count(), n) for n in _members(candidates))
            clique, candidates = clique | 1 << chosen, candidates & neighbours[chosen]
        best = max(best, clique, key=int.bit_count)
    return best


def _members(bits: int) -> list[int]:
    return [n for n in range(bits.bit_length()) if bits >> n & 1]


def _between(drift: Array, other_drifts: Array) -> Array:
    difference = other_drifts - drift
    return difference * np.sign(np.trace(difference, axis1=1, axis2=2))[:, None, None]

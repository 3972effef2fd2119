"""The coarse graph: a few edges of each cluster of loop edges in the swarm, and the odometry between their ends.

Every drone solves it from scratch, so that drones with the same clusters reach the same decisions, whatever they
believed before: which clusters are inliers, where odometry slipped, which segments form a map, and its rough shape.
"""

from typing import NamedTuple

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_pgo import noise
from d2swarm_pgo.geometry import axis_variances, carried, edge_chi2, fit_frames, perturbed, progress, twists
from d2swarm_pgo.graph import RIGID, PoseGraph
from d2swarm_pgo.merging import frames_and_maps
from d2swarm_pgo.selection import select
from d2swarm_pgo.solver import PoseSolver, pins
from d2swarm_pgo.tuning import Tuning

_PRICE = 16.0  # χ² that a cluster may add to the graph, for each unit of its weight
_SLIP_WEIGHT = 6.0  # of loops within a segment, beyond which a slip of the odometry is likelier than their being wrong
_SLIP_STEPS = 4  # before such a loop's newer end, among which the slip is sought
_MOST_SELECTED = 220  # the search is cubic. In a larger graph, the Cauchy cost alone finds the outliers
_OUTLIER_CHI2 = 100.0
_PASSES, _ITERATIONS = 3, 12
_USUAL_LENGTH, _LEAST_CREDIT = 1.5, 0.3  # the former as a multiple of the length that nine edges in ten stay under
_WORK_PER_SOLVER = 30_000
_SLIPPED_COVARIANCE = np.diag(np.repeat([1.0, 100.0], 3))


class CoarseEdges(NamedTuple):
    """One edge or a stack. The first three fields are pairs, for the ends a and b; a is the earlier."""

    segments: Array
    T_odom: Array
    drift: Array
    T_a_b: Array
    covariance: Array
    cluster: Array
    size: Array  # the number of loop edges in the cluster, for the edge that represents it; else 0
    weight: Array  # how many independent edges they are worth

    def chosen(self, rows: Array) -> "CoarseEdges":
        return CoarseEdges(*(column[rows] for column in self))


NO_EDGE = CoarseEdges(
    np.zeros(2, np.int64),
    np.array([np.eye(4)] * 2),
    np.zeros((2, 6, 6)),
    np.eye(4),
    np.eye(6),
    *map(np.array, (0, 0, 0.0)),
)


class CoarseMap(NamedTuple):
    """The first four fields describe the nodes, which are sorted by segment and then by progress."""

    segment: Array
    progress: Array
    T_map_odom: Array
    slipped: Array  # the odometry that leads to the node
    accepted: Array  # the clusters
    frames: dict[int, int]  # for each segment, the one in whose odom frame it is placed
    map_ids: dict[int, int]  # the same, but for merges that are contested
    work: float

    def corrections(self, segments: Array, drift: Array) -> Array:
        """T_map_odom for any keyframes. It changes evenly between nodes, and at once after a slip."""
        before, after, share = self._around(segments, progress(drift))
        known = before >= 0
        before, after, share = before[known], after[known], share[known] * ~self.slipped[after[known]]
        corrections, start = np.tile(np.eye(4), (len(segments), 1, 1)), self.T_map_odom[before]
        turns = share[:, None] * twists(self.T_map_odom[after] @ lie.inverse(start))
        corrections[known] = perturbed(corrections[known], turns) @ start
        return corrections

    def follows_slip(self, segments: Array, drift: Array) -> Array:
        """Whether the step into each keyframe may be the one that slipped."""
        before, after, _ = self._around(segments, progress(drift) * (1 - 1e-9))
        return np.append(self.slipped, False)[np.where(after > before, after, -1)]

    def _around(self, segments: Array, progresses: Array) -> tuple[Array, Array, Array]:
        """The segment's nodes on either side (-1 if it has none), and the share of the way between them."""
        first, end = np.searchsorted(self.segment, segments), np.searchsorted(self.segment, segments, "right")
        keys = np.searchsorted(self.segment, self.segment) + np.arctan(self.progress) / np.pi
        place = np.searchsorted(keys, first + np.arctan(progresses) / np.pi, "right")
        before, after = (np.where(first < end, np.clip(place + side, first, end - 1), -1) for side in (-1, 0))
        start, stop = np.append(self.progress, 0.0)[[before, after],]
        return before, after, np.clip((progresses - start) / np.maximum(stop - start, 1e-30), 0, 1)


NO_COARSE_MAP = CoarseMap(
    np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 4, 4)), np.zeros(0, bool), np.zeros(0), {}, {}, 0.0
)


def decide(representatives: CoarseEdges, tuning: Tuning) -> CoarseMap:
    """From one edge for each cluster."""
    edges = representatives._replace(weight=_credited(representatives))
    graph = _CoarseGraph(edges, tuning)
    accepted, slipped = np.ones(len(edges.size), bool), np.zeros(len(graph.segment), bool)
    T, is_solved = graph.first_guess(accepted, slipped), False
    if len(accepted) > _MOST_SELECTED:
        accepted = graph.chi2(graph.optimised(accepted, slipped, tuning.cauchy_chi2)) < _OUTLIER_CHI2
    for number in range(_PASSES if len(accepted) <= _MOST_SELECTED else 0):
        before = np.r_[accepted, slipped]
        accepted, slipped = graph.select(T, accepted, slipped, is_first=number == 0)
        if is_solved := number > 0 and np.array_equal(before, np.r_[accepted, slipped]):
            break
        T, is_solved = graph.optimised(accepted, slipped), True
    frames, map_ids = frames_and_maps(edges.segments, edges.size, edges.weight, accepted, tuning.edges_to_merge)
    in_one_frame = np.array([frames[a] == frames[b] for a, b in edges.segments.tolist()])
    if not (is_solved and in_one_frame[accepted].all()):
        accepted &= in_one_frame
        T = graph.optimised(accepted, slipped)
    corrections, clusters = T @ lie.inverse(graph.T_odom), edges.cluster[accepted]
    return CoarseMap(graph.segment, graph.progress, corrections, slipped, clusters, frames, map_ids, graph.work)


def refined(decided: CoarseMap, edges: CoarseEdges, tuning: Tuning) -> CoarseMap:
    """With the further edges of the accepted clusters."""
    edges = edges.chosen(np.isin(edges.cluster, decided.accepted))
    if edges.size.all():
        return decided._replace(work=0.0)
    graph = _CoarseGraph(edges, tuning)
    slipped = decided.follows_slip(graph.segment, graph.drift) & (np.diff(graph.progress, prepend=0) > 0)
    T = decided.corrections(graph.segment, graph.drift) @ graph.T_odom
    T = graph.optimised(np.ones(len(edges.size), bool), slipped, tuning.cauchy_chi2, start=T)
    nodes = graph.segment, graph.progress, T @ lie.inverse(graph.T_odom), slipped
    return CoarseMap(*nodes, decided.accepted, decided.frames, decided.map_ids, graph.work)


def _credited(edges: CoarseEdges) -> Array:
    """An edge says that two keyframes saw one place. It counts for less if it puts them unusually far apart."""
    lengths = np.linalg.norm(edges.T_a_b[:, :3, 3], axis=1) + 1e-3
    return edges.weight * np.clip(np.square(_USUAL_LENGTH * np.quantile(lengths, 0.9) / lengths), _LEAST_CREDIT, 1)


class _CoarseGraph:
    """Each end of an edge is a node. A step is the odometry into a node from the one before it."""

    def __init__(self, edges: CoarseEdges, tuning: Tuning) -> None:
        self._edges, self._tuning, self.work = edges, tuning, 0.0
        segments, drift = edges.segments.ravel(), edges.drift.reshape(-1, 6, 6)
        order = np.lexsort((progress(drift), segments))
        self.segment, self.T_odom, drift = segments[order], edges.T_odom.reshape(-1, 4, 4)[order], drift[order]
        self.drift, self.progress = drift, progress(drift)
        self._a, self._b = np.argsort(order).reshape(-1, 2).T
        self._starts = np.append(True, np.diff(self.segment) != 0)
        self._steps = lie.inverse(np.roll(self.T_odom, 1, 0)) @ self.T_odom
        gained = carried(lie.inverse(self.T_odom), drift - np.roll(drift, 1, 0))
        self._step_covariances = noise.of_step(gained, 0.0)
        self._covariances = noise.of_loop(edges.covariance)
        self._tolerance_m = 0.2 * np.sqrt(np.median(axis_variances(self._covariances)[:, 1]))

    def first_guess(self, accepted: Array, slipped: Array) -> Array:
        """Unbroken stretches of odometry, placed by a spanning tree of the heaviest edges."""
        stretch, T = np.cumsum(self._starts | slipped), self.T_odom.copy()
        chosen = np.flatnonzero(accepted)[np.argsort(-self._edges.weight[accepted], kind="stable")]
        slips = np.flatnonzero(slipped)
        a, b = np.r_[self._a[chosen], slips - 1], np.r_[self._b[chosen], slips]
        T_a_b = np.concatenate([self._edges.T_a_b[chosen], self._steps[slips]])
        while len(apart := np.flatnonzero(stretch[a] != stretch[b])):
            edge = apart[:1]
            (low, high), move = stretch[[a[edge[0]], b[edge[0]]]], T[a[edge]] @ T_a_b[edge]
            move = fit_frames(move, T[b[edge]], level=self._tuning.freedoms == 4)
            if low > high:
                low, high, move = high, low, lie.inverse(move)
            moved = stretch == high
            T[moved], stretch[moved] = move @ T[moved], low
        self._roots = np.unique(stretch, return_index=True)[1]
        return T

    def optimised(self, accepted: Array, slipped: Array, cauchy: float = 0.0, start: Array | None = None) -> Array:
        """The first node of each frame stays at its odometry."""
        graph, T, steps = PoseGraph(), self.first_guess(accepted, slipped), np.flatnonzero(~self._starts)
        graph.nodes.append(len(T), T=T if start is None else start, T_odom=self.T_odom, T_pin=T)
        self.work += _WORK_PER_SOLVER
        graph.nodes.pin_weight[self._roots] = RIGID
        covariances = self._step_covariances + slipped[:, None, None] * _SLIPPED_COVARIANCE
        graph.add_edges(steps - 1, steps, self._steps[steps], np.linalg.inv(covariances[steps]))
        loops = self._a, self._b, self._edges.T_a_b, np.linalg.inv(self._covariances)
        graph.add_edges(*(column[accepted] for column in loops), cauchy=cauchy)
        solver, priors = PoseSolver(graph, 0, self._tuning.freedoms, self._tuning.tilt_weight), pins(graph, 0)
        for _ in range(_ITERATIONS):
            change, self.work = solver.step(priors), self.work + solver.work
            if change < self._tolerance_m:
                break
        return graph.nodes.T

    def chi2(self, T: Array) -> Array:
        return edge_chi2(T[self._a], T[self._b], self._edges.T_a_b, np.linalg.inv(self._covariances))

    def select(self, T: Array, accepted: Array, slipped: Array, is_first: bool) -> tuple[Array, Array]:
        """Linearised at T, each node's error is a random walk along its segment, which the edges measure.

        The walk takes a vague step where a segment starts. It also does where the odometry is in question, and that
        odometry then counts as one more edge, which can be rejected.
        """
        T, edges = lie.pose(T[:, :3, :3], T[:, :3, 3] - T[:, :3, 3].mean(0)), self._edges
        questioned = np.flatnonzero(slipped | self._questioned(accepted))
        a, b = np.r_[self._a, questioned - 1], np.r_[self._b, questioned]
        bends = np.cumsum(twists(T @ lie.inverse(np.roll(T, 1, 0) @ self._steps)) * ~self._starts[:, None], axis=0)
        T_a_b = np.concatenate([edges.T_a_b, self._steps[questioned]])
        residuals = twists(T[a] @ T_a_b @ lie.inverse(T[b])) + bends[b] - bends[a]

        steps = carried(T, self._step_covariances)
        own = np.concatenate([carried(T[self._b], self._covariances), steps[questioned]])
        steps[self._starts] = steps[questioned] = np.diag(np.repeat([3.0, (100 + np.abs(T[:, :3, 3]).max()) ** 2], 3))
        walk, since = np.cumsum(steps, axis=0), np.maximum.outer(a, a)
        blocks = walk[np.maximum(np.minimum.outer(b, b), since)] - walk[since]
        blocks[np.diag_indices(len(a))] += own
        covariance = blocks.transpose(0, 2, 1, 3).reshape(6 * len(a), -1)

        prices = _PRICE * np.r_[edges.weight, np.full(len(questioned), _SLIP_WEIGHT)]
        kept = select(covariance, residuals, prices, None if is_first else np.r_[accepted, ~slipped[questioned]])
        self.work += _WORK_PER_SOLVER + len(a) ** 2 * (20 + len(a) / 5)
        slipped = np.isin(np.arange(len(T)), questioned[~kept[len(accepted) :]])
        return kept[: len(accepted)], slipped

    def _questioned(self, accepted: Array) -> Array:
        """The last steps of heavy loops that contradict their own segment. Loops to other segments would not do: two
        halls that look alike in two spots would merge."""
        edges, questioned = self._edges, np.zeros(len(self.segment), bool)
        against = ~accepted & (edges.segments[:, 0] == edges.segments[:, 1]) & (edges.size > 2)
        for segment in np.unique(edges.segments[against, 0]):
            loops = np.flatnonzero(against & (edges.segments[:, 0] == segment))
            if edges.weight[loops].sum() > _SLIP_WEIGHT:
                for end in (self._b[loops].min(), self._b[loops[np.argmax(edges.weight[loops])]]):
                    questioned[max(end + 1 - _SLIP_STEPS, 0) : end + 1] = True
        return questioned & ~self._starts

"""The factor graph of odom frames (Sect. IV-C), which calibrates the teammates that this drone has not seen."""

from dataclasses import dataclass

import gtsam
import numpy as np
from scipy.sparse import coo_array, csgraph

from d2swarm_core import lie
from d2swarm_core.arrays import Array

Frame = tuple[int, int]  # a drone and its session
_SPARE_EDGES = 2  # for each frame, beyond the spanning tree
_CHANGED_M = 0.03
_HUBER = gtsam.noiseModel.mEstimator.Huber(3.5)


@dataclass(frozen=True, eq=False)
class Edge:
    """One drone's estimate of another's odom frame."""

    T_a_b: Array
    covariance_root: Array  # L·Lᵀ is the covariance of xi in Exp(xi) · T_a_b
    sigma: float  # of its rotation, by which edges are ranked


def edges_of(poses: Array, covariance_roots: Array) -> list[Edge]:
    sigmas = np.sqrt((covariance_roots[:, :3] ** 2).sum(axis=(1, 2))) + 1e-6
    return list(map(Edge, poses, covariance_roots, sigmas.tolist()))


class FrameGraph:
    """Keeps the newest edge that each drone reports to each other, and solves the best of them with iSAM2."""

    def __init__(self, own: Frame) -> None:
        self.edges: dict[tuple[Frame, Frame], Edge] = {}
        self._own = own
        self._start_solver()

    def forget(self, frame: Frame) -> None:
        self.edges = {pair: edge for pair, edge in self.edges.items() if frame not in pair}

    def solve(self, wanted: list[Frame]) -> dict[Frame, tuple[Array, Array]]:
        """For those wanted frames that edges lead to: T_own_frame, and the covariance of xi in Exp(xi) · T."""
        chosen, guesses = self._choose()
        wanted = [frame for frame in wanted if frame in guesses]
        try:
            if wanted:
                self._update(chosen, guesses)
            return {frame: self._result(self._keys[frame]) for frame in wanted}
        except RuntimeError:  # edges that contradict each other wildly can make the system singular
            self._start_solver()
            return {}

    def _start_solver(self) -> None:
        parameters = gtsam.ISAM2Params()
        parameters.setRelinearizeThreshold(0.01)
        parameters.relinearizeSkip = 1
        self._solver = gtsam.ISAM2(parameters)
        self._keys = {self._own: 0}
        self._factors: dict[tuple[Frame, Frame], tuple[int, Edge]] = {}  # with their indices in the solver
        gauge, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        gauge.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(), gtsam.noiseModel.Isotropic.Sigma(6, 1e-5)))
        values.insert(0, gtsam.Pose3())
        self._solver.update(gauge, values)
        self._added = 1

    def _choose(self) -> tuple[dict[tuple[Frame, Frame], Edge], dict[Frame, Array]]:
        """A tree of the surest edges from the own frame, and a few more; and each frame's pose along the tree.

        Both drones of a pair use the same observations, so only the surer of their two edges counts.
        """
        best: dict[tuple[Frame, Frame], Edge] = {}
        for (a, b), edge in sorted(self.edges.items(), key=lambda item: item[1].sigma):
            if (b, a) not in best:
                best[a, b] = edge
        frames = list(dict.fromkeys([self._own, *(frame for pair in best for frame in pair)]))
        index = {frame: n for n, frame in enumerate(frames)}
        ends = np.array([(index[a], index[b]) for a, b in best], np.int32).reshape(-1, 2)
        sigmas = coo_array(([edge.sigma for edge in best.values()], tuple(ends.T)), (len(frames), len(frames)))
        order, parents = csgraph.breadth_first_order(csgraph.minimum_spanning_tree(sigmas), 0, directed=False)
        chosen, guesses = {}, {self._own: np.eye(4)}
        for child, parent in ((frames[n], frames[parents[n]]) for n in order[1:]):
            pair = (parent, child) if (parent, child) in best else (child, parent)
            edge = chosen[pair] = best[pair]
            guesses[child] = guesses[parent] @ (edge.T_a_b if pair[0] == parent else lie.inverse(edge.T_a_b))
        spare = dict.fromkeys(guesses, _SPARE_EDGES)
        for (a, b), edge in best.items():
            if spare.get(a) and spare.get(b) and (a, b) not in chosen:
                chosen[a, b], spare[a], spare[b] = edge, spare[a] - 1, spare[b] - 1
        return chosen, guesses

    def _update(self, chosen: dict[tuple[Frame, Frame], Edge], guesses: dict[Frame, Array]) -> None:
        # iSAM2 keeps a trace of each removed factor, and cannot keep a frame that has lost all of its own.
        if self._added > 20 * len(guesses) or not self._keys.keys() <= guesses.keys():
            self._start_solver()
        factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for frame in (frame for frame in guesses if frame not in self._keys):
            self._keys[frame] = len(self._keys)
            values.insert(self._keys[frame], gtsam.Pose3(guesses[frame]))
        outdated = [pair for pair, (_, edge) in self._factors.items() if _has_changed(edge, chosen.get(pair))]
        removed = [self._factors.pop(pair)[0] for pair in outdated]
        for (a, b), edge in chosen.items():
            if (a, b) not in self._factors:
                factors.add(_factor(self._keys[a], self._keys[b], edge))
                self._factors[a, b] = self._added, edge
                self._added += 1
        self._solver.update(factors, values, removed)
        self._solver.update()

    def _result(self, key: int) -> tuple[Array, Array]:
        T = self._solver.calculateEstimatePose3(key)
        adjoint = T.AdjointMap()
        return np.ascontiguousarray(T.matrix()), adjoint @ self._solver.marginalCovariance(key) @ adjoint.T


def _has_changed(old: Edge, new: Edge | None) -> bool:
    if new is None or new is old:
        return new is None
    return not 0.7 < new.sigma / old.sigma < 1.4 or np.abs(new.T_a_b - old.T_a_b).max() > _CHANGED_M


def _factor(a: int, b: int, edge: Edge) -> gtsam.BetweenFactorPose3:
    T_a_b = gtsam.Pose3(edge.T_a_b)
    root = T_a_b.inverse().AdjointMap() @ edge.covariance_root  # gtsam perturbs on the right
    noise = gtsam.noiseModel.Gaussian.Covariance(root @ root.T + 1e-9 * np.eye(6))
    return gtsam.BetweenFactorPose3(a, b, T_a_b, gtsam.noiseModel.Robust(_HUBER, noise))

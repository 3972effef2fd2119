"""D²PGO on one drone: Algorithms 4 and 5 of D²SLAM (Xu, Liu, Chen and Shen). docs/methods/pgo.md maps the equations."""

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_pgo.geometry import nearest_rotation, perturbation, perturbed
from d2swarm_pgo.graph import PoseGraph
from d2swarm_pgo.rotations import RotationSolver
from d2swarm_pgo.sharing import Sharing
from d2swarm_pgo.solver import PoseSolver, Priors, joined, pins


class Agent:
    """Never waits: a round uses whatever duals came last."""

    def __init__(self, swarm: Sharing) -> None:
        self.swarm, self.graph, self._tuning = swarm, swarm.graph, swarm.tuning
        self.disagreement_m = 0.0  # the root mean square of the shared positions' residuals
        self.freedoms = swarm.tuning.freedoms
        self.work = 0.0  # of the last round
        self._held_step: Array | None = None
        self._pose_solver: PoseSolver | None = None
        self._rotation_solver: RotationSolver | None = None

    def rotation_round(self) -> Array:
        """Algorithm 4, lines 3 and 4."""
        priors = self._priors(0)
        if not (self._rotation_solver and self._rotation_solver.fits(priors)):
            self._rotation_solver = RotationSolver(self.graph, priors)
        relaxed = self._rotation_solver.solve(priors)
        for link in self.swarm.links.values():
            link.update_duals(0, lambda nodes, T_base: (relaxed[nodes] - T_base[:, :3, :3]).reshape(-1, 9))
        return relaxed

    def end_rotation_stage(self) -> None:
        """Algorithm 4, line 9. With the rotations known, the positions are a linear problem."""
        self.graph.nodes.T[:, :3, :3] = nearest_rotation(self.rotation_round())
        PoseSolver(self.graph, 0, freedoms=3).step(pins(self.graph, 0))
        self._rotation_solver = None

    def pose_round(self, first: int = 0, fixed_for_good: bool = False) -> float:
        """Algorithm 5, lines 4 and 5, for the nodes from `first` on. Returns how far from settled they are.

        If the earlier nodes are `fixed_for_good`, their duals go on, so that teammates' copies come to them.
        """
        change = self.solve_locally(first)
        T = self.graph.nodes.T
        residuals = [
            link.update_duals(first, lambda nodes, T_base: perturbation(T[nodes], T_base), fixed_for_good)
            for link in self.swarm.links.values()
        ]
        distances = np.linalg.norm(np.concatenate([np.zeros((0, 6)), *residuals])[:, 3:], axis=1)
        self.disagreement_m = float(np.sqrt(np.mean(distances**2))) if len(distances) else 0.0
        return max(change, distances.max(initial=0.0))

    def linear_round(self) -> None:
        """A round on the linearised problem, which is convex, and so bears penalties far lower than Eq. 32 does."""
        T, step = self.graph.nodes.T, self._solver(0).linear_step(self._priors(0))
        for link in self.swarm.links.values():
            link.update_duals(0, lambda nodes, T_base: perturbation(T[nodes], T_base) + step[nodes])
        self._held_step = step

    def forget_factorisation(self) -> None:
        """After the poses have been moved from outside."""
        self._pose_solver = None

    def solve_locally(self, first: int = 0) -> float:
        """One step on Eq. 25. Returns the largest change."""
        self._take_held_step()
        solver = self._solver(first)
        change, self.work = solver.step(self._priors(first)), solver.work
        return change

    def _take_held_step(self) -> None:
        """Go where the last linear round pointed. Positions move straight, as the duals assume."""
        if self._held_step is not None:
            T, step = self.graph.nodes.T[: len(self._held_step)], self._held_step
            T[:, :3, :3] = perturbed(T, step)[:, :3, :3]
            T[:, :3, 3] += step[:, 3:]
            self._held_step = None

    def _solver(self, first: int) -> PoseSolver:
        if not (self._pose_solver and self._pose_solver.fits(first, self.freedoms)):
            self._pose_solver = PoseSolver(self.graph, first, self.freedoms, self._tuning.tilt_weight)
        return self._pose_solver

    def _priors(self, first: int) -> Priors:
        return joined(self.swarm.priors(first))


def warm_up() -> None:
    """Compile every kernel, on a graph of two poses."""
    graph = PoseGraph()
    graph.extend_segment(graph.start_segment(1, 1, 1, np.eye(4)), 2, np.eye(4), np.eye(6))
    PoseSolver(graph, 0, freedoms=6).step(pins(graph, 0))

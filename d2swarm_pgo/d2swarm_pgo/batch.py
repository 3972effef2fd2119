"""A robot that is given its share of a g2o graph at the start, and learns the rest from its teammates."""

import itertools

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.graph_problem import Problem
from d2swarm_core.messages.graph import GraphUpdate
from d2swarm_pgo import chains
from d2swarm_pgo.agent import Agent
from d2swarm_pgo.graph import RIGID
from d2swarm_pgo.link import POSES, ROTATIONS
from d2swarm_pgo.trusting import TrustingGraph
from d2swarm_pgo.tuning import for_file

_LEVELS = 4  # of the penalty, in one sweep from low to high
_WIDEST_SWEEP = 50  # the highest penalty over the lowest
_LEAST_SWEEPS = 7
_MOST_ROUNDS_PER_SWEEP = 120


class Robot:
    """It holds its own poses, and the edges that start at them."""

    def __init__(self, problem: Problem, robot: int, rounds: int) -> None:
        tuning = for_file(problem.planar)
        self.swarm = TrustingGraph(robot, tuning, ROTATIONS)
        self.agent = Agent(self.swarm)
        self._robot, self._freedoms = robot, tuning.freedoms
        self._round, self._rounds = 0, rounds
        self._sweeps = max(min(_LEAST_SWEEPS, rounds // _LEVELS), rounds // _MOST_ROUNDS_PER_SWEEP, 1)
        self._poses_per_robot = len(problem.ids) / problem.robots[-1]
        self._own = np.flatnonzero(problem.robots == robot)
        self._add_poses(problem)
        self._add_edges(problem, np.flatnonzero(problem.robots[problem.a] == robot))

    def round(self) -> list[GraphUpdate]:
        """One local update, and the messages that follow from it."""
        agent = self.agent
        sweep, level = divmod(self._round * self._sweeps * _LEVELS // self._rounds, _LEVELS)
        penalty = _penalty(self._poses_per_robot, self._sweeps, sweep, level)
        for link in self.swarm.links.values():
            link.scale_penalties(penalty)
        agent.freedoms = 3 if sweep == 1 else self._freedoms  # large gaps between positions would twist the rotations
        if sweep == 0:
            agent.rotation_round()
        elif self.swarm.stage == ROTATIONS:
            agent.end_rotation_stage()
            self.swarm.start_stage(POSES)
            # Without an anchor, the whole graph need not move to meet it, and agrees sooner.
            agent.graph.nodes.pin_weight[:] = 0.0
        elif level < _LEVELS - 1:
            agent.linear_round()
        else:
            agent.pose_round()
        self._round += 1
        return [update for link in self.swarm.links.values() if (update := link.compose(self.swarm.boot, True))]

    @property
    def poses(self) -> Array:
        return self.agent.graph.nodes.T[: len(self._own)]

    @property
    def map_ids(self) -> Array:
        return self.agent.graph.nodes.map_id[: len(self._own)]

    def _add_poses(self, problem: Problem) -> None:
        """Chain the edges between consecutive poses into segments, each with its first pose pinned."""
        graph, steps = self.agent.graph, chains.steps(problem, self._robot)
        starts = [pose for pose in self._own.tolist() if pose not in steps]
        for start, end in itertools.pairwise([*starts, self._own[-1] + 1]):
            chain = [np.eye(4), *(steps[pose].T for pose in range(start + 1, end))]
            T, segment = np.array(list(itertools.accumulate(chain, np.matmul))), 1 + start
            added = graph.add_nodes(self._robot, problem.ids[start:end], segment=segment, map_id=segment, T=T, T_odom=T)
            graph.nodes.pin_weight[added[0]] = RIGID

    def _add_edges(self, problem: Problem, edges: Array) -> None:
        graph, far = self.agent.graph, problem.b[edges]
        node_of_pose = np.full(len(problem.ids), -1)
        node_of_pose[self._own] = np.arange(len(self._own))
        for teammate in np.setdiff1d(problem.robots[far], self._robot).tolist():
            poses = np.unique(far[problem.robots[far] == teammate])
            node_of_pose[poses] = graph.add_nodes(teammate, problem.ids[poses])
            for id_ in problem.ids[poses].tolist():
                self.swarm.link(teammate).want(id_)
        a, b = node_of_pose[problem.a[edges]], node_of_pose[far]
        self.swarm.connect(a, b, problem.T_a_b[edges], problem.information[edges])


def _penalty(poses_per_robot: float, sweeps: int, sweep: int, level: int) -> float:
    """A share of the Hessian's diagonal. Low ones settle the long bends of a chain, and high ones local differences.

    Lowering it magnifies what is still wrong in the duals. So a sweep's span is limited, and only the middle sweeps go
    very low.
    """
    low = min(2 / poses_per_robot, 1.0) ** (np.interp(sweep, [2, 4], [1.0, 1.3]) if sweep < sweeps - 1 else 1.0)
    return float(np.geomspace(low, np.clip(0.15, 3 * low, _WIDEST_SWEEP * low), _LEVELS)[level])

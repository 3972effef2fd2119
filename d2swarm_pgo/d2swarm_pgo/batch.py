"""A robot that is given its share of a graph file at the start, and learns the rest from its teammates."""

import itertools

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.graph_problem import Problem
from d2swarm_core.messages.graph import GraphUpdate, LoopEdge
from d2swarm_pgo.agent import Agent
from d2swarm_pgo.geometry import carried
from d2swarm_pgo.graph import RIGID
from d2swarm_pgo.link import ROTATIONS
from d2swarm_pgo.tuning import for_file

_LEVELS = 4  # of the penalty, in one sweep from low to high
_WIDEST_SWEEP = 50  # the highest penalty over the lowest
_LEAST_SWEEPS = 7
_MOST_ROUNDS_PER_SWEEP = 120
_PRIORS_MAP = 1  # the frame of a file's priors: lower than any segment's id


class Robot:
    """It holds its own poses, and the edges that start at them."""

    def __init__(self, problem: Problem, robot: int, rounds: int) -> None:
        tuning = for_file(problem.planar)
        self.agent = Agent(robot, tuning, stage=ROTATIONS)
        self._robot, self._freedoms = robot, tuning.freedoms
        self._round, self._rounds = 0, rounds
        self._sweeps = max(min(_LEAST_SWEEPS, rounds // _LEVELS), rounds // _MOST_ROUNDS_PER_SWEEP, 1)
        self._poses_per_robot = len(problem.ids) / problem.robots[-1]
        self._own = np.flatnonzero(problem.robots == robot)
        odometry = self._add_poses(problem)
        held = np.flatnonzero(problem.robots[problem.a] == robot)
        self._add_trusted_edges(problem, odometry if problem.has_outliers else held)
        if problem.has_outliers:
            self.agent.swarm.add_loops([_loop_edge(problem, edge) for edge in np.setdiff1d(held, odometry)])

    def round(self) -> list[GraphUpdate]:
        """One local update, and the messages that follow from it."""
        agent = self.agent
        sweep, level = divmod(self._round * self._sweeps * _LEVELS // self._rounds, _LEVELS)
        penalty = _penalty(self._poses_per_robot, self._sweeps, sweep, level)
        for link in agent.swarm.links.values():
            link.scale_penalties(penalty)
        agent.freedoms = 3 if sweep == 1 else self._freedoms  # large gaps between positions would twist the rotations
        if sweep == 0:
            agent.rotation_round()
        elif agent.swarm.stage == ROTATIONS:
            agent.end_rotation_stage()
            # Without an anchor, the whole graph need not move to meet it, and agrees sooner.
            agent.graph.nodes.pin_weight[agent.graph.nodes.map_id != _PRIORS_MAP] = 0.0
        elif level < _LEVELS - 1:
            agent.linear_round()
        else:
            agent.pose_round()
        self._round += 1
        agent.swarm.take_news()
        return [update for link in agent.swarm.links.values() if (update := link.compose(agent.swarm.boot, True))]

    @property
    def poses(self) -> Array:
        return self.agent.graph.nodes.T[: len(self._own)]

    @property
    def map_ids(self) -> Array:
        return self.agent.graph.nodes.map_id[: len(self._own)]

    def _add_poses(self, problem: Problem) -> Array:
        """Chain the edges between consecutive poses into segments, and return those edges."""
        steps: dict[int, tuple[int, Array, Array]] = {}  # into each pose: the edge, its pose and its covariance
        inside = (problem.robots[problem.a] == self._robot) & (problem.robots[problem.b] == self._robot)
        for direction in (1, -1):
            for edge in np.flatnonzero(inside & (problem.b - problem.a == direction)).tolist():
                T, covariance = problem.T_a_b[edge], np.linalg.inv(problem.information[edge])
                step = (T, covariance) if direction == 1 else (lie.inverse(T), carried(T, covariance))
                steps.setdefault(int(max(problem.a[edge], problem.b[edge])), (edge, step[0], step[1]))
        starts = [pose for pose in self._own.tolist() if pose not in steps]
        for start, end in itertools.pairwise([*starts, self._own[-1] + 1]):
            chain = [(np.eye(4), np.zeros((6, 6))), *(steps[pose][1:] for pose in range(start + 1, end))]
            T_odom = np.array(list(itertools.accumulate((T for T, _ in chain), np.matmul)))
            drift = np.cumsum(carried(T_odom, np.array([covariance for _, covariance in chain])), axis=0)
            self._add_segment(problem, start, T_odom, drift)
        return np.array([edge for edge, _, _ in steps.values()], np.int64)

    def _add_segment(self, problem: Problem, start: int, T_odom: Array, drift: Array) -> None:
        graph, segment = self.agent.graph, _PRIORS_MAP + 1 + start
        ids = problem.ids[start : start + len(T_odom)]
        added = graph.add_nodes(self._robot, ids, segment=segment, map_id=segment, T=T_odom, T_odom=T_odom, drift=drift)
        priors = {pose - start: prior for pose, prior in problem.priors.items() if 0 <= pose - start < len(ids)}
        if priors:
            first = min(priors)
            graph.move_map(segment, _PRIORS_MAP, priors[first][0] @ lie.inverse(T_odom[first]))
        for place, (T, information) in (priors or {0: (np.eye(4), RIGID * np.eye(6))}).items():
            graph.nodes.T_pin[added[place]] = T
            graph.nodes.pin_weight[added[place]] = np.repeat(np.diag(information).reshape(2, 3).mean(1), 3)

    def _add_trusted_edges(self, problem: Problem, edges: Array) -> None:
        graph, far = self.agent.graph, problem.b[edges]
        node_of_pose = np.full(len(problem.ids), -1)
        node_of_pose[self._own] = np.arange(len(self._own))
        for teammate in np.setdiff1d(problem.robots[far], self._robot).tolist():
            poses = np.unique(far[problem.robots[far] == teammate])
            node_of_pose[poses] = graph.add_nodes(teammate, problem.ids[poses])
            for id_ in problem.ids[poses].tolist():
                self.agent.swarm.link(teammate).want(id_)
        a, b = node_of_pose[problem.a[edges]], node_of_pose[far]
        self.agent.swarm.connect(a, b, problem.T_a_b[edges], problem.information[edges])


def _penalty(poses_per_robot: float, sweeps: int, sweep: int, level: int) -> float:
    """A share of the Hessian's diagonal. Low ones settle the long bends of a chain, and high ones local differences.

    Lowering it magnifies what is still wrong in the duals. So a sweep's span is limited, and only the middle sweeps go
    very low.
    """
    low = min(2 / poses_per_robot, 1.0) ** (np.interp(sweep, [2, 4], [1.0, 1.3]) if sweep < sweeps - 1 else 1.0)
    return float(np.geomspace(low, np.clip(0.15, 3 * low, _WIDEST_SWEEP * low), _LEVELS)[level])


def _loop_edge(problem: Problem, edge: int) -> LoopEdge:
    ends = [
        int(column[pose]) for pose in (problem.a[edge], problem.b[edge]) for column in (problem.robots, problem.ids)
    ]
    drone_a, id_a, drone_b, id_b = ends
    return LoopEdge(drone_a, id_a, drone_b, id_b, problem.T_a_b[edge], np.linalg.inv(problem.information[edge]))

"""A graph file's odometry: the edges between consecutive poses of one robot."""

from typing import NamedTuple

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.graph_problem import Problem
from d2swarm_pgo.geometry import carried


class Step(NamedTuple):
    edge: int
    T: Array
    covariance: Array


def steps(problem: Problem, robot: int) -> dict[int, Step]:
    """By the pose that each leads to."""
    found: dict[int, Step] = {}
    inside = (problem.robots[problem.a] == robot) & (problem.robots[problem.b] == robot)
    for direction in (1, -1):
        for edge in np.flatnonzero(inside & (problem.b - problem.a == direction)).tolist():
            T, covariance = problem.T_a_b[edge], np.linalg.inv(problem.information[edge])
            step = Step(edge, T, covariance) if direction == 1 else Step(edge, lie.inverse(T), carried(T, covariance))
            found.setdefault(int(max(problem.a[edge], problem.b[edge])), step)
    return found

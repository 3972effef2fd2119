"""A whole pose graph, as a file gives it."""

from dataclasses import dataclass

from d2swarm_core.arrays import Array

LARGEST = 1e15  # of any number in a file; its powers in the solver stay finite


@dataclass(frozen=True)
class Problem:
    """Poses are sorted by robot and then by id. Edges name them by their place in that order."""

    robots: Array  # of each pose, numbered from 1
    ids: Array
    a: Array
    b: Array
    T_a_b: Array
    information: Array  # rotation first
    planar: bool = False

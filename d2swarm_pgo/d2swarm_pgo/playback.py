"""A JRL graph as the keyframes and loop edges that its robots' front-ends would have published."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.component import Component
from d2swarm_core.graph_problem import Problem
from d2swarm_core.messages.graph import LOOP_EDGES, LoopEdge
from d2swarm_core.messages.odometry import KEYFRAMES, Keyframe
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_core.topics import Topic
from d2swarm_pgo import chains
from d2swarm_pgo.flight import bare_keyframe
from d2swarm_pgo.tuning import Tuning, in_flight

_UNKNOWN_STEP = chains.Step(-1, np.eye(4), 1e6 * np.eye(6))


class Cue(NamedTuple):
    t_ns: int
    topic: Topic[Any]
    message: Keyframe | LoopEdge


CUES = Topic("cues", Cue)


class Playback(Component):
    """Publishes each cue's message when it comes."""

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        self.subscribe(CUES, lambda cue: self.publish(cue.topic, cue.message))


def tuning(settings: Settings, online: bool) -> Tuning:
    """That of a flight, but a file's odometry need not know gravity. One that is known whole needs no pacing."""
    flying = replace(in_flight(settings.pgo), tilt_weight=0.0)
    return flying if online else replace(flying, is_paced=False, offers_per_message=100, duals_per_message=1000)


def keyframe_ids(problem: Problem, pose_t_ns: Array) -> Array:
    """The stamps, made to rise by at least a millisecond from pose to pose of a robot."""
    ids = pose_t_ns.copy()
    for robot in np.unique(problem.robots):
        own = problem.robots == robot
        ramp = 1_000_000 * np.arange(np.count_nonzero(own))
        ids[own] = np.maximum.accumulate(ids[own] - ramp) + ramp
    return ids


def cues(problem: Problem, robot: int, ids: Array, edge_t_ns: Array) -> list[Cue]:
    """In time order. A loop edge comes to the robot of its first pose."""
    steps, own, T, listed = chains.steps(problem, robot), np.flatnonzero(problem.robots == robot), np.eye(4), []
    for pose in own.tolist():
        step = steps.get(pose, _UNKNOWN_STEP)
        T = T @ step.T
        listed.append(Cue(int(ids[pose]), KEYFRAMES, bare_keyframe(int(ids[pose]), 1, T, step.covariance)))
    held = np.flatnonzero(problem.robots[problem.a] == robot)
    for edge in np.setdiff1d(held, [step.edge for step in steps.values()]):
        a, b, covariance = problem.a[edge], problem.b[edge], np.linalg.inv(problem.information[edge])
        loop = LoopEdge(robot, int(ids[a]), int(problem.robots[b]), int(ids[b]), problem.T_a_b[edge], covariance)
        listed.append(Cue(int(edge_t_ns[edge]), LOOP_EDGES, loop))
    return sorted(listed, key=lambda cue: cue.t_ns)

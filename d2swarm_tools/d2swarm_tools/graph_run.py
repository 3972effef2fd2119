"""Hosts the robots of one graph file: they talk in serialised messages through the radio model."""

import gzip
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import numpy as np

from d2swarm_comm.comm import Comm
from d2swarm_core import codec, lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.component import Component
from d2swarm_core.errors import InputError
from d2swarm_core.graph_problem import Problem
from d2swarm_core.messages.graph import TRAJECTORIES, GraphUpdate, Trajectory
from d2swarm_core.messages.status import EVENTS, Event
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_core.settings.radio import RadioSettings
from d2swarm_core.topics import Topic
from d2swarm_io.graphs import g2o, jrl
from d2swarm_io.graphs.jrl import JrlFile
from d2swarm_pgo import playback
from d2swarm_pgo.batch import Robot
from d2swarm_pgo.geometry import fit_frames
from d2swarm_pgo.graph import PoseGraph
from d2swarm_pgo.swarm_map import SwarmMap
from d2swarm_sim.radio import Radio
from d2swarm_tools.replay import Drone, replay

ROUND_NS = 50_000_000


@dataclass(frozen=True)
class Solution:
    poses: Array  # each as its owner has it
    map_ids: Array
    bytes_sent: int
    disagreement_m: float  # the furthest that a robot's copy of a pose lies from its owner's
    events: list[tuple[int, Event]] = field(default_factory=list)  # each with the robot that reported it


def read_graph(path: Path) -> g2o.G2oFile | JrlFile:
    """Compression and format are told by the content."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give a pose graph in g2o or JRL format.")
    data = path.read_bytes()
    try:
        text = (gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data).decode("utf-8-sig", "replace")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}. Get the file again.") from None
    is_json = text.lstrip().startswith(("{", "[")) or ".jrl" in path.suffixes
    return jrl.parse(text, str(path)) if is_json else g2o.parse(text, str(path))


def solve(
    problem: Problem, rounds: int, settings: RadioSettings, seed: int = 0, progress: Iterable[int] | None = None
) -> Solution:
    """A g2o graph: the robots take turns. `progress` yields the rounds' numbers, for a caller that shows them."""
    robots = {robot: Robot(problem, robot, rounds) for robot in np.unique(problem.robots).tolist()}
    radio: Radio[dict[int, bytes]] = Radio(settings, robots, seed)
    bytes_sent = 0
    for number in progress or range(rounds):
        for delivery in radio.deliver(number * ROUND_NS):
            if data := delivery.payload.get(delivery.receiver):
                robots[delivery.receiver].swarm.receive(codec.decode(data, GraphUpdate))
        for sender, robot in robots.items():
            broadcast = {update.receiver: codec.encode(update) for update in robot.round()}
            radio.send(number * ROUND_NS, sender, broadcast)
            bytes_sent += sum(map(len, broadcast.values()))
    poses = np.concatenate([robot.poses for robot in robots.values()])
    map_ids = np.concatenate([robot.map_ids for robot in robots.values()])
    gaps_m = [_disagreement_m(problem.robots, problem.ids, poses, robot.agent.graph) for robot in robots.values()]
    return Solution(poses, map_ids, bytes_sent, max(gaps_m))


def fly(file: JrlFile, settings: Settings, rounds: int, online: bool, seed: int = 0) -> Solution:
    """A JRL graph, given to the components of a flight: at once, or `online` in its own time. `rounds` ticks follow."""
    problem, ids = file.problem, playback.keyframe_ids(file.problem, file.t_ns)
    trajectories: dict[int, Trajectory] = {}
    events: list[tuple[int, Event]] = []

    def drone(robot: int) -> Drone:
        def build() -> dict[str, Component]:
            given = robot, Rig(), settings
            tuning = playback.tuning(settings, online)
            return {"file": playback.Playback(*given), "pgo": SwarmMap(*given, tuning), "comm": Comm(*given)}

        cues = playback.cues(problem, robot, ids, file.edge_t_ns)
        cues = cues if online else [cue._replace(t_ns=int(ids.max())) for cue in cues]
        listeners: dict[Topic[Any], Callable[[Any], None]] = {
            TRAJECTORIES: lambda trajectory: trajectories.update({robot: trajectory}),
            EVENTS: lambda event: events.append((robot, event)),
        }
        return Drone(robot, build, [(playback.CUES, cue) for cue in cues], cues[0].t_ns, listeners=listeners)

    drones = [drone(robot) for robot in np.unique(problem.robots).tolist()]
    hosts = replay(drones, settings.radio, seed=seed, settle_s=rounds * ROUND_NS / NS_PER_S)
    graphs = {host.drone.id: cast(SwarmMap, host.components["pgo"]).graph for host in hosts}
    poses = np.concatenate([trajectories[robot].T_map_imu for robot in graphs])
    map_ids = np.array([trajectories[robot].map_id for robot in problem.robots.tolist()])
    gap_m = max(_disagreement_m(problem.robots, ids, poses, graph) for graph in graphs.values())
    return Solution(poses, map_ids, sum(host.bytes_sent.total() for host in hosts), gap_m, events)


def at_priors(file: JrlFile, solution: Solution) -> Array:
    """The poses, with each map moved to fit the priors in it."""
    poses = solution.poses.copy()
    for map_id in np.unique(solution.map_ids):
        if held := [pose for pose in file.priors if solution.map_ids[pose] == map_id]:
            move = fit_frames(np.array([file.priors[pose] for pose in held]), poses[held], level=False)
            poses[solution.map_ids == map_id] = move @ poses[solution.map_ids == map_id]
    return poses


def at_first_guess(file: g2o.G2oFile, solution: Solution) -> Array:
    """The poses, with each map moved so that its first pose is where the file has it."""
    _, firsts, maps = np.unique(solution.map_ids, return_index=True, return_inverse=True)
    return (file.guesses[firsts] @ lie.inverse(solution.poses[firsts]))[maps] @ solution.poses


def _disagreement_m(robots: Array, ids: Array, poses: Array, graph: PoseGraph) -> float:
    places = {key: place for place, key in enumerate(zip(robots.tolist(), ids.tolist(), strict=True))}
    edges, originals = graph.edges, np.array([places[key] for key in graph.index])
    used = np.unique([edges.a[edges.used], edges.b[edges.used]])
    return float(np.linalg.norm(graph.nodes.T[used, :3, 3] - poses[originals[used], :3, 3], axis=1).max(initial=0))

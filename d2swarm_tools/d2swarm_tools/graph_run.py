"""Hosts the robots of one graph file: they take turns, and talk in serialised messages through the radio model."""

import gzip
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from d2swarm_core import codec, lie
from d2swarm_core.arrays import Array
from d2swarm_core.errors import InputError
from d2swarm_core.graph_problem import Problem
from d2swarm_core.messages.graph import GraphUpdate
from d2swarm_core.settings.radio import RadioSettings
from d2swarm_io.graphs import g2o, jrl
from d2swarm_pgo.batch import Robot
from d2swarm_sim.radio import Radio

ROUND_NS = 50_000_000


@dataclass(frozen=True)
class Solution:
    poses: Array  # each as its owner has it
    map_ids: Array
    bytes_sent: int
    disagreement_m: float  # the furthest that a robot's copy of a pose lies from its owner's


def read_graph(path: Path) -> g2o.G2oFile | jrl.JrlFile:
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
    """`progress` yields the rounds' numbers, for a caller that shows them."""
    robots = {robot: Robot(problem, robot, rounds) for robot in np.unique(problem.robots).tolist()}
    radio: Radio[dict[int, bytes]] = Radio(settings, robots, seed)
    bytes_sent = 0
    for number in progress or range(rounds):
        for delivery in radio.deliver(number * ROUND_NS):
            if data := delivery.payload.get(delivery.receiver):
                robots[delivery.receiver].agent.swarm.receive(codec.decode(data, GraphUpdate))
        for sender, robot in robots.items():
            broadcast = {update.receiver: codec.encode(update) for update in robot.round()}
            radio.send(number * ROUND_NS, sender, broadcast)
            bytes_sent += sum(map(len, broadcast.values()))
    poses = np.concatenate([robot.poses for robot in robots.values()])
    map_ids = np.concatenate([robot.map_ids for robot in robots.values()])
    return Solution(
        poses, map_ids, bytes_sent, max(_disagreement_m(problem, poses, robot) for robot in robots.values())
    )


def at_first_guess(file: g2o.G2oFile, solution: Solution) -> Array:
    """The poses, with each map moved so that its first pose is where the file has it."""
    _, firsts, maps = np.unique(solution.map_ids, return_index=True, return_inverse=True)
    return (file.guesses[firsts] @ lie.inverse(solution.poses[firsts]))[maps] @ solution.poses


def _disagreement_m(problem: Problem, poses: Array, robot: Robot) -> float:
    nodes, order = robot.agent.graph.nodes, np.argsort(problem.ids)
    placed = np.flatnonzero(nodes.map_id)
    originals = order[np.searchsorted(problem.ids, nodes.id[placed], sorter=order)]
    return float(np.linalg.norm(nodes.T[placed, :3, 3] - poses[originals, :3, 3], axis=1).max())

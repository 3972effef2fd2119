"""The scenarios of `d2swarm sim`."""

import contextlib
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.errors import InputError
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_io.run_folder import tum
from d2swarm_io.run_folder.owned import OwnedFolder
from d2swarm_io.run_folder.summary import drone_folders
from d2swarm_sim.camera_drone import camera_drones
from d2swarm_sim.climb.scenario import Climb
from d2swarm_sim.lidar import scenarios as lidar
from d2swarm_sim.rendering import make_room, rendered_frames
from d2swarm_tools.simulation.bag import write_bag
from d2swarm_tools.simulation.climb import fly
from d2swarm_tools.simulation.euroc import write_euroc

_TRUTH_STEP_NS = NS_PER_S // 200
_FRAMES_A_TURN = 5


@dataclass(frozen=True)
class Flown:
    """One simulated drone, not yet written."""

    rig: Rig
    messages: Iterable[Any]
    frame_stamps: Array
    true_poses: Callable[[Array], Array]  # T_world_imu at stamps
    write: Callable[[OwnedFolder, Rig, Iterable[Any]], Generator[int, None, None]]  # yields at each frame


def _room(drones: int, seconds: float, seed: int) -> list[Flown]:
    room = make_room(seed)
    return [
        Flown(d.rig, d.with_imu(rendered_frames(d, room)), d.frame_stamps, d.flight.poses, write_euroc)
        for d in camera_drones(drones, seconds, seed, rest_s=1.0)
    ]


def _lidar(name: str, drones: int, seconds: float, seed: int) -> list[Flown]:
    swarm = lidar.SCENARIOS[name](drones, seconds, seed)
    return [Flown(d.rig, d.messages(), d.scan_stamps, d.flight.poses, write_bag) for d in swarm]


def _climb(drones: int, seconds: float, seed: int) -> list[Flown]:
    if drones != 2:
        raise InputError(f"The climb is flown by two drones, not {drones}. Leave out --drones.")
    climb = Climb(seconds, seed)
    fly(climb, Settings(), seed=seed)
    return [
        Flown(climb.rig, climb.sensors(drone), climb.frame_stamps, flight.poses, write_euroc)
        for drone, flight in climb.flights.items()
    ]


class Scenario(NamedTuple):
    fly: Callable[[int, float, int], list[Flown]]  # from the number of drones, the seconds and the seed
    default_seconds: float
    default_drones: int = 3


SCENARIOS = {
    "room": Scenario(_room, 20),
    "climb": Scenario(_climb, 60, 2),
    "forest": Scenario(partial(_lidar, "forest"), 30),
    "corridor": Scenario(partial(_lidar, "corridor"), 70),
}


def simulate(
    scenario: str,
    out: Path,
    drones: int | None = None,
    seconds: float | None = None,
    seed: int = 0,
    proceed: Callable[[int, int], bool] = lambda frames, total: True,
) -> list[Path]:
    """Write the recordings out/uav<i>, each with groundtruth.tum. If `proceed` says False, they end there."""
    if scenario not in SCENARIOS:
        raise InputError(f"There is no scenario '{scenario}'. Choose from: {', '.join(SCENARIOS)}.")
    chosen = SCENARIOS[scenario]
    swarm = chosen.fly(drones or chosen.default_drones, seconds or chosen.default_seconds, seed)
    folders = _empty_folders(out, len(swarm))
    with contextlib.ExitStack() as stack:
        writers = []
        for folder, drone in zip(folders, swarm, strict=True):
            t_ns = np.arange(drone.frame_stamps[0], drone.frame_stamps[-1] + _TRUTH_STEP_NS, _TRUTH_STEP_NS)
            folder.write("groundtruth.tum", tum.text(t_ns, drone.true_poses(t_ns)))
            writers.append(stack.enter_context(contextlib.closing(drone.write(folder, drone.rig, drone.messages))))
        threads = stack.enter_context(ThreadPoolExecutor(os.cpu_count()))  # rendering and encoding release the GIL
        done, total = 0, sum(len(drone.frame_stamps) for drone in swarm)
        while proceed(done, total) and (frames := sum(threads.map(_take_turn, writers))):
            done += frames
    return [folder.path for folder in folders]


def _take_turn(writer: Iterable[int]) -> int:
    return len(list(islice(writer, _FRAMES_A_TURN)))


def _empty_folders(out: Path, count: int) -> list[OwnedFolder]:
    """Remove an earlier simulation, and nothing else."""
    for k in range(count):
        OwnedFolder(out / f"uav{k + 1}", "recording").require_free(
            ["groundtruth.tum", "mav0/imu0/data.csv", "metadata.yaml"]
        )
    for path in drone_folders(out):
        OwnedFolder(path, "recording").clear()
    return [OwnedFolder(out / f"uav{k + 1}", "recording") for k in range(count)]

"""Reads a run folder back."""

import functools
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.errors import InputError
from d2swarm_core.messages.health import Health
from d2swarm_io.run_folder import health_file, tum
from d2swarm_io.run_folder.summary import drone_summaries, read_json
from d2swarm_io.run_folder.tum import Poses


@dataclass(frozen=True, eq=False)
class DroneRun:
    """What one drone left. Poses are stamped on the clock of its recording, and the log in replay time."""

    id: int
    offset_ns: int  # replay time is a stamp plus this
    summary: dict[str, Any]  # its entry in run.json
    odometry: Poses
    final: Poses
    teammates: dict[int, Poses]  # in this drone's IMU frame
    ground_truth: Poses | None
    log: list[dict[str, Any]]
    health: list[Health]  # its changes; none in a run from before health was written

    def records(self, record_type: str) -> list[dict[str, Any]]:
        """The log's records of one type: event, metric, loop or totals."""
        return [record for record in self.log if record["type"] == record_type]


@dataclass(frozen=True, eq=False)
class Run:
    folder: Path
    summary: dict[str, Any]  # run.json
    drones: list[DroneRun]

    @functools.cached_property
    def start_ns(self) -> int:
        """In replay time."""
        firsts = [drone.summary.get("start_ns") or next(iter(drone.odometry.t_ns), None) for drone in self.drones]
        return min((int(t) + d.offset_ns for t, d in zip(firsts, self.drones, strict=True) if t is not None), default=0)

    @property
    def maps(self) -> list[list[DroneRun]]:
        """The drones, grouped by the map that they ended in."""
        groups: dict[int, list[DroneRun]] = {}
        for drone in self.drones:
            groups.setdefault(drone.summary.get("map_id") or -drone.id, []).append(drone)
        return list(groups.values())


def load_run(folder: Path | str) -> Run:
    """It also reads a run that is still going, or was killed."""
    folder = Path(folder)
    summary = read_json(folder / "run.json") if (folder / "run.json").is_file() else {}
    entries = drone_summaries(folder) or summary.get("drones")  # the drones' own files are never the older
    if not entries:
        raise InputError(f"{folder} holds no run. Give the folder that was the --out of `d2swarm run`.")
    try:
        return Run(folder, summary | {"drones": entries}, [_load_drone(folder, entry) for entry in entries])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The run in {folder} is damaged: a drone's entry has a missing or wrong {error}.") from None


def _load_drone(run_folder: Path, entry: dict[str, Any]) -> DroneRun:
    folder = run_folder / f"uav{int(entry['id'])}"
    teammates = {
        int(match[1]): tum.read(file)
        for file in folder.glob("teammates/*.tum")
        if (match := re.fullmatch(r"uav(\d+)", file.stem))
    }
    truth = tum.read(folder / "truth.tum")
    return DroneRun(
        int(entry["id"]),
        round(float(entry["time_offset_s"]) * NS_PER_S),
        entry,
        tum.read(folder / "odometry.tum"),
        tum.read(folder / "final.tum"),
        dict(sorted(teammates.items())),
        truth if len(truth.t_ns) > 1 else None,
        _read_log(folder / "log.jsonl"),
        health_file.read(folder / "health.csv"),
    )


def _read_log(file: Path) -> list[dict[str, Any]]:
    records = []
    for number, line in enumerate(file.read_bytes().split(b"\n")[:-1] if file.is_file() else [], 1):
        try:
            records.append(json.loads(line))
        except ValueError as error:
            raise InputError(f"{file}, line {number}, is damaged: {error}. Delete that line.") from None
    return records

"""The files of a run that speak of all drones: run.json and the report."""

import json
import re
from collections.abc import Collection, Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

from d2swarm_core.errors import InputError
from d2swarm_io.run_folder.owned import OwnedFolder
from d2swarm_io.run_folder.writer import ALWAYS_WRITTEN, FORMAT

_TEAMMATE_ENDINGS = (".tum", "_final.tum", "_sigma.csv")


def start_run(out: Path, drone_ids: Iterable[int], keep: Collection[Path] = ()) -> None:
    """Remove an earlier run's files, once it is sure that the new run will overwrite nobody else's."""
    root = OwnedFolder(out)
    root.require_free(["run.json", "report.html"])
    drone_ids = list(drone_ids)
    for drone in drone_ids:
        teammates = [f"teammates/uav{other}{end}" for other in drone_ids if other != drone for end in _TEAMMATE_ENDINGS]
        OwnedFolder(out / f"uav{drone}").require_free([*ALWAYS_WRITTEN, "truth.tum", *teammates])
    root.clear(keep)
    for folder in drone_folders(out):
        OwnedFolder(folder).clear(keep)


def write_summary(out: Path, **details: Any) -> Path:
    """Write run.json from the drones' folders, whoever wrote them. `details` are added at its top level."""
    content = {"format": FORMAT, "drones": drone_summaries(out), "d2swarm": _version(), **details}
    return OwnedFolder(out).write("run.json", json.dumps(content, indent=1))


def drone_summaries(out: Path) -> list[dict[str, Any]]:
    files = [folder / "drone.json" for folder in drone_folders(out)]
    summaries = [read_json(file) for file in files if file.is_file()]
    return [{key: value for key, value in summary.items() if key != "format"} for summary in summaries]


def read_json(file: Path) -> dict[str, Any]:
    try:
        content = json.loads(file.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is damaged: {error}. Run again, or restore it.") from None
    version = content.get("format") if isinstance(content, dict) else None
    if version != FORMAT:
        raise InputError(f"{file} has format {version!r}, and this d2swarm reads format {FORMAT}. Upgrade d2swarm.")
    return content


def drone_folders(out: Path) -> list[Path]:
    folders = [folder for folder in out.glob("uav*") if folder.is_dir() and re.fullmatch(r"uav[1-9]\d*", folder.name)]
    return sorted(folders, key=lambda folder: int(folder.name[3:]))


def _version() -> str:
    try:
        return metadata.version("d2swarm")
    except metadata.PackageNotFoundError:  # built by colcon
        return "unknown"

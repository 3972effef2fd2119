"""The saved map: one zip file of the parts that components publish. docs/guide/maps.md describes it.

Hosts call `hand_over` for each component that they build, and `save` once the artifacts are in the run folder.
"""

import json
import os
import re
import tempfile
import zipfile
from pathlib import Path

from d2swarm_core.component import Component
from d2swarm_core.errors import InputError
from d2swarm_core.map_parts import DAMAGE, PART_SUFFIX, Members, SavedMap
from d2swarm_core.settings import Settings

FORMAT = 1

_MANIFEST = "d2swarm-map.json"
_MEMBER = re.compile(r"flight(\d{1,3})/(\w+)\.npz")


def hand_over(component: Component) -> Component:
    """Give a new component the map that its settings name, if it can use one."""
    path = component.settings.pgo.load_map
    if path and hasattr(component, "load_map"):
        component.load_map(read(Path(path).expanduser()))
    return component


def check(settings: Settings) -> None:
    """Refuse, before the flight, a place that the map could not be saved to after it."""
    if not settings.pgo.save_map:
        return
    path = Path(settings.pgo.save_map).expanduser()
    if path.exists() and not _is_map(path):
        raise InputError(f"pgo.save_map: {path} is not a d2swarm map, and would be overwritten. Choose another name.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"pgo.save_map: {folder} is not a folder that can be written to. Choose another.")


def save(settings: Settings, run_folder: Path) -> Path | None:
    """Gather the parts in a run folder into the file that the settings name, if they name one."""
    if not settings.pgo.save_map:
        return None
    check(settings)
    path = Path(settings.pgo.save_map).expanduser()
    folders = sorted({file.parent for file in run_folder.glob(f"uav*/*{PART_SUFFIX}")})
    if not folders:
        raise InputError(f"No drone made a keyframe, so there is no map to save. {path} is left as it was.")
    members = dict(read(Path(settings.pgo.load_map).expanduser()).members) if settings.pgo.load_map else {}
    for flight, folder in enumerate(folders, 1 + max((flight for flight, _ in members), default=0)):
        for file in folder.glob(f"*{PART_SUFFIX}"):
            members[flight, file.name.removesuffix(PART_SUFFIX)] = file.read_bytes()
    _write(path, members)
    return path


def read(path: Path) -> SavedMap:
    if not path.is_file():
        raise InputError(f"pgo.load_map: there is no file {path}. Name a map that pgo.save_map has written.")
    if not _is_map(path):
        raise InputError(f"{path} is not a d2swarm map, or is cut short. Name a map that pgo.save_map has written.")
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            version = manifest.get("format") if isinstance(manifest, dict) else None
            if version != FORMAT:
                raise InputError(f"{path} has format {version!r}, and this d2swarm reads {FORMAT}. Upgrade d2swarm.")
            names = [name for name in archive.namelist() if name != _MANIFEST]
            if manifest.get("parts") != names:
                raise ValueError(f"it holds the parts {names}, and should hold {manifest.get('parts')}")
            matches = filter(None, map(_MEMBER.fullmatch, names))
            return SavedMap(path, {(int(match[1]), match[2]): archive.read(match[0]) for match in matches})
    except (*DAMAGE, OSError) as error:
        raise InputError(f"{path} is damaged: {error}. Restore the map, or save it again.") from None


def _is_map(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return _MANIFEST in archive.namelist()
    except (*DAMAGE, IsADirectoryError):
        return False


def _write(path: Path, members: Members) -> None:
    """Write beside the file and then rename, so that the file is always a whole map, old or new."""
    parts = {f"flight{flight}/{name}.npz": data for (flight, name), data in sorted(members.items())}
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{path.name}-", dir=path.parent) as folder:
        draft = Path(folder) / path.name
        with draft.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps({"format": FORMAT, "parts": list(parts)}))
                for name, data in parts.items():
                    archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, 1)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)

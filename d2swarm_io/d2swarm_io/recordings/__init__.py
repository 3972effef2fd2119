"""Recordings: EuRoC and TUM-VI folders and archives, and ROS 1 and ROS 2 bags. They are streamed."""

import math
import re
from collections.abc import Callable
from pathlib import Path

from d2swarm_core.errors import InputError
from d2swarm_core.settings import Settings
from d2swarm_io.recordings import archives
from d2swarm_io.recordings.bag_source import BagSource
from d2swarm_io.recordings.bags import bag_files
from d2swarm_io.recordings.folders import FolderSource, sensor_folder
from d2swarm_io.recordings.recording import Recording
from d2swarm_io.recordings.source import Source

__all__ = ["Recording", "open_recording"]

_KINDS = "Give a EuRoC or TUM-VI folder (it holds mav0), a bag or its folder, or a zip or tar archive of one."
_MAX_WRAPPING = 4


def open_recording(spec: str, calib: Path | None, settings: Settings) -> Recording:
    """Open `REC[@START:END]`: a path, and a slice in seconds from its first frame, which ends just before END."""
    path, times = _parse_spec(spec)
    try:
        source = _open_source(path, calib, settings)
        span = source.span(*(times or (0, math.inf)))
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or path}: {error.strerror or error}.") from error
    if span is None:
        whole = source.span(0, math.inf)
        if whole is None:
            raise InputError(f"{path} holds no readable image or scan.")
        length_s = (whole.last_ns - whole.first_ns) / 1e9
        raise InputError(f"{spec} holds no frame: the recording is {length_s:.1f} s long.")
    place = path.resolve()
    name = (place.parent if place.name == "mav0" else place).name + (spec[spec.rindex("@") :] if times else "")
    return Recording(name, source, span, times is not None, settings.inputs)


def _parse_spec(spec: str) -> tuple[Path, tuple[float, float] | None]:
    place, at, times = spec.rpartition("@")
    if not at or "/" in times or Path(spec).expanduser().exists():
        return Path(spec).expanduser(), None
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+)?:(\d+\.?\d*|\.\d+)?", times)
    if not found:
        raise InputError(f"'{spec}' is neither a recording nor a slice of one. Write a slice in seconds: REC@10:25.5.")
    start_s, end_s = float(found[1] or 0), float(found[2] or math.inf)
    if end_s <= start_s:
        raise InputError(f"The slice '@{times}' must end after it starts. It is @START:END, not @START:LENGTH.")
    return Path(place).expanduser(), (start_s, end_s)


def _open_source(path: Path, calib: Path | None, settings: Settings) -> Source:
    if not path.exists():
        raise InputError(f"There is no recording at {path}: no such file or folder.")
    if path.is_dir():
        return _open_folder(path, path, calib, settings, Path.read_bytes)
    if path.name.lower().endswith(archives.SUFFIXES):
        archive = archives.Archive(path)
        return _open_folder(archive.folder, path, calib, settings, archive.read)
    if path.name == "metadata.yaml":
        return _open_source(path.parent, calib, settings)
    if not path.is_file() or path.suffix.lower() in (".csv", ".yaml", ".tum", ".txt"):
        raise InputError(f"{path} is not a recording. {_KINDS}")
    return BagSource([path], calib, settings.inputs)


def _open_folder(
    folder: Path, given: Path, calib: Path | None, settings: Settings, read_file: Callable[[Path], bytes]
) -> Source:
    """Look through the single folders in which archives wrap their content."""
    for _ in range(_MAX_WRAPPING):
        if mav0 := sensor_folder(folder):
            return FolderSource(mav0, calib, read_file)
        if files := bag_files(folder):
            return BagSource(files, calib, settings.inputs)
        inside = sorted(each for each in folder.iterdir() if not each.name.startswith((".", "__MACOSX")))
        folders = [each for each in inside if each.is_dir()]
        if len(folders) != 1:
            break
        folder = folders[0]
    names = ", ".join(each.name for each in inside[:8]) or "nothing"
    raise InputError(f"{given} is not a recording: it holds {names}. {_KINDS}")

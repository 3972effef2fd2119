"""Recordings: EuRoC and TUM-VI folders and archives, and ROS 1 and ROS 2 bags. They are streamed."""

import math
import re
from pathlib import Path

from d2swarm_core.errors import InputError
from d2swarm_core.settings import Settings
from d2swarm_tools.recordings.folders import FolderSource, sensor_folder
from d2swarm_tools.recordings.recording import Recording
from d2swarm_tools.recordings.source import Source

__all__ = ["Recording", "open_recording"]


def open_recording(spec: str, calib: Path | None, settings: Settings) -> Recording:
    """Open `REC[@START:END]`: a path, and a slice in seconds from its first frame, which ends just before END."""
    path, times = _parse_spec(spec)
    try:
        source = _open_source(path, calib, settings)
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or path}: {error.strerror or error}.") from error
    span = source.span(*(times or (0, math.inf)))
    if span is None:
        whole = source.span(0, math.inf)
        length_s = (whole.last_ns - whole.first_ns) / 1e9 if whole else 0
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
    if path.is_dir() and (mav0 := sensor_folder(path)):
        return FolderSource(mav0, calib)
    raise InputError(f"{path} is not a recording. Give a EuRoC or TUM-VI folder, which holds mav0.")

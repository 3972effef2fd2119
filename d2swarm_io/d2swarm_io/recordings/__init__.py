"""Recordings: EuRoC and TUM-VI folders and archives, and ROS 1 and ROS 2 bags. They are streamed."""

import math
import re
from collections.abc import Callable
from pathlib import Path

from d2swarm_core.errors import InputError
from d2swarm_core.settings import Settings
from d2swarm_io.calibration import Calibration, load_calibration
from d2swarm_io.recordings import archives
from d2swarm_io.recordings.bag_source import BagSource
from d2swarm_io.recordings.bags import bag_files
from d2swarm_io.recordings.folders import FolderSource, sensor_folder
from d2swarm_io.recordings.recording import Recording
from d2swarm_io.recordings.source import Source

__all__ = ["Recording", "open_recording"]

_KINDS = "Give a EuRoC or TUM-VI folder (it holds mav0), a bag or its folder, or a zip or tar archive of one."
_MAX_WRAPPING = 4


def open_recording(
    spec: str, calib: Path | Calibration | None, settings: Settings, estimator: str | None = None
) -> Recording:
    """Open `REC[@START:END]`: a path, and a slice in seconds from its first frame, which ends just before END.

    Of cameras and a LiDAR, only those are read that the estimator uses.
    """
    path, times = _parse_spec(spec)
    try:
        source = _open_source(path, calib, settings, estimator)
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


def _open_source(path: Path, calib: Path | Calibration | None, settings: Settings, estimator: str | None) -> Source:
    def open_bag(files: list[Path], is_folder: bool) -> Source:
        given = load_calibration(calib) if isinstance(calib, Path) else calib
        return BagSource(files, given, settings.inputs, estimator, is_folder)

    if not path.exists():
        raise InputError(f"There is no recording at {path}: no such file or folder.")
    folder = path.parent if path.name == "metadata.yaml" else path
    read_file: Callable[[Path], bytes] = Path.read_bytes
    if not folder.is_dir():
        if not path.is_file() or path.suffix.lower() in (".csv", ".yaml", ".tum", ".txt"):
            raise InputError(f"{path} is not a recording. {_KINDS}")
        if not path.name.lower().endswith(archives.SUFFIXES):
            return open_bag([path], False)
        archive = archives.Archive(path)
        folder, read_file = archive.folder, archive.read
    for _ in range(_MAX_WRAPPING):  # archives wrap their content in single folders
        if mav0 := sensor_folder(folder):
            return FolderSource(mav0, calib, read_file)
        if files := bag_files(folder):
            return open_bag(files, not files[0].name.lower().endswith((".bag", ".active")))
        inside = sorted(each for each in folder.iterdir() if not each.name.startswith((".", "__MACOSX")))
        folders = [each for each in inside if each.is_dir()]
        if len(folders) != 1:
            break
        folder = folders[0]
    names = ", ".join(each.name for each in inside[:8]) or "nothing"
    raise InputError(f"{path} is not a recording: it holds {names}. {_KINDS}")

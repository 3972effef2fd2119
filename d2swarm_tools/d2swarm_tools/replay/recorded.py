"""A replay of recordings, one for each drone: from the user's words to a finished run folder."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from threadpoolctl import threadpool_limits

from d2swarm_core import saved_map
from d2swarm_core.errors import InputError
from d2swarm_core.messages.status import Event, Level
from d2swarm_core.settings import Settings
from d2swarm_sim.radio import Locator
from d2swarm_tools.drone import choose_estimator, parts
from d2swarm_tools.recordings import Recording, open_recording
from d2swarm_tools.replay import Drone, clocks, replay
from d2swarm_tools.run_folder import tum
from d2swarm_tools.run_folder.owned import OwnedFolder
from d2swarm_tools.run_folder.summary import write_summary
from d2swarm_tools.run_folder.tum import Poses


def replay_recordings(
    specs: Sequence[str],
    out: Path,
    settings: Settings,
    *,
    estimator: str | None = None,
    solo: bool = False,
    calib: Path | None = None,
    seed: int = 0,
    workers: int = 0,
    proceed: Callable[[int, int], bool] = lambda frames, total: True,
) -> None:
    """Write all of the run folder but the report. `proceed` is told the progress, and stops the run with False."""
    if not specs:
        raise InputError("There is nothing to replay. Give one recording for each drone.")
    cv2.setNumThreads(1)
    saved_map.check(settings)
    recordings = [open_recording(spec, calib, settings) for spec in specs]
    offsets_ns = clocks.offsets_ns(recordings)
    drones = [
        _drone(k + 1, recording, offsets_ns[k], choose_estimator(recording.rig, estimator), solo, settings)
        for k, recording in enumerate(recordings)
    ]
    warnings: list[str] = []
    truths = [_truth(recording, warnings) for recording in recordings]
    locate = _locator(recordings, truths, offsets_ns) if settings.radio.range_m and not solo else None
    total, stopped = sum(recording.frame_count for recording in recordings), False

    def go_on(frames: int) -> bool:
        nonlocal stopped
        stopped = not proceed(frames, total)
        return not stopped

    radio = None if solo else settings.radio
    with threadpool_limits(1):
        replay(drones, radio, out, seed=seed, workers=workers, locate=locate, keep=_inputs(settings), proceed=go_on)
    for drone, truth in zip(drones, truths, strict=True):
        if truth:
            OwnedFolder(out / f"uav{drone.id}").write("truth.tum", tum.text(*truth))
    write_summary(out, complete=not stopped, solo=solo, seed=seed, settings=_changed(settings), warnings=warnings)
    saved_map.save(settings, out)


def _drone(
    drone_id: int, recording: Recording, offset_ns: int, estimator: str, solo: bool, settings: Settings
) -> Drone:
    return Drone(
        drone_id,
        lambda: {part.name: part.build(drone_id, recording.rig, settings) for part in parts(estimator, solo)},
        _with_faults(recording),
        recording.start_ns + offset_ns,
        offset_ns,
        details=lambda: {
            "recording": recording.name,
            "estimator": estimator,
            "start_ns": recording.start_ns,
            "seconds": round((recording.end_ns - recording.start_ns) / 1e9, 3),
            "skipped": recording.skipped,
            "warnings": recording.warnings,
        },
    )


def _with_faults(recording: Recording) -> Iterator[Any]:
    """Its messages, and an event where a fault in them is news."""
    for message in recording.messages():
        yield message
        for _, text in recording.faults.take_news():
            yield Event(int(np.max(message.t_ns)), Level.WARNING, "input", text)


def _truth(recording: Recording, warnings: list[str]) -> Poses | None:
    """A damaged file of ground truth is no reason not to fly."""
    try:
        truth = recording.ground_truth()
    except InputError as error:
        warnings.append(f"The ground truth is not used. {error}")
        return None
    return Poses(*truth) if truth and len(truth[0]) > 1 else None


def _locator(recordings: list[Recording], truths: list[Poses | None], offsets_ns: list[int]) -> Locator:
    paths = []
    for recording, truth, offset_ns in zip(recordings, truths, offsets_ns, strict=True):
        if truth is None:
            raise InputError(f"radio.range_m needs ground truth, and {recording.name} has none. Leave it unset.")
        paths.append((truth.t_ns[:-1] + offset_ns, truth.positions.tolist()))
    return lambda drone, t_ns: paths[drone - 1][1][np.searchsorted(paths[drone - 1][0], t_ns)]


def _inputs(settings: Settings) -> set[Path]:
    """The files that settings may name. One of them, such as a map, may be a result of the earlier run."""
    values = [value for section in settings.model_dump(mode="json").values() for value in section.values()]
    return {Path(value).expanduser().resolve() for value in values if isinstance(value, str) and "\0" not in value}


def _changed(settings: Settings) -> dict[str, Any]:
    changed = settings.model_dump(mode="json", exclude_defaults=True)
    return {f"{section}.{name}": value for section, values in changed.items() for name, value in values.items()}

"""A replay of recordings, one for each drone: from the user's words to a finished run folder."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from threadpoolctl import threadpool_limits

from d2swarm_core.component import Component
from d2swarm_core.drone import choose_estimator, parts
from d2swarm_core.errors import InputError
from d2swarm_core.messages.status import Event, Level
from d2swarm_core.settings import Settings
from d2swarm_io import saved_map
from d2swarm_io.checks.findings import OVERRULE
from d2swarm_io.checks.recorded import check_recording
from d2swarm_io.recordings import Recording, clocks, open_recording
from d2swarm_io.recordings.pair import messages_for, require_pair
from d2swarm_io.run_folder import tum
from d2swarm_io.run_folder.loader import load_run
from d2swarm_io.run_folder.meshes import MESH, write_swarm_mesh
from d2swarm_io.run_folder.owned import OwnedFolder
from d2swarm_io.run_folder.summary import write_summary
from d2swarm_io.run_folder.tum import Poses
from d2swarm_ros.autopilot.replayed import ReplayedAutopilot
from d2swarm_sim.radio import Locator
from d2swarm_tools.replay import Drone, replay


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
    warn: Callable[[str], None] = lambda text: None,
) -> None:
    """Write all of the run folder but the report. `proceed` is told the progress, and stops the run with False.

    `warn` is told before the flight what looks wrong with a recording, and what is corrected. run.json has it too.
    """
    if not specs:
        raise InputError("There is nothing to replay. Give one recording for each drone.")
    cv2.setNumThreads(1)
    saved_map.check(settings)
    recordings = [open_recording(spec, calib, settings, estimator) for spec in specs]
    require_pair(estimator, solo, [recording.has_ranges for recording in recordings])
    estimators = [choose_estimator(recording.rig, estimator) for recording in recordings]
    with threadpool_limits(1):
        flights = [_Flight(k + 1, each, estimators[k], settings, warn) for k, each in enumerate(recordings)]
    for flight, offset_ns in zip(flights, clocks.offsets_ns([flight.recording for flight in flights]), strict=True):
        flight.offset_ns = offset_ns
    if settings.dense.enabled:
        for folder in (out, *(out / f"uav{flight.id}" for flight in flights)):
            OwnedFolder(folder).require_free([MESH])
    locate = _locator(flights) if settings.radio.range_m and not solo else None
    total, stopped = sum(recording.frame_count for recording in recordings), False

    def go_on(frames: int) -> bool:
        nonlocal stopped
        stopped = not proceed(frames, total)
        return not stopped

    workers = 1 if _may_use_gpu(settings) else workers
    radio = None if solo else settings.radio
    with threadpool_limits(1), ExitStack() as stack:
        drones = [flight.drone(solo, settings, stack) for flight in flights]
        replay(drones, radio, out, seed=seed, workers=workers, locate=locate, keep=_inputs(settings), proceed=go_on)
    for flight in flights:
        if flight.truth:
            OwnedFolder(out / f"uav{flight.id}").write("truth.tum", tum.text(*flight.truth))
    write_summary(out, complete=not stopped, solo=solo, seed=seed, settings=_changed(settings))
    saved_map.save(settings, out)
    if settings.dense.enabled:
        write_swarm_mesh(load_run(out))


class _Flight:
    """One drone's recording, and what is found wrong with it."""

    def __init__(
        self, drone_id: int, recording: Recording, estimator: str, settings: Settings, warn: Callable[[str], None]
    ) -> None:
        self.id, self.offset_ns, self._estimator, self._warn = drone_id, 0, estimator, warn
        started_s, corrects = time.process_time(), settings.inputs.checks == "correct"
        self.recording, diagnosis = check_recording(recording, corrects)
        self._check_cpu_s = time.process_time() - started_s
        if corrects and diagnosis.fatal:
            raise InputError(f"{recording.name}: {' '.join(map(str, diagnosis.fatal))} {OVERRULE}")
        self._findings: list[str] = []
        for finding in diagnosis.findings:
            self._note(str(finding))
        self.truth = self._read_truth()

    def drone(self, solo: bool, settings: Settings, stack: ExitStack) -> Drone:
        def build() -> dict[str, Component]:
            wanted = parts(self._estimator, solo, settings)
            return {
                part.name: saved_map.hand_over(part.build(self.id, self.recording.rig, settings)) for part in wanted
            }

        start_ns = self.recording.start_ns + self.offset_ns
        autopilot = ReplayedAutopilot(self.id, self.recording, self.offset_ns, settings, self._note)
        stack.callback(autopilot.close)
        return Drone(self.id, build, self._messages(), start_ns, self.offset_ns, (), autopilot.listeners, self._details)

    def _note(self, text: str) -> None:
        self._findings.append(text)
        self._warn(f"uav{self.id}: {text}")

    def _messages(self) -> Iterator[Any]:
        """The recording's, and an event where a fault in them is news."""
        for message in messages_for(self._estimator, self.recording):
            yield message
            for _, text in self.recording.faults.take_news():
                yield Event(int(np.max(message.t_ns)), Level.WARNING, "input", text)

    def _details(self) -> dict[str, Any]:
        recording = self.recording
        return {
            "recording": recording.name,
            "estimator": self._estimator,
            "start_ns": recording.start_ns,
            "seconds": round((recording.end_ns - recording.start_ns) / 1e9, 3),
            "check_cpu_s": round(self._check_cpu_s, 3),
            "skipped": recording.skipped,
            "warnings": [*self._findings, *recording.warnings],
        }

    def _read_truth(self) -> Poses | None:
        try:
            truth = self.recording.ground_truth()
        except InputError as error:  # no reason not to fly
            self._note(f"The ground truth is not used. {error}")
            return None
        return Poses(*truth) if truth and len(truth[0]) > 1 else None


def _locator(flights: list[_Flight]) -> Locator:
    paths = {}
    for flight in flights:
        if flight.truth is None:
            raise InputError(f"radio.range_m needs ground truth, and {flight.recording.name} has none. Leave it unset.")
        paths[flight.id] = (flight.truth.t_ns[:-1] + flight.offset_ns, flight.truth.positions.tolist())
    return lambda drone, t_ns: paths[drone][1][np.searchsorted(paths[drone][0], t_ns)]


def _may_use_gpu(settings: Settings) -> bool:
    """A GPU session does not survive the fork of a worker."""
    if not (settings.places.points_model or settings.places.signature_model):
        return False
    import onnxruntime  # slow, and large in memory

    return onnxruntime.get_device() != "CPU"


def _inputs(settings: Settings) -> set[Path]:
    """The files that settings may name. One of them, such as a map, may be a result of the earlier run."""
    values = [value for section in settings.model_dump(mode="json").values() for value in section.values()]
    return {Path(value).expanduser().resolve() for value in values if isinstance(value, str) and "\0" not in value}


def _changed(settings: Settings) -> dict[str, Any]:
    changed = settings.model_dump(mode="json", exclude_defaults=True)
    return {f"{section}.{name}": value for section, values in changed.items() for name, value in values.items()}

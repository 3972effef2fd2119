"""Keeps a live drone's run in a run folder."""

import contextlib
import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from d2swarm_core.errors import InputError
from d2swarm_core.messages.nodes import NodeStatus
from d2swarm_core.settings import Settings
from d2swarm_io import saved_map
from d2swarm_io.recordings import Recording
from d2swarm_io.run_folder import tum
from d2swarm_io.run_folder.loader import load_run
from d2swarm_io.run_folder.meshes import write_swarm_mesh
from d2swarm_io.run_folder.owned import OwnedFolder
from d2swarm_io.run_folder.summary import write_summary
from d2swarm_io.run_folder.writer import DroneWriter
from d2swarm_ros.plan import NodePlan, kept_files, new_flight_folder


class RunFolderSink:
    def __init__(self, plan: NodePlan, settings: Settings, recording: Recording | None) -> None:
        self._out = Path(plan.out) if plan.out else new_flight_folder().absolute()
        changed = settings.model_dump(mode="json", exclude_defaults=True)
        flat = {f"{section}.{name}": value for section, values in changed.items() for name, value in values.items()}
        self._details = {"solo": plan.solo, "settings": flat}
        self._settings = self._with_map_set_aside(settings)
        self._writer = DroneWriter(self._out, plan.id, dict(enumerate(plan.offsets_ns, 1)), kept_files(settings))
        self._writer.save(estimator=plan.estimator)
        self.subscriptions = self._writer.subscriptions
        if recording:
            self._writer.save(recording=recording.name, start_ns=recording.start_ns, warnings=recording.warnings)
            with contextlib.suppress(InputError):  # damaged ground truth is no reason not to fly
                if truth := recording.ground_truth():
                    OwnedFolder(self._out / f"uav{plan.id}").write("truth.tum", tum.text(*truth))

    def update(self, now_ns: int, statuses: Mapping[str, NodeStatus]) -> None:
        cpu_s = {name: round(status.cpu_s, 4) for name, status in statuses.items()}
        frames = sum(status.frames for status in statuses.values())
        sent = sum(status.bytes_sent for status in statuses.values())
        if frames:
            self._writer.log("totals", now_ns, frames=frames, cpu_s=round(sum(cpu_s.values()), 4), bytes_sent=sent)
        self._writer.save(
            frames=frames,
            dropped_frames=sum(status.dropped_frames for status in statuses.values()),
            cpu_s=round(sum(cpu_s.values()), 4),
            cpu_s_by_component=cpu_s,
            bytes_sent=sent,
            waiting_for=[reason for status in statuses.values() for reason in status.waiting_for.splitlines()],
        )

    def save(self, is_last: bool) -> str:
        self._writer.close() if is_last else self._writer.save()
        with _locked(self._out):  # drones on one computer share the folder
            write_summary(self._out, **self._details)
            map_file = saved_map.save(self._settings, self._out)
            if is_last and self._settings.dense.enabled:  # fusing takes too long to do in flight
                write_swarm_mesh(load_run(self._out))
        return f"The run is saved in {self._out}" + (f", and the map in {map_file}." if map_file else ".")

    def _with_map_set_aside(self, settings: Settings) -> Settings:
        """Each save adds this flight to the loaded map. Were that the saved one too, it would gain the flight twice."""
        if not (settings.pgo.load_map and settings.pgo.save_map):
            return settings
        source = saved_map.read(Path(settings.pgo.load_map).expanduser()).path
        self._folder = tempfile.TemporaryDirectory()
        copy = shutil.copy(source, self._folder.name)
        return settings.model_copy(update={"pgo": settings.pgo.model_copy(update={"load_map": copy})})


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)

"""Writes one drone's folder, `uav<i>/`, from its messages. Both hosts use it."""

import json
import math
from collections.abc import Callable, Collection, Mapping
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.errors import InputError
from d2swarm_core.messages.artifacts import ARTIFACTS, METRICS, Artifact, Metric
from d2swarm_core.messages.graph import GRAPH_SNAPSHOTS, LOOP_EDGES, TRAJECTORIES, GraphSnapshot, LoopEdge, Trajectory
from d2swarm_core.messages.health import HEALTH, Health
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY, Keyframe, Odometry
from d2swarm_core.messages.sensors import REFINED_RIG
from d2swarm_core.messages.status import EVENTS, Event, Level
from d2swarm_core.messages.teammates import MAP_FRAME, TEAMMATE_POSES, MapFrame, TeammatePoses
from d2swarm_core.rig import Rig
from d2swarm_core.topics import Topic
from d2swarm_io.calibration import rig_to_files
from d2swarm_io.graphs import g2o
from d2swarm_io.run_folder import health_file, tum
from d2swarm_io.run_folder.owned import OwnedFolder

FORMAT = 1
ALWAYS_WRITTEN = ("odometry.tum", "final.tum", "health.csv", "log.jsonl", "drone.json")


class DroneWriter:
    """A host passes it the topics in `subscriptions`, calls `save` about once a second, and `close` at the end.

    Rows reach the file as they come, so a kill loses none. Stamps are in the host's time; `offsets_ns` gives what was
    added to each drone's stamps, and is taken off again in the TUM files.
    """

    def __init__(
        self, out: Path, drone_id: int, offsets_ns: Mapping[int, int] | None = None, keep: Collection[Path] = ()
    ) -> None:
        self._drone_id, self._offsets_ns = drone_id, offsets_ns or {}
        self._offset_ns = self._offsets_ns.get(drone_id, 0)
        self._folder = OwnedFolder(out / f"uav{drone_id}")
        self._folder.require_free(ALWAYS_WRITTEN)
        self._folder.clear(keep)
        self._files: dict[str, FileIO] = {}
        self._now_ns = self._poses = 0
        self._T_map_odom = np.eye(4)
        self._odometry_keyframes: dict[int, Array] = {}  # those that no Trajectory has covered yet
        self._trajectories: dict[int, Trajectory] = {}
        self._unsaved: set[int] = set()
        self._summary: dict[str, Any] = {}
        self.subscriptions: dict[Topic[Any], Callable[[Any], None]] = {
            ODOMETRY: self._on_odometry,
            HEALTH: self._on_health,
            TEAMMATE_POSES: self._on_teammates,
            KEYFRAMES: self._on_keyframe,
            MAP_FRAME: self._on_map_frame,
            TRAJECTORIES: self._on_trajectory,
            LOOP_EDGES: self._on_loop_edge,
            EVENTS: self._on_event,
            METRICS: self._on_metric,
            ARTIFACTS: self._on_artifact,
            REFINED_RIG: self._on_rig,
            GRAPH_SNAPSHOTS: self._on_graph,
        }
        for name in ("odometry.tum", "final.tum"):
            self._folder.write(name, tum.HEADER)
        self._append("log.jsonl", json.dumps({"type": "header", "format": FORMAT}) + "\n")
        self.save()

    def log(self, record_type: str, t_ns: int, **fields: Any) -> None:
        """Add a record to log.jsonl."""
        self._append("log.jsonl", json.dumps({"type": record_type, "t_ns": int(t_ns), **fields}) + "\n")

    def save(self, **summary: Any) -> None:
        """Write what is held back. `summary` goes into drone.json: frames, cpu_s, bytes_sent and whatever helps."""
        while self._unsaved:
            self._write_final(self._unsaved.pop())
        self._summary |= summary
        defaults = {"time_offset_s": self._offset_ns / NS_PER_S, "frames": self._poses, "cpu_s": 0.0, "bytes_sent": 0}
        content = {"format": FORMAT, "id": self._drone_id, **defaults, "poses": self._poses, **self._summary}
        self._folder.write("drone.json", json.dumps(content, indent=1))

    def close(self, **summary: Any) -> None:
        self._unsaved.add(self._drone_id)
        try:
            if not self._poses and not (self._folder.path / "health.csv").exists():
                self._append("health.csv", health_file.HEADER)
            self.save(**summary)
        finally:
            while self._files:
                self._files.popitem()[1].close()

    def _on_odometry(self, odometry: Odometry) -> None:
        self._now_ns, self._poses = odometry.t_ns, self._poses + 1
        self._append("odometry.tum", self._row(odometry.t_ns - self._offset_ns, odometry.T_odom_imu))

    def _on_health(self, health: Health) -> None:
        self._append("health.csv", health_file.row(health.t_ns - self._offset_ns, health), health_file.HEADER)

    def _on_teammates(self, teammates: TeammatePoses) -> None:
        t_ns, sigmas = teammates.t_ns - self._offset_ns, np.sqrt(np.einsum("nii->n", teammates.covariances[:, 3:, 3:]))
        for teammate, T, sigma_m in zip(teammates.ids.tolist(), teammates.T_imu_teammate, sigmas, strict=True):
            if row := self._row(t_ns, T):
                self._append(f"teammates/uav{teammate}.tum", row)
                self._append(f"teammates/uav{teammate}_sigma.csv", f"{tum.stamp(t_ns)},{sigma_m:.4g}\n", "t,sigma_m\n")

    def _on_keyframe(self, keyframe: Keyframe) -> None:
        for earlier, T in zip(keyframe.recent_ids.tolist(), keyframe.recent_T_odom_imu, strict=True):
            if earlier in self._odometry_keyframes:
                self._odometry_keyframes[earlier] = self._T_map_odom @ T
        T_map_imu = self._odometry_keyframes[keyframe.id] = self._T_map_odom @ keyframe.T_odom_imu
        self._append("final.tum", self._row(keyframe.id - self._offset_ns, T_map_imu))

    def _on_map_frame(self, frame: MapFrame) -> None:
        self._T_map_odom, self._summary["map_id"] = frame.T_map_odom, int(frame.map_id)

    def _on_trajectory(self, trajectory: Trajectory) -> None:
        self._trajectories[trajectory.drone] = trajectory
        self._unsaved.add(trajectory.drone)
        if trajectory.drone == self._drone_id and len(trajectory.keyframe_ids):
            newest = trajectory.keyframe_ids.max()
            self._odometry_keyframes = {t_ns: T for t_ns, T in self._odometry_keyframes.items() if t_ns > newest}

    def _on_loop_edge(self, edge: LoopEdge) -> None:
        a, b = [int(edge.drone_a), int(edge.keyframe_a)], [int(edge.drone_b), int(edge.keyframe_b)]
        self.log("loop", self._now_ns, a=a, b=b)

    def _on_event(self, event: Event) -> None:
        self.log("event", event.t_ns, level=int(event.level), kind=event.kind, text=event.text)

    def _on_metric(self, metric: Metric) -> None:
        if math.isfinite(metric.value):
            self.log("metric", metric.t_ns, name=metric.name, value=float(metric.value))

    def _on_rig(self, rig: Rig) -> None:
        for name, data in rig_to_files(rig, "calibration.yaml").items():
            self._on_artifact(Artifact(name, data))

    def _on_graph(self, graph: GraphSnapshot) -> None:
        self._on_artifact(Artifact("graph.g2o", g2o.snapshot_text(graph).encode()))

    def _on_artifact(self, artifact: Artifact) -> None:
        name = artifact.name
        if not name or name != Path(name).name or name[0] == "." or not name.isprintable() or name in ALWAYS_WRITTEN:
            self._on_event(Event(self._now_ns, Level.ERROR, "save", f"{name!r} is no name for a file of its own."))
            return
        while True:
            try:
                self._folder.write(name, bytes(artifact.data))
                return
            except InputError:  # a user's file has that name, and neither may be lost
                text = f"{name} is not d2swarm's and was left alone. The new one is new_{name}."
                self._on_event(Event(self._now_ns, Level.WARNING, "save", text))
                name = f"new_{name}"

    def _write_final(self, drone: int) -> None:
        name = "final.tum" if drone == self._drone_id else f"teammates/uav{drone}_final.tum"
        poses: dict[int, Array] = {}
        if trajectory := self._trajectories.get(drone):
            poses.update(zip(trajectory.keyframe_ids.tolist(), trajectory.T_map_imu, strict=True))
        if drone == self._drone_id:
            poses |= self._odometry_keyframes
        if replaced := self._files.pop(name, None):
            replaced.close()
        offset_ns = self._offsets_ns.get(drone, 0)
        self._folder.write(
            name, tum.HEADER + "".join(self._row(t_ns - offset_ns, poses[t_ns]) for t_ns in sorted(poses))
        )

    def _row(self, t_ns: int, T: Array) -> str:
        """Nothing for a pose that is not finite, since other programs would refuse the whole file."""
        if math.isfinite(T.sum()):
            return tum.row(t_ns, T)
        self._on_event(Event(self._now_ns, Level.ERROR, "save", "A pose was not finite, and is left out."))
        return ""

    def _append(self, name: str, line: str, header: str = "") -> None:
        if name not in self._files:
            self._files[name], line = FileIO(self._folder.claim(name), "a"), header + line
        file, data = self._files[name], line.encode()
        written = 0
        try:
            while written < len(data):
                written += file.write(data[written:])
        except OSError as error:
            file.truncate(file.seek(0, 2) - written)  # half a row would make the whole file unreadable
            raise OSError(error.errno, error.strerror, str(self._folder.path / name)) from None

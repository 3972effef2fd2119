"""Which nodes a flight needs. `d2swarm up` and the launch files start the same ones."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from d2swarm_core.drone import COMM, DENSE, choose_estimator, parts
from d2swarm_core.errors import InputError
from d2swarm_core.map_parts import FIRST_SAVED_DRONE
from d2swarm_core.settings import Settings
from d2swarm_io import saved_map
from d2swarm_io.calibration import Calibration, load_calibration, require_extrinsics
from d2swarm_io.recordings import clocks, open_recording
from d2swarm_io.recordings.pair import require_pair
from d2swarm_io.run_folder.summary import start_run
from d2swarm_ros import discovery

CONFIG = Path(__file__).parent / "config"
OUTPUTS = "outputs"
COMPOSED = "drone"  # every part and the outputs, in one process


@dataclass(frozen=True)
class NodePlan:
    """One node. Its fields are its ROS parameters, beside the settings."""

    part: str  # a Part's name, OUTPUTS or COMPOSED
    id: int = 1
    estimator: str = ""  # empty until it is chosen
    solo: bool = False
    calib: str = ""
    out: str = ""
    recording: str = ""  # what the player feeds it, if anything
    offsets_ns: Sequence[int] = (0,)  # what the player adds to the stamps of drone 1, 2, ...

    @property
    def namespace(self) -> str:
        return f"/uav{self.id}"

    def program(self, settings: Settings) -> tuple[str, str]:
        """The ROS package and the executable that host it."""
        if self.part in (OUTPUTS, COMPOSED):
            return "d2swarm_ros", f"{self.part}_node"
        part = next(part for part in parts(self.estimator, self.solo, settings) if part.name == self.part)
        return part.class_path.partition(".")[0], "map_node" if part is DENSE else f"{part.name}_node"


def plan_flight(
    ids: Sequence[int],
    settings: Settings,
    out: Path,
    estimator: str | None,
    solo: bool,
    calib: Path | None,
    composed: bool = False,
) -> list[NodePlan]:
    """Drones with live sensors."""
    for drone_id in ids:
        require_id(drone_id)
        if ids.count(drone_id) > 1:
            raise InputError(f"The id {drone_id} is given twice. Every drone needs its own.")
    autopilot = settings.autopilot
    if len(ids) > 1 and (autopilot.mavlink or "/" in (autopilot.px4_topic[:1], autopilot.mavros_topic[:1])):
        raise InputError(
            "Several drones would send their odometry to one autopilot. Start each by itself, or give the autopilot's "
            "topic without its leading slash, so that it lies in each drone's namespace."
        )
    saved_map.check(settings)
    require_pair(estimator, solo)
    estimator = estimator_for(settings, calib, estimator)
    return [
        NodePlan(name, drone_id, estimator, solo, _text(calib), _text(out))
        for drone_id in ids
        for name in node_names(estimator, solo, settings, composed)
    ]


def plan_replay(
    specs: Sequence[str],
    settings: Settings,
    out: Path,
    estimator: str | None,
    solo: bool,
    calib: Path | None,
    composed: bool = False,
) -> list[NodePlan]:
    """One drone for each recording, numbered from 1. An earlier run's files in `out` are removed."""
    saved_map.check(settings)
    recordings = [open_recording(spec, calib, settings, estimator) for spec in specs]
    require_pair(estimator, solo, [recording.has_ranges for recording in recordings])
    estimators = [choose_estimator(recording.rig, estimator) for recording in recordings]
    offsets_ns = clocks.offsets_ns(recordings)
    start_run(out, range(1, len(specs) + 1), kept_files(settings))
    return [
        NodePlan(name, k + 1, estimators[k], solo, _text(calib), _text(out), spec, offsets_ns)
        for k, spec in enumerate(specs)
        for name in node_names(estimators[k], solo, settings, composed)
    ]


def estimator_for(settings: Settings, calib: Path | None, wanted: str | None = None) -> str:
    """Of a live drone. Without a calibration, its rig is not known before it starts."""
    if calib:
        return choose_estimator(read_calibration(calib).rig, wanted)
    with_lidar = "livo" if settings.inputs.camera_topics else "lio"
    return wanted or (with_lidar if settings.inputs.lidar_topic else "admm")


def node_names(estimator: str, solo: bool, settings: Settings, composed: bool = False) -> list[str]:
    names = [*(part.name for part in parts(estimator, solo, settings)), OUTPUTS]
    return [COMPOSED] if composed else names


def require_id(drone_id: int) -> None:
    if not 1 <= drone_id < FIRST_SAVED_DRONE:
        raise InputError(f"A drone's id cannot be {drone_id}. Choose one from 1 to {FIRST_SAVED_DRONE - 1}.")


def read_calibration(path: Path) -> Calibration:
    return require_extrinsics(load_calibration(path), path)


def shipped(path: Path | None, folder: str = "") -> Path | None:
    """A bare name, such as d435i, stands for a file that comes with d2swarm, unless there is a file of that name."""
    ours = CONFIG / folder / f"{path}.yaml"
    return ours if path and not path.exists() and len(path.parts) == 1 and ours.is_file() else path


def choose_dds_profile(part: str, settings: Settings) -> dict[str, str]:
    """The environment that names our profile, or the user's own."""
    on_radio = {COMM.name: "wifi", COMPOSED: "composed"} if settings.ros.swarm_domain is not None else {}
    return discovery.profile_variables(on_radio.get(part, "on_board"))


def new_flight_folder() -> Path:
    return Path("out") / time.strftime("flight_%Y-%m-%d_%H-%M-%S")


def kept_files(settings: Settings) -> set[Path]:
    return {Path(settings.pgo.load_map).expanduser().resolve()} if settings.pgo.load_map else set()


def _text(path: Path | None) -> str:
    return str(path.expanduser().absolute()) if path else ""

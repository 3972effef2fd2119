"""The one description of a drone, for both hosts and the launch files: which components it runs.

Components name their own topics. They are given here by import path, so that a node loads only its own.
"""

import pkgutil
from dataclasses import dataclass
from typing import NamedTuple

from d2swarm_core.component import Component
from d2swarm_core.errors import InputError
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings


@dataclass(frozen=True)
class Part:
    name: str  # of its node under ROS 2
    class_path: str

    def build(self, drone_id: int, rig: Rig, settings: Settings) -> Component:
        return pkgutil.resolve_name(self.class_path)(drone_id, rig, settings)


FRONTEND = Part("frontend", "d2swarm_frontend.tracking.tracker:VisualFrontend")
PLACES = Part("places", "d2swarm_frontend.places.recogniser:PlaceRecogniser")
PGO = Part("pgo", "d2swarm_pgo.swarm_map:SwarmMap")
PACKET_MAP = Part("pgo", "d2swarm_pgo.packet_map:PacketMap")
COMM = Part("comm", "d2swarm_comm.comm:Comm")
PACKETS = Part("packets", "d2swarm_map.packets.map_packets:MapPackets")
DENSE = Part("dense", "d2swarm_map.dense.dense_map:DenseMap")
FUSE_MESHES = "d2swarm_map.dense.ply:fuse"  # from the drones' mesh files to the swarm's
_SCAN_PLACES = "d2swarm_lio.loops.scan_loops:ScanLoops"

ESTIMATORS = {
    "admm": (FRONTEND, Part("vins", "d2swarm_vins.admm.estimator:SwarmVins"), PLACES, PGO),
    "disc": (FRONTEND, Part("vins", "d2swarm_vins.msckf.disc:DiscVio"), PLACES, PGO),
    "cec": (FRONTEND, Part("vins", "d2swarm_vins.msckf.cec:CecVio"), PLACES, PGO),
    "variable_baseline": (
        FRONTEND,
        Part("matcher", "d2swarm_frontend.pair.matcher:PairMatcher"),
        Part("vins", "d2swarm_vins.variable_baseline.estimator:VariableBaseline"),
    ),
    "lio": (Part("lio", "d2swarm_lio.estimator:SwarmLio"), Part("places", _SCAN_PLACES), PGO),
    "livo": (FRONTEND, Part("lio", "d2swarm_lio.visual_estimator:SwarmLivo"), PLACES, Part("scans", _SCAN_PLACES), PGO),
}
_EARLIER_NAMES = {"baseline": "variable_baseline"}


def estimator_name(given: str) -> str:
    """The name that `ESTIMATORS` has for an estimator, which may be given by an earlier one."""
    if (name := _EARLIER_NAMES.get(given, given)) not in ESTIMATORS:
        raise InputError(f"There is no estimator '{given}'. Choose from: {', '.join(ESTIMATORS)}.")
    return name


class Sensors(NamedTuple):
    cameras: bool
    lidar: bool


def sensors_used(estimator: str | None) -> Sensors:
    """Which sensors to read, of those that a drone has. Without a wanted estimator, all."""
    name = estimator_name(estimator) if estimator else None
    return Sensors(cameras=name != "lio", lidar=name in (None, "lio", "livo"))


def choose_estimator(rig: Rig, wanted: str | None = None) -> str:
    """The estimator to run: the wanted one if the rig suits it, else the one that the rig calls for."""
    has_lidar = rig.T_imu_lidar is not None
    estimator = estimator_name(wanted or ("lio" if not rig.cameras else "livo" if has_lidar else "admm"))
    needs = sensors_used(estimator)
    if needs.lidar and not has_lidar:
        raise InputError(f"The estimator '{estimator}' needs a LiDAR, and this drone has none. Leave out --estimator.")
    if needs.cameras and not rig.cameras:
        raise InputError(f"The estimator '{estimator}' needs a camera, and this drone has none. Leave out --estimator.")
    return estimator


def parts(estimator: str, solo: bool = False, settings: Settings | None = None) -> tuple[Part, ...]:
    estimator = estimator_name(estimator)
    settings, wanted = settings or Settings(), list(ESTIMATORS[estimator])
    if settings.comm.mode.endswith("_vip"):
        if estimator in ("lio", "variable_baseline"):
            raise InputError(
                f"comm.mode={settings.comm.mode} sends visual-inertial packets, which the estimator '{estimator}' "
                "cannot use. Choose compact or greedy."
            )
        if estimator == "livo":  # the packets are made of a camera estimator's window
            wanted = list(ESTIMATORS["admm"])
        wanted = [*(PACKET_MAP if part is PGO else part for part in wanted), PACKETS]
    if settings.dense.enabled:
        wanted.append(DENSE)
    if not solo:
        wanted.append(COMM)
    return tuple(wanted)

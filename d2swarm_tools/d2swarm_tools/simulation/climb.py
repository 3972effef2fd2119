"""Flies the climb in closed loop: each drone's estimator steers the flight that its sensors then see."""

from functools import partial
from pathlib import Path

import cv2
from threadpoolctl import threadpool_limits

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.component import Component
from d2swarm_core.drone import parts
from d2swarm_core.messages.baseline import SETPOINTS
from d2swarm_core.messages.odometry import ODOMETRY
from d2swarm_core.settings import Settings
from d2swarm_io.run_folder import tum
from d2swarm_io.run_folder.owned import OwnedFolder
from d2swarm_io.run_folder.summary import write_summary
from d2swarm_sim.climb.scenario import Climb
from d2swarm_tools.replay import Drone, DroneHost, replay


def fly(climb: Climb, settings: Settings, out: Path | None = None, seed: int = 0) -> list[DroneHost]:
    """Afterwards `climb.flights` holds what was flown. `out` becomes a run folder."""
    cv2.setNumThreads(1)
    stamps = climb.frame_stamps
    details = {
        "estimator": "variable_baseline",
        "start_ns": int(stamps[0]),
        "seconds": int(stamps[-1] - stamps[0]) / NS_PER_S,
    }

    def build(drone: int) -> dict[str, Component]:
        return {
            part.name: part.build(drone, climb.rig, settings) for part in parts("variable_baseline", settings=settings)
        }

    drones = [
        Drone(
            drone,
            partial(build, drone),
            climb.messages(drone),
            int(stamps[0]),
            listeners={ODOMETRY: partial(setattr, flight, "odometry"), SETPOINTS: partial(setattr, flight, "setpoint")},
            details=details.copy,
        )
        for drone, flight in climb.flights.items()
    ]
    with threadpool_limits(1):
        hosts = replay(drones, settings.radio, out, seed=seed, settle_s=0.0)
    if out:
        for drone, flight in climb.flights.items():
            OwnedFolder(out / f"uav{drone}").write("truth.tum", tum.text(stamps, flight.poses(stamps)))
        write_summary(out, complete=True, solo=False, seed=seed)
    return hosts

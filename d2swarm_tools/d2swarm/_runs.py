"""Replaying recordings, and reading the results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from d2swarm_core.messages.health import HealthState
from d2swarm_core.settings.loading import load_settings
from d2swarm_io.run_folder import loader
from d2swarm_tools.evaluation import evaluate
from d2swarm_tools.replay.recorded import replay_recordings
from d2swarm_tools.report.page import write_report


@dataclass(frozen=True, eq=False)
class Trajectory:
    t_ns: NDArray[np.int64]  # (n,), on the clock of the drone's recording
    poses: NDArray[np.float64]  # (n, 4, 4)


@dataclass(frozen=True, eq=False)
class DroneResult:
    odometry: Trajectory  # the IMU in odom, at each frame
    final: Trajectory  # the IMU in map, at each keyframe
    teammates: dict[int, Trajectory]  # each teammate's IMU in this drone's IMU frame
    summary: dict[str, Any]  # the drone's entry in run.json
    health: Sequence[tuple[int, str, str]] = ()  # each change: the stamp; good, degraded or lost; the reason


def replay(
    recordings: Sequence[str | Path],
    out: str | Path,
    *,
    estimator: str | None = None,
    solo: bool = False,
    calib: str | Path | None = None,
    config: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> dict[int, DroneResult]:
    """Do what `d2swarm run` does, in this process, and return each drone's results by id."""
    specs = [recordings] if isinstance(recordings, str | Path) else recordings
    replay_recordings(
        [str(spec) for spec in specs],
        Path(out),
        load_settings(Path(config) if config else None, (), settings),
        estimator=estimator,
        solo=solo,
        calib=Path(calib) if calib else None,
        seed=seed,
        workers=1,
    )
    run = loader.load_run(out)
    write_report(run, evaluate(run))
    return _results(run)


def load_run(folder: str | Path) -> dict[int, DroneResult]:
    """Each drone's results in a run folder, by id."""
    return _results(loader.load_run(folder))


def _results(run: loader.Run) -> dict[int, DroneResult]:
    return {
        drone.id: DroneResult(
            Trajectory(*drone.odometry),
            Trajectory(*drone.final),
            {teammate: Trajectory(*poses) for teammate, poses in drone.teammates.items()},
            drone.summary,
            [(health.t_ns, HealthState(health.state).name.lower(), health.reason) for health in drone.health],
        )
        for drone in run.drones
    }

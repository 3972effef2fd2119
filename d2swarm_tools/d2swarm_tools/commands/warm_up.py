"""`d2swarm warm-up`."""

import time
from dataclasses import replace
from typing import Annotated

import typer

from d2swarm_tools.commands.options import Workers


def command(
    estimators: Annotated[
        list[str] | None,
        typer.Option("--estimator", metavar="NAME", help="Only what this estimator needs. May be repeated."),
    ] = None,
    workers: Workers = 0,
) -> None:
    """Compile the kernels now, so that the first run or flight starts at once."""
    start_s = time.monotonic()
    import numpy as np

    from d2swarm_core.drone import DENSE, ESTIMATORS, PACKETS, parts
    from d2swarm_core.settings import Settings
    from d2swarm_sim.camera_drone import stereo_rig
    from d2swarm_tools.replay.warming import warm_up
    from d2swarm_tools.replay.workers import process_count
    from d2swarm_tools.report.terminal import progress_bar

    wanted = dict.fromkeys([*(part for name in estimators or ESTIMATORS for part in parts(name)), DENSE, PACKETS])
    rig, settings = replace(stereo_rig(), T_imu_lidar=np.eye(4)), Settings.model_validate({"comm": {"mode": "fs_vip"}})
    with progress_bar("Loading", ""):
        warm_up([part.build(1, rig, settings) for part in wanted], process_count(workers))
    print(f"The kernels are compiled, for this kind of processor. That took {time.monotonic() - start_s:.0f} s.")

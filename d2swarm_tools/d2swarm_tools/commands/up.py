"""`d2swarm up`."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from d2swarm_core.errors import InputError
from d2swarm_tools.commands.options import Assignments, Calib, Config, settings_from
from d2swarm_tools.commands.play import Rate

if TYPE_CHECKING:
    from d2swarm_core.settings import Settings
    from d2swarm_ros.plan import NodePlan

_INTERRUPTED = 130


def command(
    recordings: Annotated[
        list[str] | None,
        typer.Argument(metavar="REC", help="Recordings to play, one for each drone. Without them, sensors are live."),
    ] = None,
    ids: Annotated[
        list[int] | None, typer.Option("--id", metavar="N", help="The live drone's id, by default 1. May be repeated.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="DIR", help="Where the results go. By default, a new folder in out/."),
    ] = None,
    estimator: Annotated[
        str | None, typer.Option(metavar="NAME", help="admm for cameras, lio for a LiDAR. By default, the rig chooses.")
    ] = None,
    solo: Annotated[bool, typer.Option("--solo", help="Start no comm node.")] = False,
    dense: Annotated[bool, typer.Option("--dense", help="Also build a mesh of the surfaces.")] = False,
    composed: Annotated[
        bool, typer.Option("--composed", help="Host each drone in one process, which takes less CPU and memory.")
    ] = False,
    calib: Calib = None,
    config: Config = None,
    assignments: Assignments = None,
    use_sim_time: Annotated[bool, typer.Option("--use-sim-time", help="Follow /clock, as for a bag.")] = False,
    rate: Rate = 1.0,
) -> None:
    """Start drones as ROS 2 nodes, as the launch files do. Ctrl-C saves the results."""
    from d2swarm_ros import discovery, plan
    from d2swarm_ros.interfaces import require_ros

    if recordings and ids:
        raise InputError("Recordings are numbered from 1 in their order. Leave out --id.")
    calib, out = plan.shipped(calib, "calibration"), out or plan.new_flight_folder()
    settings = settings_from(plan.shipped(config), [*(assignments or ()), *["dense.enabled=true"] * dense])
    require_ros()
    from d2swarm_ros.playback import play_recordings
    from d2swarm_ros.supervisor import PLAYER, Job, supervise
    from d2swarm_ros.wiring import run_planned

    jobs: dict[str, Job] = {}
    if recordings:
        os.environ.update(discovery.local_variables())  # a replay must not reach real drones
        nodes = plan.plan_replay(recordings, settings, out, estimator, solo, calib, composed)
        jobs[PLAYER] = functools.partial(play_recordings, recordings, calib, settings, estimator, 1, rate, True)
    else:
        nodes = plan.plan_flight(ids or [1], settings, out, estimator, solo, calib, composed)
    _warm_up(nodes, settings)
    for node in nodes:
        job = functools.partial(run_planned, node, settings, use_sim_time or bool(recordings))
        jobs[f"{node.namespace}/{node.part}"] = job
    is_complete = supervise(jobs)
    _present(out)
    if recordings and not is_complete:
        raise typer.Exit(_INTERRUPTED)


def _warm_up(nodes: Sequence["NodePlan"], settings: "Settings") -> None:
    """Before the fork, so that the nodes share their kernels: the time to compile them, and their memory."""
    from d2swarm_core.drone import parts
    from d2swarm_io.recordings import open_recording
    from d2swarm_ros.plan import read_calibration
    from d2swarm_tools.replay.warming import warm_up
    from d2swarm_tools.report.terminal import progress_bar

    for node in {node.estimator: node for node in nodes}.values():
        calib = Path(node.calib) if node.calib else None
        if node.recording:
            rig = open_recording(node.recording, calib, settings, node.estimator).rig
        elif calib:
            rig = read_calibration(calib).rig
        else:
            return  # the drivers will tell the rig
        components = [part.build(node.id, rig, settings) for part in parts(node.estimator, node.solo, settings)]
        with progress_bar("Preparing", ""):
            warm_up(components, os.cpu_count() or 1)


def _present(out: Path) -> None:
    from d2swarm_io.run_folder.loader import load_run
    from d2swarm_tools.report.terminal import present

    if (out / "run.json").is_file():
        present(load_run(out))

"""`d2swarm eval`."""

import dataclasses
import json
from pathlib import Path
from typing import Annotated

import typer

from d2swarm_core.errors import InputError


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of a run.")],
    truths: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="TRUTH",
            help="Ground truth for each drone, in one world frame: TUM files or EuRoC's data.csv. "
            "By default, what the recordings held.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON, and write nothing.")] = False,
) -> None:
    """Compare a run with ground truth, and write its report anew."""
    from d2swarm_io.recordings.truth import read_poses
    from d2swarm_io.run_folder.loader import load_run
    from d2swarm_io.run_folder.tum import Poses
    from d2swarm_tools.evaluation import evaluate
    from d2swarm_tools.report.terminal import present

    run = load_run(folder)
    if truths and len(truths) != len(run.drones):
        raise InputError(f"Give one truth file for each drone: {folder} holds {len(run.drones)}, not {len(truths)}.")
    for k, file in enumerate(truths or ()):
        truth, drone = Poses(*read_poses(file)), run.drones[k]
        t_ns = drone.odometry.t_ns
        if len(truth.t_ns) < 2:
            raise InputError(f"{file} holds fewer than two poses.")
        if len(t_ns) and (truth.t_ns[0] > t_ns[-1] or truth.t_ns[-1] < t_ns[0]):
            raise InputError(
                f"{file} covers {truth.t_ns[0] / 1e9:.1f} to {truth.t_ns[-1] / 1e9:.1f} s, and uav{drone.id} flew from "
                f"{t_ns[0] / 1e9:.1f} to {t_ns[-1] / 1e9:.1f} s. Give the files in the order of the drones."
            )
        run.drones[k] = dataclasses.replace(drone, ground_truth=truth)
    if as_json:
        print(json.dumps(evaluate(run).figures(), indent=1))
        return
    if not any(drone.ground_truth for drone in run.drones):
        print("This run has no ground truth, so there are no errors to show. Name a truth file for each drone.")
    present(run)

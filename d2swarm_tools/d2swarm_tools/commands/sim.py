"""`d2swarm sim`."""

import shlex
from typing import Annotated

import typer

from d2swarm_tools.commands.options import Out, Seed


def command(
    scenario: Annotated[
        str,
        typer.Argument(
            metavar="SCENARIO", help="room (stereo cameras), climb (a camera and UWB), forest or corridor (LiDAR)."
        ),
    ],
    out: Out,
    drones: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=100, help="How many fly; by default, what suits the scenario.")
    ] = None,
    seconds: Annotated[
        float | None,
        typer.Option(metavar="S", min=1, max=7200, help="For how long; by default, what suits the scenario."),
    ] = None,
    seed: Seed = 0,
) -> None:
    """Simulate a swarm, and write a recording with ground truth for each drone."""
    from d2swarm_tools.report.terminal import progress_bar
    from d2swarm_tools.simulation.scenarios import simulate

    with progress_bar("Building the world", "Rendering frames") as proceed:
        recordings = simulate(scenario, out, drones, seconds, seed, proceed)
    estimator = ["--estimator", "variable_baseline"] if scenario == "climb" else []
    print(f"To replay: d2swarm run {shlex.join(map(str, [*recordings, *estimator, '--out', out / 'run']))}")

"""`d2swarm run`."""

import gc
import sys
from typing import Annotated

import typer

from d2swarm_tools.commands.options import Assignments, Calib, Config, Delay, Loss, Out, Seed, Workers, settings_from

_LOST, _INTERRUPTED = 3, 130  # exit statuses


def command(
    recordings: Annotated[
        list[str],
        typer.Argument(metavar="REC", help="One recording for each drone. REC@START:END is a slice, in seconds."),
    ],
    out: Out,
    estimator: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="For cameras admm (default), disc, cec or variable_baseline; for a LiDAR lio; for both livo.",
        ),
    ] = None,
    solo: Annotated[bool, typer.Option("--solo", help="Turn the radio off.")] = False,
    dense: Annotated[bool, typer.Option("--dense", help="Build a mesh of the surfaces, mesh.ply.")] = False,
    calib: Calib = None,
    config: Config = None,
    assignments: Assignments = None,
    loss: Loss = None,
    delay: Delay = None,
    seed: Seed = 0,
    workers: Workers = 0,
) -> None:
    """Replay recordings as a swarm, and write poses and a report."""
    gc.disable()  # importing makes many objects and no garbage, so collecting would only delay the start
    from d2swarm_io.run_folder.loader import load_run
    from d2swarm_tools.flight_health import mostly_lost
    from d2swarm_tools.replay.recorded import replay_recordings
    from d2swarm_tools.report.terminal import present, progress_bar

    gc.freeze()
    gc.enable()
    settings = settings_from(config, [*(assignments or ()), *["dense.enabled=true"] * dense], loss, delay)
    with progress_bar("Preparing", "Replaying frames", resume=True) as proceed:
        replay_recordings(
            recordings,
            out,
            settings,
            estimator=estimator,
            solo=solo,
            calib=calib,
            seed=seed,
            workers=workers,
            proceed=proceed,
            warn=lambda text: print(f"Warning: {text}", file=sys.stderr, flush=True),
        )
    run = load_run(out)
    present(run)
    if not run.summary["complete"]:
        raise typer.Exit(_INTERRUPTED)
    if lost := mostly_lost(run):
        names, advice = ", ".join(f"uav{drone}" for drone in lost), "See the warnings above, and try `d2swarm doctor`."
        print(f"Error: Lost for most of the flight: {names}. {advice}", file=sys.stderr)
        raise typer.Exit(_LOST)

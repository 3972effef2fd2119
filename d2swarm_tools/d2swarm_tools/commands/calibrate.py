"""`d2swarm calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from d2swarm_core.errors import InputError
from d2swarm_tools.commands.options import Assignments, Config, settings_from


def command(
    recording: Annotated[
        str, typer.Argument(metavar="REC", help="Half a minute of waving the drone about. REC@START:END is a slice.")
    ],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The calibration to write, for --calib.")],
    calib: Annotated[
        Path | None, typer.Option("--calib", metavar="PATH", help="Rough lenses, for recordings that hold none.")
    ] = None,
    config: Config = None,
    assignments: Assignments = None,
) -> None:
    """Find each sensor's rotation, lever arm and time offset to the IMU, and refine lenses. It needs no target."""
    from d2swarm_io.calibration import save_calibration
    from d2swarm_ros.plan import shipped
    from d2swarm_tools.calibrate import calibrate

    if out.is_dir() or not out.absolute().parent.is_dir():
        raise InputError(f"Cannot write {out}: --out names a file, in a folder that exists.")
    typer.echo("Calibrating. This takes about as long as the motion did, and longer the first time.", err=True)
    result = calibrate(recording, shipped(calib, "calibration"), settings_from(shipped(config), assignments))
    for text in result.warnings:
        typer.echo(f"Warning: {text}", err=True)
    for estimate in result.estimates:
        typer.echo(f"\n{estimate.name}, in the IMU's frame (± one standard deviation)")
        typer.echo("\n".join(f"  {subject:16} {fact}" for subject, fact in estimate.facts))
    typer.echo("\n" + "\n".join(result.missing_motion or ["No motion is missing."]))
    save_calibration(result.calibration, out)
    typer.echo(f"Wrote {out}. From now on, give --calib {out}.")

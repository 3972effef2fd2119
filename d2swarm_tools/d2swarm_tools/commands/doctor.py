"""`d2swarm doctor`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from d2swarm_tools.commands.options import Assignments, Calib, Config, settings_from

if TYPE_CHECKING:
    from d2swarm_tools.doctor import Diagnosis


def command(
    recording: Annotated[
        str | None,
        typer.Argument(
            metavar="REC", help="A recording, or a slice of one: REC@START:END. Without it, the live drone."
        ),
    ] = None,
    drone_id: Annotated[int, typer.Option("--id", metavar="N", min=1, help="The live drone's id.")] = 1,
    seconds: Annotated[
        float, typer.Option(metavar="S", min=1, max=600, help="How long to listen to a live drone.")
    ] = 10,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the calibration here, with all corrections, for --calib.")
    ] = None,
    calib: Calib = None,
    config: Config = None,
    assignments: Assignments = None,
) -> None:
    """Check sensors and calibration, and say how to fix what is wrong. It exits with 1 if it finds an error."""
    from d2swarm_ros.plan import shipped

    calib, settings = shipped(calib, "calibration"), settings_from(shipped(config), assignments)
    if recording:
        from d2swarm_tools.doctor import examine_recording

        diagnosis = examine_recording(recording, calib, settings)
    else:
        from d2swarm_ros.interfaces import require_ros

        require_ros()
        from d2swarm_tools.doctor import examine_drone

        typer.echo(f"Listening to uav{drone_id} for {seconds:g} s. Turn it about two axes meanwhile.", err=True)
        diagnosis = examine_drone(drone_id, calib, settings, seconds)
    _present(diagnosis)
    if out and diagnosis.calibration and not diagnosis.fatal:
        from d2swarm_io.calibration import save_calibration

        save_calibration(diagnosis.calibration, out)
        typer.echo(f"\nWrote {out}. From now on, give --calib {out}.")
    elif out:
        typer.echo(f"\n{out} is not written: no calibration cures that.")
    if any(finding.is_error for finding in diagnosis.findings):
        raise typer.Exit(1)


def _present(diagnosis: "Diagnosis") -> None:
    from rich.console import Console

    console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
    width = max((len(subject) for subject, _ in diagnosis.facts), default=0)
    for subject, fact in diagnosis.facts:
        console.print(f"{subject:{width}}  {fact}")
    for finding in sorted(diagnosis.findings, key=lambda finding: not finding.is_error):
        title, style = ("Error", "red") if finding.is_error else ("Warning", "yellow")
        console.print(f"\n{title}: {finding.text}", style=style)
        if finding.fix:
            console.print(f"  Fix: {finding.fix}")
    if not diagnosis.findings:
        console.print("\nNo findings.", style="green")

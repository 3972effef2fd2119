"""`d2swarm doctor`."""

from typing import TYPE_CHECKING, Annotated

import typer

from d2swarm_tools.commands.options import Assignments, Calib, Config, settings_from

if TYPE_CHECKING:
    from d2swarm_tools.doctor import Diagnosis


def command(
    recording: Annotated[str, typer.Argument(metavar="REC", help="A recording, or a slice of one: REC@START:END.")],
    calib: Calib = None,
    config: Config = None,
    assignments: Assignments = None,
) -> None:
    """Check sensors and calibration, and say how to fix what is wrong. It exits with 1 if it finds an error."""
    from d2swarm_tools.doctor import examine_recording

    diagnosis = examine_recording(recording, calib, settings_from(config, assignments))
    _present(diagnosis)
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

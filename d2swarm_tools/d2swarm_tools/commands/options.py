"""Options that several subcommands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from d2swarm_core.settings import Settings

Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="Where the results go. Other files there are kept.")]
Calib = Annotated[
    Path | None, typer.Option("--calib", metavar="PATH", help="A calibration, for recordings that hold none.")
]
Config = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="Settings; see `d2swarm config`.")]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one setting. May be repeated.")
]
Loss = Annotated[float | None, typer.Option("--loss", metavar="P", help="The share of packets that the radio loses.")]
Delay = Annotated[float | None, typer.Option("--delay", metavar="SECONDS", help="The radio's delay.")]
Seed = Annotated[int, typer.Option("--seed", metavar="N", min=0, help="The same seed gives the same output.")]
Workers = Annotated[
    int,
    typer.Option("--workers", metavar="N", min=0, help="Processes to use; 0 is one a core. The output is the same."),
]


def settings_from(
    config: Path | None, assignments: list[str] | None, loss: float | None = None, delay: float | None = None
) -> "Settings":
    from d2swarm_core.settings.loading import load_settings

    radio = {key: value for key, value in (("radio.loss", loss), ("radio.delay_s", delay)) if value is not None}
    return load_settings(config, assignments or (), radio)

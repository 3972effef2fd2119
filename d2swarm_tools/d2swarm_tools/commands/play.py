"""`d2swarm play`."""

from typing import Annotated

import typer

from d2swarm_tools.commands.options import Assignments, Calib, Config, settings_from

_INTERRUPTED = 130

Rate = Annotated[
    float, typer.Option("--rate", metavar="FACTOR", min=0.01, max=100, help="The top speed at which recordings play.")
]


def command(
    recordings: Annotated[
        list[str],
        typer.Argument(metavar="REC", help="One recording for each drone. REC@START:END is a slice, in seconds."),
    ],
    first_id: Annotated[int, typer.Option("--id", metavar="N", min=1, help="The first recording's drone.")] = 1,
    rate: Rate = 1.0,
    wait: Annotated[bool, typer.Option(help="Wait until the drones have started, and whenever one is behind.")] = True,
    estimator: Annotated[
        str | None, typer.Option(metavar="NAME", help="Publish only the sensors that this estimator uses.")
    ] = None,
    calib: Calib = None,
    config: Config = None,
    assignments: Assignments = None,
) -> None:
    """Publish recordings on ROS 2 topics under /uav<i>, with /clock."""
    from d2swarm_ros.interfaces import require_ros
    from d2swarm_ros.plan import shipped

    settings = settings_from(shipped(config), assignments)
    require_ros()
    from d2swarm_ros.playback import play_recordings

    if not play_recordings(recordings, shipped(calib, "calibration"), settings, estimator, first_id, rate, wait):
        raise typer.Exit(_INTERRUPTED)

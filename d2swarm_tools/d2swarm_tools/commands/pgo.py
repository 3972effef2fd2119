"""`d2swarm pgo`."""

from pathlib import Path
from typing import Annotated

import typer

from d2swarm_core.errors import InputError
from d2swarm_tools.commands.options import Delay, Loss, Out, Seed, settings_from

_DEFAULT_ROBOTS = 5


def command(
    graph: Annotated[Path, typer.Argument(metavar="GRAPH", help="A g2o or JRL file, gzipped or not.")],
    out: Out,
    robots: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=1000, help="Split a g2o graph among N robots.", show_default="5"),
    ] = None,
    rounds: Annotated[int, typer.Option(metavar="K", min=1, help="Local updates and broadcasts by each robot.")] = 300,
    online: Annotated[
        bool, typer.Option("--online", help="Feed a JRL graph in time order, as in flight. The rounds then follow.")
    ] = False,
    loss: Loss = None,
    delay: Delay = None,
    seed: Seed = 0,
) -> None:
    """Optimise a pose graph as a swarm would: each robot holds its part, and they agree over the radio model."""
    import numpy as np
    from rich.console import Console
    from rich.progress import track

    from d2swarm_core.messages.status import Level
    from d2swarm_io.graphs.g2o import G2oFile
    from d2swarm_io.run_folder import tum
    from d2swarm_io.run_folder.owned import OwnedFolder
    from d2swarm_tools import graph_run

    settings = settings_from(None, None, loss, delay)
    file = graph_run.read_graph(graph)
    if isinstance(file, G2oFile):
        if online:
            raise InputError(f"{graph} is a g2o graph, which has no stamps. Leave out --online, or give a JRL graph.")
        if robots and robots > len(file.ids):
            raise InputError(f"{graph} has {len(file.ids)} poses, too few for --robots {robots}. Choose fewer.")
        problem = file.problem(robots or min(_DEFAULT_ROBOTS, len(file.ids)))
        targets = [(OwnedFolder(out), "result.g2o")]
    else:
        problem = file.problem
        if robots not in (None, problem.robots[-1]):
            raise InputError(f"{graph} names its own {problem.robots[-1]} robots. Leave out --robots {robots}.")
        OwnedFolder(out)
        targets = [(OwnedFolder(out / f"uav{robot}"), "final.tum") for robot in np.unique(problem.robots)]
    for folder, name in targets:
        folder.claim(name)

    console = Console(stderr=True)
    if isinstance(file, G2oFile):
        progress = track(range(rounds), "Optimising", console=console, transient=True, disable=not console.is_terminal)
        solution = graph_run.solve(problem, rounds, settings.radio, seed, progress)
    else:
        with console.status("Optimising"):
            solution = graph_run.fly(file, settings, rounds, online, seed)
    for robot, event in solution.events:
        if event.kind in ("merge", "loop") and event.level > Level.INFO:
            print(f"uav{robot}: {event.text}")
    print(
        f"{len(problem.ids)} poses and {len(problem.a)} edges on {problem.robots[-1]} robots: after {rounds} rounds "
        f"and {solution.bytes_sent / 1e6:.2f} MB, shared poses agree to {solution.disagreement_m:.2g} m."
    )
    if (maps := len(np.unique(solution.map_ids))) > 1:
        typer.echo(
            f"Warning: the result is {maps} separate maps. The graph is not connected by edges that agree, or others "
            "contradict those, or the robots need more --rounds or less --loss.",
            err=True,
        )
    for robot, (folder, name) in enumerate(targets, 1):
        if isinstance(file, G2oFile):
            text = file.with_poses(graph_run.at_first_guess(file, solution))
        else:
            text = tum.text(
                file.t_ns[problem.robots == robot], graph_run.at_priors(file, solution)[problem.robots == robot]
            )
        print(f"Wrote {folder.write(name, text)}")

"""`d2swarm demo`."""

from pathlib import Path

from d2swarm_tools.commands import run
from d2swarm_tools.commands.options import Out, Seed

_DRONES = 3
_SECONDS = 20


def command(out: Out = Path("out/demo"), seed: Seed = 0) -> None:
    """Fly three simulated drones and write their report. Nothing is downloaded."""
    from d2swarm_tools.report.terminal import progress_bar
    from d2swarm_tools.simulation.scenarios import simulate

    print(f"Simulating {_DRONES} stereo drones for {_SECONDS} s, into {out / 'recordings'}.", flush=True)
    with progress_bar("Building the world", "Rendering frames") as proceed:
        recordings = simulate("room", out / "recordings", _DRONES, _SECONDS, seed, proceed)
    print("Replaying them as a swarm.", flush=True)
    run.command([str(recording) for recording in recordings], out, seed=seed)

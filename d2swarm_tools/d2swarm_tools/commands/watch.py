"""`d2swarm watch`."""

import contextlib
import signal
import time
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from d2swarm_core.errors import InputError
from d2swarm_tools.commands.options import Assignments, Config, settings_from

if TYPE_CHECKING:
    from d2swarm_ros.watch.station import Station
    from d2swarm_ros.watch.swarm_view import SwarmView

_PATIENCE_S, _GATHER_S = 15.0, 2.0  # with --once: in all, and after the last drone that is known of
_LOG_PERIOD_S = 10.0
_STYLES = {"good": "green", "degraded": "yellow", "lost": "bold red", "silent": "bold red", "starting": "dim"}


def command(
    once: Annotated[bool, typer.Option("--once", help="Print the table and end.")] = False,
    config: Config = None,
    assignments: Assignments = None,
) -> None:
    """Listen to a flying swarm: a table here, and its poses, paths and loop edges for rviz2."""
    from d2swarm_ros.interfaces import require_ros
    from d2swarm_ros.plan import shipped

    settings = settings_from(shipped(config), assignments)
    require_ros()
    from d2swarm_ros.watch.station import Station

    console = Console()
    if not console.is_terminal:
        console.width = 160
    for number in (signal.SIGINT, signal.SIGTERM):  # a shell starts a background job with SIGINT ignored
        signal.signal(number, signal.default_int_handler)
    with contextlib.closing(Station(settings)) as station, contextlib.suppress(KeyboardInterrupt):
        (_print_once if once else _show_live if console.is_terminal else _log_changes)(station, console)


def table(view: "SwarmView", now_s: float) -> Table:
    headings = "drone", "health", "map", "teammates\nlocalised/heard", "link", "sends", "CPU", "reason"
    result = Table(*headings, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    numbers = {drone.id: number for number, drones in enumerate(view.maps(), 1) for drone in drones}
    for drone in view.drones:
        beacon, state = drone.beacon, drone.state(now_s)
        figures = [f"{beacon.localised}/{beacon.heard}", f"{drone.link:.0%}"]
        figures += [f"{beacon.sent_bytes_per_s / 1e3:.1f} kB/s", f"{beacon.cpu_cores:.0%}"]
        reason = "".join(filter(str.isprintable, beacon.reason))
        if state == "silent":
            figures, reason = [""] * len(figures), f"Nothing heard for {now_s - drone.heard_s:.0f} s."
        name = f"{numbers.get(drone.id, '')}{' (loaded)' if beacon.map_id < 0 else ''}"
        result.add_row(f"uav{drone.id}", Text(state, _STYLES[state]), name, *figures, Text(reason))
    return result


def _screen(station: "Station") -> Group:
    view, now_s = station.view, time.monotonic()
    warnings = (Text(text, "yellow") for text in view.warnings(now_s))
    return Group(table(view, now_s) if view.drones else Text(station.why_nobody()), *warnings)


def _print_once(station: "Station", console: Console) -> None:
    count, started_s = 0, time.monotonic()
    until_s = started_s + _PATIENCE_S
    while (now_s := time.monotonic()) < min(until_s, started_s + _PATIENCE_S):
        station.step()
        if len(station.view.drones) > count or station.view.unheard(now_s):
            count, until_s = len(station.view.drones), now_s + _GATHER_S
    if not count:
        raise InputError(" ".join(station.view.warnings(time.monotonic())) or station.why_nobody())
    console.print(_screen(station))


def _show_live(station: "Station", console: Console) -> None:
    with Live(console=console, auto_refresh=False) as live:
        while True:
            live.update(_screen(station), refresh=True)
            station.step()


def _log_changes(station: "Station", console: Console) -> None:
    """For a file or `ros2 launch`: the table is printed when a drone's health or map changes, and now and again."""
    shown, due_s = None, 0.0
    while True:
        station.step()
        now_s = time.monotonic()
        outline = [(drone.id, drone.state(now_s), drone.map) for drone in station.view.drones]
        if outline != shown or now_s > due_s:
            shown, due_s = outline, now_s + _LOG_PERIOD_S
            console.print(time.strftime("%H:%M:%S"), _screen(station), highlight=False)

"""Progress and results in the terminal."""

import contextlib
import signal
import time
from collections.abc import Callable, Iterator

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from d2swarm_io.run_folder.loader import Run
from d2swarm_tools.evaluation import Evaluation, evaluate
from d2swarm_tools.replay.warming import compile_progress
from d2swarm_tools.report import tables
from d2swarm_tools.report.page import write_report

_REFRESH_S = 0.25
_COMPILING = "Compiling kernels, only this once"


@contextlib.contextmanager
def progress_bar(preparing: str, working: str, resume: bool = False) -> Iterator[Callable[[int, int], bool]]:
    """Yields a function that shows how much is done, and returns False once the user has asked to stop.

    Before the work has begun, and at a second Ctrl-C, the user is obeyed at once. Otherwise the work winds up,
    and the program ends after it, unless it is to `resume`.
    """
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    console = Console(stderr=True)
    bar = Progress(*columns, console=console, auto_refresh=False, transient=True, disable=not console.is_terminal)
    task = bar.add_task(preparing, total=None)
    begun = stopping = False
    refresh_s = 0.0

    def on_signal(number: int, frame: object) -> None:
        nonlocal stopping
        if stopping or not begun:
            raise KeyboardInterrupt
        stopping = True

    def proceed(done: int, total: int) -> bool:
        nonlocal begun, refresh_s
        if not begun:
            bar.reset(task)  # or the time left would be judged by the pace of compiling
        begun = True
        if time.monotonic() > refresh_s:  # a thread that refreshed would be charged to a drone, and upset a fork
            refresh_s = time.monotonic() + _REFRESH_S
            bar.update(task, description=working, completed=done, total=total, refresh=True)
        return not stopping

    def compiled(done: int, total: int) -> None:
        if not begun:
            bar.update(task, description=_COMPILING, completed=done, total=total, refresh=True)

    with contextlib.ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, on_signal))
        stack.enter_context(bar)
        stack.enter_context(compile_progress(compiled))
        yield proceed
    if stopping and not resume:
        raise KeyboardInterrupt


def present(run: Run) -> None:
    """Print the results, then write the report and name it."""
    evaluation = evaluate(run)
    _print_results(run, evaluation)
    print(f"Report: {write_report(run, evaluation)}")


def _print_results(run: Run, evaluation: Evaluation) -> None:
    console, figures = Console(highlight=False, markup=False, emoji=False), evaluation.figures()
    rows = [{k: v for k, v in row.items() if k != "recording"} for row in tables.drone_rows(run, figures)]  # too wide
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for title in rows[0]:
        table.add_column(title, justify="left" if title == "drone" else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row.values()))
    console.print(table)
    for title, value in tables.swarm_figures(run, figures).items():
        console.print(f"{title}: {value}")
    if note := tables.truth_note(figures):
        console.print(note, soft_wrap=True)
    if saved := run.summary.get("settings", {}).get("pgo.save_map"):
        console.print(f"Map: {saved}", soft_wrap=True)
    for problem in tables.problems(run):
        console.print(f"Warning: {problem}", style="yellow", soft_wrap=True)

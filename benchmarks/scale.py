"""More drones, longer flights, and the time to start."""

import subprocess
import sys
import time
from pathlib import Path

from harness import Figure, case, d2swarm, named_set, run, scratch, simulated_set


@case
def ten_drones():
    """Ten camera drones in one room against two, simulated, 20 s."""
    recordings = simulated_set("room", 10, 20)
    ten, two = run(recordings), run(recordings[:2])
    return [
        Figure("CPU per drone over that with two", ten.yardsticks() / two.yardsticks(), at_most=2),
        Figure("relative error", ten.relative("m"), "m"),
        Figure("coverage", ten.relative("coverage")),
    ]


@case
def long_flight():
    """One camera drone for 200 s against its first 20 s, simulated."""
    (recording,) = simulated_set("room", 1, 200)
    long, short = run([recording], "--solo"), run([f"{recording}@0:20"], "--solo")
    slowdown = long.yardsticks("frontend", "vins") / short.yardsticks("frontend", "vins")
    return [
        Figure("odometry's time per frame over the short flight's", slowdown, at_most=1.2),
        Figure(
            "peak memory, map included, over the short flight's",
            long.peak_memory_mb / short.peak_memory_mb,
            at_most=1.2,
        ),
    ]


@case
def start_up():
    """The command's start, after the first run; the best of three."""
    return [
        Figure("to the first frame of the real clip", min(_time_to_first_frame() for _ in range(3)), "s", at_most=3),
        Figure("`--help`", min(_wall_time(d2swarm, "--help") for _ in range(3)), "s", at_most=0.5),
    ]


@case
def all_cores():
    """The real clip as two drones, on two workers and on one."""
    (recording,) = named_set("clip")
    outs, seconds = [scratch(), scratch()], []
    for workers, out in enumerate(outs, 1):
        arguments = ("run", f"{recording}@0:15", f"{recording}@15:30", "--out", out, "--workers", workers)
        seconds.append(_wall_time(d2swarm, *arguments))
    one, two = ({file.relative_to(out): file.read_bytes() for file in out.rglob("*.tum")} for out in outs)
    return [
        Figure("the same poses", one == two, expect=True),
        Figure("wall time on one worker over that on two", seconds[0] / seconds[1]),
    ]


@case
def fresh_demo():
    """`make demo` in a fresh clone, with its set-up and compiling."""
    clone = scratch("clone")
    subprocess.run(["git", "clone", "--quiet", Path(__file__).resolve().parents[1], clone], check=True)
    make = ["make", "--directory", clone, "demo"]
    return [Figure("wall time", _wall_time(subprocess.run, make, check=True, capture_output=True), "s", at_most=300)]


def _wall_time(function, *arguments, **options):
    start_s = time.monotonic()
    function(*arguments, **options)
    return time.monotonic() - start_s


def _time_to_first_frame():
    """Replay writes run.json when every component is warm and the first messages are read."""
    (recording,), out, start_s = named_set("clip"), scratch(), time.monotonic()
    command = [sys.executable, "-m", "d2swarm_tools", "run", f"{recording}@0:2", "--out", out]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not (out / "run.json").exists():
            time.sleep(0.01)
        seconds = time.monotonic() - start_s
    return seconds if process.returncode == 0 else float("inf")

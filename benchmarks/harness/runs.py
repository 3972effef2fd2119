"""Runs the `d2swarm` command as a user would, and measures it with the shared tools."""

import functools
import runpy
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from d2swarm_io.run_folder.loader import Run, load_run
from harness.sets import SHARED

_COMMAND = (sys.executable, "-m", "d2swarm_tools")
_MOSTLY_LOST = 3
_compiled = set()  # for folders, which hold cameras, and for bags
_SCRATCH = Path(__file__).resolve().parents[2] / "out/bench"


def scratch(prefix="case"):
    """A new folder under out/bench. It is kept, so that its report can be read."""
    _SCRATCH.mkdir(parents=True, exist_ok=True)
    return Path(tempfile.mkdtemp(prefix=f"{prefix}-", dir=_SCRATCH))


@functools.cache
def shared_tool(name):
    """The functions of ../shared/tools/<name>.py."""
    return SimpleNamespace(**runpy.run_path(str(SHARED / f"tools/{name}.py")))


def yardstick_ms():
    """Take it just before and just after what you time."""
    return shared_tool("yardstick").yardstick_ms()


def d2swarm(*arguments):
    """Run the command, and return what it printed."""
    done = subprocess.run([*_COMMAND, *map(str, arguments)], stdout=subprocess.PIPE, text=True)
    if done.returncode != _MOSTLY_LOST:  # such a run is written whole, and is a result too
        done.check_returncode()
    return done.stdout


@dataclass(frozen=True)
class Result:
    """Errors are score.py's; one that it could not compute is NaN. Lists have an entry for each drone."""

    run: Run
    score: dict | None  # None without ground truth
    measured_yardstick_ms: float | None = None

    @functools.cached_property
    def yardstick_ms(self):
        """Taken when it is first needed, which is right after the run. It costs seconds, and most cases need none."""
        return self.measured_yardstick_ms or yardstick_ms()

    @property
    def ates(self):
        return [_number(drone["ate_m"]) for drone in self.score["odometry"]]

    @property
    def mean_ate(self):
        return statistics.fmean(self.ates)

    def worst(self, key):
        """The key is silent_s or false_alarm_s."""
        return max(drone[key] for drone in self.score["odometry"])

    @property
    def final_ate(self):
        return _number(self.score["final_ate_m"])

    def relative(self, key):
        """The key is m, deg or coverage."""
        return _number((self.score["relative"] or {"coverage": 0.0}).get(key))

    def yardsticks(self, *components):
        """CPU per frame over all drones: of the named components, or of everything."""
        drones = self.run.summary["drones"]
        cpu_s = sum(
            sum(drone["cpu_s_by_component"][name] for name in components) if components else drone["cpu_s"]
            for drone in drones
        )
        return 1e3 * cpu_s / sum(drone["frames"] for drone in drones) / self.yardstick_ms

    @property
    def kilobytes_per_s(self):
        return [drone["bytes_sent"] / drone["seconds"] / 1e3 for drone in self.run.summary["drones"]]

    @property
    def first_pose_s(self):
        """From the first frame, on the slowest drone."""
        return max(
            (drone.odometry.t_ns[0] - drone.summary["start_ns"]) / 1e9 if len(drone.odometry.t_ns) else float("inf")
            for drone in self.run.drones
        )

    @property
    def peak_memory_mb(self):
        """The resident size of the largest drone's process."""
        return max(drone["peak_memory_mb"] for drone in self.run.summary["drones"])

    @property
    def memory_growth(self):
        """Resident size at the end over that after the first quarter, on the worst drone."""
        curves = [[record["memory_mb"] for record in drone.records("totals")] for drone in self.run.drones]
        return max(curve[-1] / curve[len(curve) // 4] for curve in curves)


def run(recordings, *options):
    """`d2swarm run`, with a process for each of up to four drones. Cases that ask for the same run share it."""
    return _run(tuple(map(str, recordings)), tuple(map(str, options)))


@functools.cache
def _run(recordings, options):
    out = scratch("run")
    paths = [Path(recording.rpartition("@")[0] or recording) for recording in recordings]
    _compile_for(paths[0])
    d2swarm("run", *recordings, "--out", out, "--workers", min(len(recordings), 4), *options)
    print(f"    {out}/report.html", flush=True)
    truths = [path / "groundtruth.tum" for path in paths]
    score = shared_tool("score").score(out, truths) if all(truth.exists() for truth in truths) else None
    return Result(load_run(out), score)


def _compile_for(recording):
    """A run that compiles keeps the compiler's memory. This one is too short to succeed, and need not."""
    if (is_folder := (recording / "mav0").exists()) in _compiled:
        return
    _compiled.add(is_folder)
    with tempfile.TemporaryDirectory() as out:
        subprocess.run([*_COMMAND, "run", f"{recording}@0:0.2", "--out", out], capture_output=True)


def _number(value):
    return float("nan") if value is None else value

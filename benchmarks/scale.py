"""More drones, longer flights, and the time to start."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from harness import Figure, case, d2swarm, named_set, run, scratch, simulated_set

_ROOT = Path(__file__).resolve().parents[1]
_FIRST_RELEASE = "5132942"


@case
def hundred_lidar_drones():
    """A hundred LiDAR drones in a forest against five, simulated, 10 s."""
    from d2swarm_sim.lidar.scenarios import forest

    def swarm(count):
        return [(drone, drone.messages(), drone.scan_stamps) for drone in forest(count, 10)]

    return _against_five(swarm, 100, "lio")


@case
def twenty_camera_drones():
    """Twenty stereo drones in one room against five, simulated, 10 s."""
    from d2swarm_sim.camera_drone import camera_drones
    from d2swarm_sim.rendering import make_room, rendered_frames

    def swarm(count):
        room, drones = make_room(0), camera_drones(count, 10, rest_s=1.0)
        return [(drone, drone.with_imu(rendered_frames(drone, room)), drone.frame_stamps) for drone in drones]

    return _against_five(swarm, 20, "admm")


@case
def first_start():
    """To the first frame of the real clip, with an empty cache of kernels, beside the first release."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", _FIRST_RELEASE], cwd=_ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        (before_s, before_cpu_s), (now_s, now_cpu_s) = _cold_start(Path(folder)), _cold_start(_ROOT)
    return [
        Figure("wall time", now_s, "s"),
        Figure("over the first release's", now_s / before_s, at_most=0.5),
        Figure("CPU time", now_cpu_s, "s"),
        Figure("CPU time over the first release's", now_cpu_s / before_cpu_s),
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


def _time_to_first_frame(environment=None):
    """Replay writes run.json when every component is warm and the first messages are read."""
    (recording,), out, start_s = named_set("clip"), scratch(), time.monotonic()
    command = [sys.executable, "-m", "d2swarm_tools", "run", f"{recording}@0:2", "--out", out]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, cwd=out, env=environment) as process:
        while process.poll() is None and not (out / "run.json").exists():
            time.sleep(0.01)
        seconds = time.monotonic() - start_s
    return seconds if process.returncode == 0 else float("inf")


def _cold_start(checkout):
    """The wall time to the first frame, and the CPU time of the whole short run."""
    packages = sorted(map(str, checkout.glob("d2swarm_*")))
    subprocess.run([sys.executable, "-m", "compileall", "-q", *packages], check=True)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    before_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with tempfile.TemporaryDirectory() as cache:
        seconds = _time_to_first_frame(
            environment | {"PYTHONPATH": os.pathsep.join(packages), "NUMBA_CACHE_DIR": cache}
        )
    return seconds, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before_s


def _against_five(swarm, count, estimator):
    before, (cpu, sent, localised, errors, sigmas), after = (_fly(swarm(n), estimator) for n in (5, count, 5))
    few_cpu, few_sent = (before[0] + after[0]) / 2, before[1]
    return [
        Figure("CPU per drone over that with five", cpu / few_cpu, at_most=2),
        Figure("sent by a drone", sent, "kB/s"),
        Figure("bytes sent per drone over those with five", sent / few_sent, at_most=2),
        Figure("share of teammates localised at the end", localised),
        Figure("their relative error", np.sqrt(np.mean(errors**2)), "m"),
        Figure("share of those errors within 3 sigma", np.mean(errors < 3 * sigmas), at_least=0.95),
    ]


def _fly(swarm, estimator):
    """Drones fed from memory. CPU in ms a frame, kB/s, and the share, errors and sigmas of teammates at the end."""
    from d2swarm_core import lie
    from d2swarm_core.drone import parts
    from d2swarm_core.messages.teammates import TEAMMATE_POSES
    from d2swarm_core.settings import Settings
    from d2swarm_tools.replay import Drone, replay

    settings, newest = Settings(), {}

    def hosted(drone, messages, stamps):
        def build():
            return {part.name: part.build(drone.id, drone.rig, settings) for part in parts(estimator)}

        listeners = {TEAMMATE_POSES: lambda poses: newest.update({drone.id: poses})}
        return Drone(drone.id, build, messages, int(stamps[0]), listeners=listeners)

    hosts = replay([hosted(*it) for it in swarm], settings.radio, settle_s=0.0)
    flights, errors, sigmas = {drone.id: drone.flight for drone, _, _ in swarm}, [], []
    for own, poses in newest.items():
        places = np.array([flights[other].pose(poses.t_ns)[:3, 3] for other in poses.ids.tolist()]).reshape(-1, 3)
        true = lie.transform(lie.inverse(flights[own].pose(poses.t_ns)), places)
        errors += np.linalg.norm(poses.T_imu_teammate[:, :3, 3] - true, axis=1).tolist()
        sigmas += np.sqrt(np.trace(poses.covariances[:, 3:, 3:], axis1=1, axis2=2)).tolist()
    frame_scale = 1e3 / sum(host.frames for host in hosts)
    byte_scale = 1e6 / sum(np.ptp(stamps) for _, _, stamps in swarm)
    cpu, sent = (sum((Counter(getattr(host, name)) for host in hosts), Counter()) for name in ("cpu_s", "bytes_sent"))
    for shares, scale, unit in ((cpu, frame_scale, "ms a frame"), (sent, byte_scale, "kB/s")):
        print(f"    {len(swarm)} drones, {unit}:", ", ".join(f"{k} {scale * v:.3f}" for k, v in shares.most_common()))
    localised = len(errors) / len(swarm) / (len(swarm) - 1)
    return cpu.total() * frame_scale, sent.total() * byte_scale, localised, np.array(errors), np.array(sigmas)

"""The ROS 2 host: what real time costs."""

import contextlib
import functools
import gc
import json
import os
import re
import signal
import subprocess
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from harness import DATA, Figure, case, scratch, shared_tool, yardstick_ms

_CLIP = DATA / "euroc_MH_01_30s"
_PREPARING_NS = 2_000_000_000
_SLICES = ("0:15", "1:16")
_THROTTLE = """
import os, select, signal, sys, time
while not select.select([sys.stdin], [], [], 0.01)[0]:
    os.killpg(int(sys.argv[1]), signal.SIGSTOP)
    time.sleep(0.01)
    os.killpg(int(sys.argv[1]), signal.SIGCONT)
"""


@case
def ros_cost():
    """One drone's nodes under `d2swarm up`, at the real clip's speed, with a subscriber to both odometry topics."""
    return _costs(_flight(_SLICES[:1]), 1.4, 0.8)


@case
def ros_cost_composed():
    """The same in one process."""
    return _costs(_flight(_SLICES[:1], "--composed"), 1.0, 0.45)


@case
def paced_replay():
    """The components of `ros_cost` in one process with no ROS: at full speed, and idle between frames, as in flight."""
    before_ms, costs_ms = yardstick_ms(), [_replay_ms(pause_s) for pause_s in (0.0, 0.04)]
    unit_ms = (before_ms + yardstick_ms()) / 2
    names = "CPU a frame at full speed", "CPU a frame with 40 ms of rest after each"
    return [Figure(name, cost_ms / unit_ms, "yardsticks") for name, cost_ms in zip(names, costs_ms, strict=True)]


@case
def ros_latency_alone():
    """The flight of `ros_cost`: from publishing to a subscriber. It needs a quiet computer."""
    return _latencies(_flight(_SLICES[:1]), 30)


@case
def ros_latency_composed():
    """The same in one process."""
    return _latencies(_flight(_SLICES[:1], "--composed"), 30)


@case
def ros_latency():
    """The same with two drones on one computer."""
    return _latencies(_flight(_SLICES), 60)


@case
def ros_half_core():
    """The whole clip, with all nodes on one core and stopped for half of every 20 ms. It needs a quiet computer."""
    flight = _flight(("0:30",), is_throttled=True)
    odometry = np.loadtxt(file := flight.out / "uav1/odometry.tum")
    odometry[:, 0] -= flight.offset_ns / 1e9
    np.savetxt(file, odometry, "%.9f")
    for other in ("final.tum", "health.csv"):  # they are still on the clock of the flight
        (flight.out / "uav1" / other).unlink(missing_ok=True)
    score = shared_tool("score").score(flight.out, [_CLIP / "groundtruth.tum"])
    shares = re.findall(r"are cut to (\d+)%", (flight.out / "nodes.log").read_text())
    return [
        Figure("frames dropped", flight.sent - flight.frames, at_most=0),
        Figure("ATE", score["odometry"][0]["ate_m"], "m", at_most=0.008),
        Figure("least effort", min(map(int, shares), default=100), "%"),
    ]


def _replay_ms(pause_s):
    from d2swarm_core.drone import parts
    from d2swarm_core.messages.sensors import Images
    from d2swarm_core.settings import Settings
    from d2swarm_io.recordings import open_recording
    from d2swarm_tools.replay import Drone, replay

    settings = Settings()
    recording = open_recording(f"{_CLIP}@{_SLICES[0]}", None, settings)

    def build():
        return {part.name: part.build(1, recording.rig, settings) for part in parts("admm")}

    def paced(messages):
        for message in messages:
            if pause_s and isinstance(message, Images):
                time.sleep(pause_s)
            yield message

    drone = Drone(1, build, paced(list(recording.messages())), recording.start_ns)
    (host,) = replay([drone], settings.radio, settle_s=0.0)
    return 1e3 * sum(host.cpu_s.values()) / host.frames


def _costs(flight, yardsticks, gigabytes):
    cpu_s = sum(drone["cpu_s"] for drone in flight.drones)
    return [
        Figure("CPU a frame", 1e3 * cpu_s / flight.frames / flight.yardstick_ms, "yardsticks", at_most=yardsticks),
        Figure(
            "of that, while the clip plays",
            1e3 * flight.playing_cpu_s / flight.frames / flight.yardstick_ms,
            "yardsticks",
        ),
        Figure("memory (PSS, with libraries counted in full)", flight.memory_gb, "GB", at_most=gigabytes),
        Figure("frames dropped", flight.sent - flight.frames, at_most=0),
    ]


def _latencies(flight, at_most_ms):
    images, samples = (flight.latencies_ms[topic] for topic in ("odometry", "odometry/imu_rate"))
    return [
        Figure("frames dropped", flight.sent - flight.frames, at_most=0),
        Figure("latency from an image, median", np.median(images), "ms"),
        Figure("latency from an image, 99th percentile", np.percentile(images, 99), "ms", at_most=at_most_ms),
        Figure("latency from an IMU sample, median", np.median(samples), "ms"),
        Figure("latency from an IMU sample, 99th percentile", np.percentile(samples, 99), "ms", at_most=10),
        Figure("CPU time that a hypervisor withheld meanwhile", 100 * flight.ticks[-1] / flight.ticks.sum(), "%"),
    ]


@functools.cache
def _flight(slices, *options, is_throttled=False):
    from d2swarm_core.settings import Settings
    from d2swarm_ros.discovery import environment
    from d2swarm_ros.interfaces import require_ros
    from d2swarm_ros.plan import choose_dds_profile

    require_ros()
    out, before_ms = scratch("ros"), yardstick_ms()
    reach = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": "86", "ROS_STATIC_PEERS": ""}
    reach |= {"ROS_LOCALHOST_ONLY": "1"} if os.environ.get("ROS_DISTRO") == "humble" else {}
    command = [sys.executable, "-m", "d2swarm_tools", "up", f"--calib={_CLIP}", f"--out={out}", *options]
    command += [f"--id={k + 1}" for k in range(len(slices))]
    with (
        environment(**reach),
        (out / "nodes.log").open("w") as log,
        subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True) as up,
    ):
        try:
            with environment(**choose_dds_profile("player", Settings())):
                before = _cpu_ticks()
                flight = _fly(slices, up, _half_a_core(up.pid) if is_throttled else None)
            flight.ticks, flight.memory_gb = _cpu_ticks() - before, _memory_gb(_family(up.pid))
        finally:
            up.send_signal(signal.SIGINT)
    flight.out, flight.yardstick_ms = out, (before_ms + yardstick_ms()) / 2
    flight.drones = json.loads((out / "run.json").read_text())["drones"]
    flight.frames = sum(drone["frames"] for drone in flight.drones)
    return flight


def _family(pid):
    return [pid, *map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]


def _cpu_s(pids):
    user_and_system = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13] for pid in pids)
    return sum(int(user) + int(system) for user, system in user_and_system) / os.sysconf("SC_CLK_TCK")


def _memory_gb(pids):
    """PSS would fall when other programs use the same libraries, so a file counts with the most that a node holds."""
    own_kb, files_kb = 0, Counter()
    for pid in pids:
        totals = dict(re.findall(r"^(\w+): +(\d+) kB", Path(f"/proc/{pid}/smaps_rollup").read_text(), re.M))
        own_kb += int(totals["Pss_Anon"]) + int(totals["Pss_Shmem"])
        held_kb, pattern = Counter(), r" (/(?!dev/)\S+)\n(?:.*\n)*?Rss: +(\d+).*\n(?:.*\n)*?Anonymous: +(\d+)"
        for file, resident, anonymous in re.findall(pattern, Path(f"/proc/{pid}/smaps").read_text()):
            held_kb[file] += int(resident) - int(anonymous)
        files_kb |= held_kb
    return (own_kb + files_kb.total()) * 1024 / 1e9


@contextlib.contextmanager
def _half_a_core(group):
    """From a process of its own: the player may wait for a stopped node's lock, and keeps Python's meanwhile."""
    for task in (task for pid in _family(group) for task in Path(f"/proc/{pid}/task").iterdir()):
        os.sched_setaffinity(int(task.name), [max(os.sched_getaffinity(0))])
    with subprocess.Popen([sys.executable, "-c", _THROTTLE, str(group)], stdin=subprocess.PIPE):
        yield


def _cpu_ticks():
    """The last is stolen time. Latencies mean little on a shared machine when that is over a percent or two."""
    return np.array(Path("/proc/stat").read_text().split()[1:9], int)


def _fly(slices, up, meanwhile):
    """The frames sent, their stamps' offset, the latencies and the CPU time. Every message is serialised beforehand."""
    from nav_msgs.msg import Odometry
    from rclpy.qos import QoSProfile

    from d2swarm_core.settings import Settings
    from d2swarm_io.recordings import open_recording
    from d2swarm_io.streams.stamps import stamp_ns
    from d2swarm_ros import standard
    from d2swarm_ros.host import Host, start_node
    from d2swarm_ros.player import Feed, Player

    published_ns, latencies_ms = defaultdict(dict), defaultdict(list)

    class TimedFeed(Feed):
        def preload(self):
            self._publications = iter(list(self._publications))

        def publish_next(self):
            t_ns, publisher, _ = self.next
            if self.next_is_frame or publisher.topic_name.endswith("imu0"):
                published_ns[self.name, "odometry" if self.next_is_frame else "odometry/imu_rate"][t_ns] = (
                    time.time_ns()
                )
            super().publish_next()

    def measure(drone, topic):
        def on_odometry(data):
            t_ns = stamp_ns(standard.read(data, "nav_msgs/msg/Odometry"))
            nearest_ns = (
                min(published_ns[drone, topic], key=lambda stamp: abs(stamp - t_ns)) if topic == "odometry" else t_ns
            )
            latencies_ms[topic].append((listener.received_ns - published_ns[drone, topic][nearest_ns]) / 1e6)

        listener = host.listen_raw(Odometry, f"/{drone}/{topic}", QoSProfile(depth=4000), on_odometry)

    host = Host(start_node("player"))
    standard.prepare("nav_msgs/msg/Odometry", "sensor_msgs/msg/Imu", "sensor_msgs/msg/Image")
    recordings = [open_recording(f"{_CLIP}@{times}", None, Settings()) for times in slices]
    messages = [list(recording.messages()) for recording in recordings]
    feeds = [TimedFeed(host, k + 1, recording) for k, recording in enumerate(recordings)]
    for feed in feeds:
        measure(feed.name, "odometry")
        measure(feed.name, "odometry/imu_rate")
    player = Player(host, feeds, 0, lambda: up.poll() is not None)
    player.wait_for_drones()
    start_ns = time.time_ns() + _PREPARING_NS
    for feed, recording, preloaded in zip(feeds, recordings, messages, strict=True):
        feed.cue(start_ns + 200_000_000 - recording.start_ns, preloaded)
        feed.preload()
    gc.freeze()  # a collection here would count as the drones' latency
    time.sleep(max(start_ns - time.time_ns(), 0) / 1e9)
    player.now_ns = time.time_ns()
    with meanwhile or contextlib.nullcontext():
        before_s = _cpu_s(_family(up.pid))
        player.play(rate=1.0, waits=False)
        cpu_s = _cpu_s(_family(up.pid)) - before_s
    for _ in range(20):  # DDS has noted when each arrived
        host.step(0.0)
    host.close()
    gc.unfreeze()
    sent, offset_ns = sum(it.frame_count for it in recordings), start_ns + 200_000_000 - recordings[0].start_ns
    return SimpleNamespace(sent=sent, offset_ns=offset_ns, latencies_ms=latencies_ms, playing_cpu_s=cpu_s)

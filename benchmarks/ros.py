"""The ROS 2 host: what real time costs."""

import gc
import os
import signal
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from harness import DATA, Figure, case, scratch, yardstick_ms

_CLIP = DATA / "euroc_MH_01_30s"
_PREPARING_NS = 2_000_000_000
_SLICES = ("0:15", "1:16")


@case
def ros_latency():
    """Two drones on one computer over DDS, at the speed of the real clip: from publishing to a subscriber."""
    return _latencies(_SLICES)


@case
def ros_latency_alone():
    """The same with the computer to one drone, as in flight."""
    return _latencies(_SLICES[:1])


def _latencies(slices):
    from d2swarm_core.settings import Settings
    from d2swarm_io.run_folder.loader import load_run
    from d2swarm_ros.interfaces import require_ros
    from d2swarm_ros.plan import choose_dds_profile

    require_ros()
    from d2swarm_ros.host import environment

    out = scratch("ros")
    with environment(ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_DOMAIN_ID="86", ROS_STATIC_PEERS=""):
        command = [sys.executable, "-m", "d2swarm_tools", "up", f"--calib={_CLIP}", f"--out={out}"]
        command += [f"--id={k + 1}" for k in range(len(slices))]
        with (out / "nodes.log").open("w") as log, subprocess.Popen(command, stdout=log, stderr=log) as up:
            try:
                os.environ.update(choose_dds_profile("player", Settings()))
                before = _cpu_ticks()
                sent, latencies_ms = _fly(slices, lambda: up.poll() is not None)
                ticks = _cpu_ticks() - before
            finally:
                up.send_signal(signal.SIGINT)
    drones = load_run(out).summary["drones"]
    frames = sum(drone["frames"] for drone in drones)
    return [
        Figure("frames dropped", sent - frames, at_most=0),
        Figure("latency from an image, median", np.median(latencies_ms["odometry"]), "ms"),
        Figure(
            "latency from an image, 99th percentile", np.percentile(latencies_ms["odometry"], 99), "ms", at_most=100
        ),
        Figure("latency from an IMU sample, median", np.median(latencies_ms["odometry/imu_rate"]), "ms"),
        Figure(
            "latency from an IMU sample, 99th percentile",
            np.percentile(latencies_ms["odometry/imu_rate"], 99),
            "ms",
            at_most=10,
        ),
        Figure(
            "CPU a frame, all nodes",
            1e3 * sum(drone["cpu_s"] for drone in drones) / frames / yardstick_ms(),
            "yardsticks",
        ),
        Figure("CPU time that a hypervisor withheld meanwhile", 100 * ticks[-1] / ticks.sum(), "%"),
    ]


def _cpu_ticks():
    """The last is stolen time. Latencies mean little on a shared machine when that is over a percent or two."""
    return np.array(Path("/proc/stat").read_text().split()[1:9], int)


def _fly(slices, has_ended):
    """The frames sent, and the latencies of each odometry topic. Every message is serialised beforehand."""
    from nav_msgs.msg import Odometry
    from rclpy.qos import QoSProfile

    from d2swarm_core.settings import Settings
    from d2swarm_io.recordings import open_recording
    from d2swarm_io.streams.stamps import stamp_ns
    from d2swarm_ros import standard
    from d2swarm_ros.host import Host, start_node
    from d2swarm_ros.player import Feed, Player

    published_ns, latencies_ms = {}, defaultdict(list)

    class TimedFeed(Feed):
        def preload(self):
            self._publications = iter(list(self._publications))

        def publish_next(self):
            t_ns, publisher, _ = self.next
            if self.next_is_frame or publisher.topic_name.endswith("imu0"):
                published_ns[self.name, "odometry" if self.next_is_frame else "odometry/imu_rate", t_ns] = (
                    time.time_ns()
                )
            super().publish_next()

    def measure(drone, topic):
        def on_odometry(data):
            t_ns = stamp_ns(standard.read(data, "nav_msgs/msg/Odometry"))
            latencies_ms[topic].append((listener.received_ns - published_ns[drone, topic, t_ns]) / 1e6)

        listener = host.listen_raw(Odometry, f"/{drone}/{topic}", QoSProfile(depth=4000), on_odometry)

    host = Host(start_node("player"))
    standard.prepare("nav_msgs/msg/Odometry", "sensor_msgs/msg/Imu", "sensor_msgs/msg/Image")
    recordings = [open_recording(f"{_CLIP}@{times}", None, Settings()) for times in slices]
    messages = [list(recording.messages()) for recording in recordings]
    feeds = [TimedFeed(host, k + 1, recording) for k, recording in enumerate(recordings)]
    for feed in feeds:
        measure(feed.name, "odometry")
        measure(feed.name, "odometry/imu_rate")
    player = Player(host, feeds, 0, has_ended)
    player.wait_for_drones()
    start_ns = time.time_ns() + _PREPARING_NS
    for feed, recording, preloaded in zip(feeds, recordings, messages, strict=True):
        feed.cue(start_ns + 200_000_000 - recording.start_ns, preloaded)
        feed.preload()
    gc.freeze()  # a collection here would count as the drones' latency
    time.sleep(max(start_ns - time.time_ns(), 0) / 1e9)
    player.now_ns = time.time_ns()
    player.play(rate=1.0, waits=False)
    for _ in range(20):  # DDS has noted when each arrived
        host.step(0.0)
    host.close()
    return sum(recording.frame_count for recording in recordings), latencies_ms

"""Flies three drones in network namespaces on one bridge, through loss, a partition, a restart and a wrong clock.

    unshare --net python faulty_network.py CLIP OUT

It must itself be in a network namespace of its own, which holds the bridge: no packet can leave.
"""

import contextlib
import ctypes
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

from d2swarm_core.settings import Settings
from d2swarm_io.recordings import open_recording
from d2swarm_ros.interfaces import require_ros
from d2swarm_ros.plan import choose_dds_profile

S = 1_000_000_000
STARTS_S = {1: 0, 2: 1, 3: 2}  # of each drone's slice of the clip
SKEWS_S = {1: 0, 2: 0, 3: 5}
PARTITION_S = (4, 14)  # drone 2 hears nobody, and nobody hears it
OUTAGE_S = (14, 17)  # drone 3 is dead
END_S = 23
STEP_NS = S // 40
CLONE_NEWNET = 0x40000000


def shell(command):
    subprocess.run(command, shell=True, check=True)


class Computer:
    """A network namespace on the bridge, which loses 30% of what arrives by radio."""

    def __init__(self, number):
        self.number = number
        self.holder = subprocess.Popen(["unshare", "--net", "sh", "-c", "echo; exec cat"], stdin=-1, stdout=-1)
        self.holder.stdout.readline()
        shell(f"ip link add port{number} type veth peer name radio netns {self.holder.pid}")
        shell(f"ip link set port{number} master air up")
        with self.entered():
            shell(f"ip link set lo up; ip address add 192.0.2.{number}/24 dev radio; ip link set radio up")
            shell("ip route add 224.0.0.0/4 dev radio; nft add table ip faults")
            shell(
                "nft 'add chain ip faults arrivals { type filter hook prerouting priority -500; }'"
            )  # before reassembly
            shell("nft 'add rule ip faults arrivals iifname radio numgen random mod 100 < 30 drop'")

    @contextlib.contextmanager
    def entered(self):
        """Sockets, threads and processes that are made meanwhile stay in the namespace."""
        setns = ctypes.CDLL(None).setns
        with Path("/proc/thread-self/ns/net").open() as home, Path(f"/proc/{self.holder.pid}/ns/net").open() as there:
            assert setns(there.fileno(), CLONE_NEWNET) == 0
            try:
                yield
            finally:
                assert setns(home.fileno(), CLONE_NEWNET) == 0


class Drone:
    def __init__(self, number, clip, host):
        from rosgraph_msgs.msg import Clock

        from d2swarm_ros.host import start_node
        from d2swarm_ros.player import Feed

        self.number, self.clip, self.computer = number, clip, Computer(number)
        self.domain = int(os.environ["ROS_DOMAIN_ID"]) + number  # namespaces do not separate shared memory
        recording = open_recording(f"{clip}@{STARTS_S[number]}:{STARTS_S[number] + END_S}", None, Settings())
        self.zero_ns = recording.start_ns + (SKEWS_S[number] - STARTS_S[number]) * S  # the flight's start, on its clock
        with self.computer.entered():
            node = host.adopt(start_node(f"sensors{number}", domain=self.domain))
            self.feed, self.clock = Feed(host, number, recording, node), node.create_publisher(Clock, "/clock", 1)
        self.feed.cue(self.zero_ns - recording.start_ns)
        self.process = None

    def switch_on(self, out, environment):
        options = [
            "--id",
            self.number,
            "--calib",
            self.clip,
            "--use-sim-time",
            "--set",
            "ros.swarm_domain=9",
            "--out",
            out,
        ]
        command = [sys.executable, "-m", "d2swarm_tools", "up", *map(str, options)]
        with self.computer.entered():
            self.process = subprocess.Popen(
                command, env=environment | {"ROS_DOMAIN_ID": str(self.domain)}, start_new_session=True
            )

    def kill(self):
        if self.process and self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
        self.process = None

    def show_time(self, t_ns):
        from d2swarm_ros import standard

        self.clock.publish(standard.clock(self.zero_ns + t_ns))

    def sense_until(self, t_ns):
        while self.feed.next and self.feed.next[0] <= self.zero_ns + t_ns:
            self.feed.publish_next()
        if self.process is None:
            self.feed.is_running = False
            self.feed.forgive()


def wait_for_start(host, drones, t_ns):
    while not all(drone.feed.is_ready for drone in drones):
        for drone in drones:
            assert drone.process.poll() is None
            drone.show_time(t_ns)
        host.step(0.1)


def fly(host, drones, out, environment):
    from d2swarm_ros.player import wait_for_estimators

    three = drones[2]
    for drone in drones:
        drone.switch_on(out / f"computer{drone.number}", environment)
    wait_for_start(host, drones, 0)
    for t_ns in range(0, END_S * S, STEP_NS):
        started_s = time.monotonic()
        if t_ns == PARTITION_S[0] * S:
            shell("ip link set port2 nomaster")
        if t_ns == PARTITION_S[1] * S:
            shell("ip link set port2 master air")
        if t_ns == OUTAGE_S[0] * S:
            three.kill()
        if t_ns == OUTAGE_S[1] * S:
            three.switch_on(out / "computer3_again", environment)
            wait_for_start(host, drones, t_ns)
        wait_for_estimators(host, {drone.feed: drone.zero_ns + t_ns for drone in drones}, lambda: False)
        for drone in drones:
            drone.show_time(t_ns)
            drone.sense_until(t_ns)
        time.sleep(max(0.0, started_s + STEP_NS / S - time.monotonic()))
    for drone in drones:
        drone.process.send_signal(signal.SIGINT)
    assert [drone.process.wait(60) for drone in drones] == [0, 0, 0]


def main(clip, out):
    assert [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))] == [], (
        "run it under unshare --net"
    )
    require_ros()
    from d2swarm_ros.host import Host, start_node

    shell("ip link set lo up; ip link add air type bridge mcast_snooping 0; ip link set air up")
    environment = os.environ.copy()
    os.environ.update(choose_dds_profile("player", Settings()))
    host = Host(start_node("player"))
    drones = [Drone(number, clip, host) for number in STARTS_S]
    try:
        fly(host, drones, Path(out), environment)
    finally:
        for drone in drones:
            drone.kill()
            drone.computer.holder.communicate()
        host.close()


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Flies three drones in network namespaces, with `d2swarm watch` on a fourth computer, and then kills one.

    unshare --net python watched_swarm.py CLIP OUT

It writes what the station showed to OUT/watched.json. It must itself be in a network namespace of its own.
"""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

from faulty_network import STARTS_S, STEP_NS, Computer, Drone, S, shell, wait_for_start

from d2swarm_core.settings import Settings
from d2swarm_ros.interfaces import require_ros
from d2swarm_ros.plan import choose_dds_profile

FLIGHT_S = 7
_STATION = 9
_METERED_S = 6


class Station:
    """A laptop on a link without loss. It counts the bytes that each drone sends to it alone."""

    def __init__(self, host, out, environment):
        from geometry_msgs.msg import PoseStamped
        from visualization_msgs.msg import MarkerArray

        from d2swarm_ros import wire
        from d2swarm_ros.host import start_node

        self.computer, self.log, self.heard = Computer(_STATION), out / "watch.log", {}
        domain = int(os.environ["ROS_DOMAIN_ID"]) + _STATION
        self._environment = environment | {"ROS_DOMAIN_ID": str(domain)}
        with self.computer.entered():
            shell("nft flush chain ip faults arrivals")
            for number in STARTS_S:
                shell(f"nft add rule ip faults arrivals ip saddr 192.0.2.{number} ip daddr 192.0.2.{_STATION} counter")
            node = host.adopt(start_node("viewer", domain=domain))
        topics = {"/watch/markers": MarkerArray} | {f"/watch/uav{number}/pose": PoseStamped for number in STARTS_S}
        for name, kind in topics.items():
            host.listen_raw(
                kind, name, wire.best_effort(1), lambda it, name=name: self.heard.update({name: it}), node, False
            )
        with self.log.open("w") as file:
            self.process = self.start(stdout=file, stderr=file)

    def start(self, *options, **pipes):
        command = [sys.executable, "-u", "-m", "d2swarm_tools", "watch", "--set", "ros.swarm_domain=9", *options]
        with self.computer.entered():
            return subprocess.Popen(command, env=self._environment, text=True, **pipes)

    def bytes_heard(self):
        with self.computer.entered():
            rules = subprocess.check_output(["nft", "list", "chain", "ip", "faults", "arrivals"], text=True)
        return [int(count) for count in re.findall(r"bytes (\d+)", rules)]


def wait(host, is_done, timeout_s):
    deadline_s = time.monotonic() + timeout_s
    while not is_done() and time.monotonic() < deadline_s:
        host.step(0.02)


def fly(host, drones, station, out, environment):
    from d2swarm_ros.player import wait_for_estimators

    for drone in drones:
        drone.switch_on(out / f"computer{drone.number}", environment)
    wait_for_start(host, drones, 0)
    for t_ns in range(0, FLIGHT_S * S + 1, STEP_NS):
        started_s = time.monotonic()
        wait_for_estimators(host, {drone.feed: drone.zero_ns + t_ns for drone in drones}, lambda: False)
        for drone in drones:
            drone.show_time(t_ns)
            drone.sense_until(t_ns)
        time.sleep(max(0.0, started_s + STEP_NS / S - time.monotonic()))

    # The drones' clocks now stand, so they stay where they are. Their beacons go on.
    before, started_s = station.bytes_heard(), time.monotonic()
    wait(host, lambda: False, _METERED_S)
    rates = [
        (now - then) / (time.monotonic() - started_s) for now, then in zip(station.bytes_heard(), before, strict=True)
    ]
    poses = [station.heard[f"/watch/uav{number}/pose"] for number in STARTS_S]
    result = {
        "recorded_s": [FLIGHT_S + start_s for start_s in STARTS_S.values()],
        "bytes_per_s": rates,
        "frames": [pose.header.frame_id for pose in poses],
        "positions": [[getattr(pose.pose.position, axis) for axis in "xyz"] for pose in poses],
        "markers": [
            [it.ns, it.id, it.header.frame_id, len(it.points)] for it in station.heard["/watch/markers"].markers
        ],
        "once": station.start("--once", stdout=subprocess.PIPE).communicate()[0],
    }
    seen, killed_s = len(station.log.read_text()), time.monotonic()
    drones[2].kill()
    wait(host, lambda: re.search(r"uav3 +silent", station.log.read_text()[seen:]), 10)
    result["silent_after_s"] = time.monotonic() - killed_s
    (out / "watched.json").write_text(json.dumps(result))
    for process in station.process, drones[0].process, drones[1].process:
        process.send_signal(signal.SIGINT)
    assert [process.wait(60) for process in (station.process, drones[0].process, drones[1].process)] == [0, 0, 0]


def main(clip, out):
    assert not [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))], "run it under unshare --net"
    require_ros()
    from d2swarm_ros.host import Host, start_node

    shell("ip link set lo up; ip link add air type bridge mcast_snooping 0; ip link set air up")
    environment = os.environ.copy()
    os.environ.update(choose_dds_profile("player", Settings()))
    host = Host(start_node("player"))
    drones, station = [Drone(number, clip, host) for number in STARTS_S], Station(host, Path(out), environment)
    try:
        fly(host, drones, station, Path(out), environment)
    finally:
        station.process.kill()
        station.process.wait()
        for drone in drones:
            drone.kill()
        for computer in station.computer, *(drone.computer for drone in drones):
            computer.holder.communicate()
        host.close()


if __name__ == "__main__":
    main(*sys.argv[1:])

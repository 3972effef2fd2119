"""From a drone's topics to the ground station's table, without ROS 2."""

import numpy as np
import pytest
from rich.console import Console

from d2swarm_core import codec, lie
from d2swarm_core.messages.graph import LOOP_EDGES, TRAJECTORIES, LoopEdge, Trajectory
from d2swarm_core.messages.health import HEALTH, Health, HealthState
from d2swarm_core.messages.nodes import NODE_STATUS, NodeStatus
from d2swarm_core.messages.odometry import ODOMETRY, Odometry
from d2swarm_core.messages.radio import NEIGHBOURS, Neighbours
from d2swarm_core.messages.teammates import MAP_FRAME, MapFrame
from d2swarm_core.protocol import Parcel, Seal
from d2swarm_ros.watch.composer import BeaconComposer
from d2swarm_ros.watch.swarm_view import BEACON_PERIOD_S, CHANNEL, SwarmView
from d2swarm_tools.commands.watch import table

S = 10**9
EPOCH = 1_700_000_000 * S


def pose_at(seconds):
    """Laps of 50 m radius."""
    return lie.pose(lie.yaw_rotation(seconds / 20), 50 * np.array([np.cos(seconds / 20), np.sin(seconds / 20), 0.1]))


class Drone:
    def __init__(self, drone_id=1, key="", boot=1):
        self.id, self.now_s, self._seal, self._boot, self._sequence = drone_id, 0.0, Seal(key), boot, 0
        self._composer = BeaconComposer(drone_id, lambda: self.now_s)

    def hear(self, topic, message):
        (self._composer.always | self._composer.when_watched)[topic](message)

    def flown(self, seconds, map_id=7, T_map_odom=None):
        T_map_odom = np.eye(4) if T_map_odom is None else T_map_odom
        self.now_s, times, zeros = seconds, np.arange(seconds + 1), [np.zeros(3)] * 5
        self.hear(HEALTH, Health(EPOCH, HealthState.GOOD))
        self.hear(MAP_FRAME, MapFrame(1, map_id, T_map_odom, 0.0))
        self.hear(
            TRAJECTORIES, Trajectory(self.id, map_id, EPOCH + times * S, T_map_odom @ [pose_at(t) for t in times])
        )
        self.hear(ODOMETRY, Odometry(EPOCH + seconds * S, 1, pose_at(seconds), *zeros, np.eye(6), np.eye(3)))
        return self

    def packet(self):
        self._sequence += 1
        parcel = Parcel(CHANNEL, 0, codec.encode(self._composer.compose(EPOCH + round(self.now_s * S))))
        return self._seal.close(self.id, self._boot, self._sequence, parcel)


def printed(view, now_s=0.0):
    console = Console(width=200)
    with console.capture() as capture:
        console.print(table(view, now_s))
    return [" ".join(line.split()) for line in capture.get().splitlines() if "uav" in line]


def test_a_late_station_gets_the_whole_path_and_the_edges_and_follows_a_merge():
    drone, view = Drone().flown(600), SwarmView("")
    for t in range(0, 500, 5):
        T_a_b = lie.inverse(pose_at(t)) @ pose_at(t + 9)
        ends = (1, EPOCH + t * S, 2, 0) if t % 2 else (2, 0, 1, EPOCH + (t + 9) * S)
        drone.hear(LOOP_EDGES, LoopEdge(*ends, T_a_b, np.eye(6)))
    drone.hear(HEALTH, Health(EPOCH, HealthState.DEGRADED, "long", "ü" * 200))
    for map_id, T in (7, np.eye(4)), (3, lie.pose(lie.yaw_rotation(1.0), np.array([300.0, 0, 0]))):
        packets = (
            [drone.packet() for _ in range(22)]
            if map_id == 7
            else [drone.flown(600, map_id, T).packet() for _ in range(22)]
        )
        for packet in packets:
            view.hear(packet, 0.0)
        (seen,) = view.drones
        truth = np.array([(T @ pose_at((t_ns - EPOCH) / S))[:3, 3] for t_ns in seen.stamps_ns])
        assert seen.stamps_ns[0] == EPOCH and np.diff(seen.stamps_ns).max() <= 2.5 * S
        np.testing.assert_allclose(seen.path, truth, atol=0.03)
        ends = np.array(list(seen.edges.values()))
        np.testing.assert_allclose(np.linalg.norm(ends[..., :2] - T[:2, 3], axis=2), np.full((64, 2), 50), atol=0.01)
        assert max(len(codec.encode(packet)) for packet in packets) / BEACON_PERIOD_S < 620


def test_maps_that_have_not_merged_are_shown_apart():
    view = SwarmView("")
    for drone in Drone(1).flown(130, map_id=5), Drone(2).flown(130), Drone(3).flown(130), Drone(4):
        for _ in range(20):
            view.hear(drone.packet(), 0.0)
    assert [[drone.id for drone in group] for group in view.maps()] == [[2, 3], [1]]
    assert view.offsets_m()[0] == 0 and 105 <= view.offsets_m()[1] <= 120
    assert [row.split()[:3] for row in printed(view)[:3]] == [
        ["uav1", "good", "2"],
        ["uav2", "good", "1"],
        ["uav3", "good", "1"],
    ]


def test_the_table_tells_the_start_a_dead_estimator_and_silence():
    drone, view = Drone(), SwarmView("")

    def row(now_s, skip=0):
        view.hear([drone.packet() for _ in range(skip + 1)][-1], 0.0)
        return printed(view, now_s)[0]

    drone.hear(NODE_STATUS, NodeStatus("vins", "starting", "Waiting for /tracks.", 0, 0, 0, 1.0, 0))
    drone.hear(NODE_STATUS, NodeStatus("frontend", "starting", "Waiting for /imu.\nMore.", 0, 0, 0, 1.0, 0))
    assert row(0).startswith("uav1 starting") and row(0).endswith("Waiting for /imu.")
    drone.flown(2).hear(NODE_STATUS, NodeStatus("frontend", "running", "", 0, 0, 0, 1.5, 24_000))
    assert row(0, skip=1) == "uav1 good 1 0/0 75% 12.0 kB/s 25%"
    drone.hear(HEALTH, Health(EPOCH, HealthState.DEGRADED, "dark", "The [red]images\x1b are dark."))
    assert row(0).startswith("uav1 degraded") and row(0).endswith("The [red]images are dark.")
    drone.now_s = 4
    assert row(0).startswith("uav1 lost") and row(0).endswith("has given no pose for 2 s.")
    assert row(2.8) == "uav1 silent 1 Nothing heard for 3 s."


@pytest.mark.parametrize(("key", "advice"), [("", "give it with --config"), ("another", "comm.key differs")])
def test_beacons_need_the_swarms_key(key, advice):
    view, right = SwarmView(key), SwarmView("secret")
    for station in view, right:
        station.hear(Drone(key="secret").packet(), 0.0)
    assert not view.drones and advice in view.warnings(1.0)[0] and not view.warnings(9.0) and right.drones


def test_a_repeated_beacon_does_not_keep_a_drone_alive_and_a_restart_replaces_it():
    view, packet = SwarmView(""), Drone().flown(5).packet()
    view.hear(packet, 0.0)
    view.hear(Drone(boot=2).packet(), 1.0)
    assert "Two drones use the id 1" in view.warnings(1.0)[0]
    view.hear(packet, 3.0)
    assert view.drones[0].state(3.0) == "silent"
    view.hear(Drone(boot=2).packet(), 4.0)
    assert view.drones[0].state(4.0) == "starting" and not len(view.drones[0].path)


def test_drones_that_only_their_teammates_hear_are_counted():
    drone, view = Drone(), SwarmView("")
    drone.hear(NEIGHBOURS, Neighbours(np.array([2, 3]), np.ones(2, int)))
    for one in drone, Drone(3):
        view.hear(one.packet(), 0.0)
    assert view.warnings(0.0) == ["The drones hear 1 more than the table shows."]


def test_damaged_beacons_are_dropped_or_harmless():
    rng, view, whole = np.random.default_rng(0), SwarmView(""), Drone().flown(30).packet()
    for sequence in range(1, 300):
        data = np.frombuffer(whole.payload, np.uint8).copy()
        data[rng.integers(len(data), size=3)] = rng.integers(256, size=3)
        view.hear(Seal("").close(1 + sequence % 2, 1, sequence, Parcel(CHANNEL, 0, data.tobytes())), 0.0)
        view.offsets_m()
    assert len(printed(view)) == 2 and "cannot be read" in view.warnings(0.0)[0]

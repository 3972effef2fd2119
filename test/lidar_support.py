"""Flies simulated LiDAR drones in memory, and measures them against the truth."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core.drone import parts
from d2swarm_core.messages.health import HEALTH, HealthState
from d2swarm_core.messages.odometry import ODOMETRY
from d2swarm_core.messages.status import EVENTS
from d2swarm_core.messages.teammates import TEAMMATE_POSES
from d2swarm_core.settings import Settings
from d2swarm_lio.estimator import SwarmLio
from d2swarm_sim.camera_drone import FRAME_NS, CameraDrone, stereo_rig
from d2swarm_sim.flights import START_NS
from d2swarm_sim.tracks import SimulatedTracker
from d2swarm_tools.replay import Drone, replay
from d2swarm_tools.replay.sensors import timed


@dataclass
class Flown:
    drone: object
    heard: dict = field(default_factory=lambda: defaultdict(list))  # messages by topic
    host: object = None

    def events(self, kind):
        return [event.text for event in self.heard[EVENTS] if event.kind == kind]

    def causes(self):
        return [health.cause for health in self.heard[HEALTH]]

    def ate(self, session=-1):
        sessions = sorted({odometry.session for odometry in self.heard[ODOMETRY]})
        rows = [odometry for odometry in self.heard[ODOMETRY] if odometry.session == sessions[session]]
        ours = np.array([odometry.T_odom_imu[:3, 3] for odometry in rows])
        truth = self.drone.flight.poses(np.array([odometry.t_ns for odometry in rows]))[:, :3, 3]
        ours, truth = ours - ours.mean(axis=0), truth - truth.mean(axis=0)
        return Rotation.align_vectors(truth, ours)[1] / np.sqrt(len(rows))


def fly(drones, *, solo=False, names=("lio", "comm"), settings=None, edit=None, outages=None, **options):
    """`edit(drone, messages)` may change what the sensors send. `outages` are by drone id."""
    settings, flown = settings or Settings(), [Flown(drone) for drone in drones]
    chosen = [part for part in parts("lio", solo) if part.name in names]
    hosted = [
        Drone(
            it.drone.id,
            lambda drone=it.drone: {part.name: part.build(drone.id, drone.rig, settings) for part in chosen},
            edit(it.drone, it.drone.messages()) if edit else it.drone.messages(),
            int(it.drone.scan_stamps[0]),
            outages=(outages or {}).get(it.drone.id, ()),
            listeners={topic: it.heard[topic].append for topic in (*SwarmLio.publishes, EVENTS)},
        )
        for it in flown
    ]
    hosts = replay(hosted, None if solo else settings.radio, **{"settle_s": 0.0} | options)
    for it, host in zip(flown, hosts, strict=True):
        it.host = host
    return flown


def relative_errors(flown):
    """A row for each teammate pose: observer, teammate, stamp in seconds, metres, degrees, and the position's NEES."""
    rows = []
    for it in flown:
        messages = [poses for poses in it.heard[TEAMMATE_POSES] if len(poses.ids)]
        if not messages:
            continue
        stamps = np.concatenate([np.full(len(poses.ids), poses.t_ns) for poses in messages])
        ids, T, covariances = (
            np.concatenate([getattr(poses, name) for poses in messages])
            for name in ("ids", "T_imu_teammate", "covariances")
        )
        for other in (other.drone for other in flown if other.drone.id in ids):
            own, t_ns = ids == other.id, stamps[ids == other.id]
            truth = np.linalg.inv(it.drone.flight.poses(t_ns)) @ other.flight.poses(t_ns)
            miss = T[own, :3, 3] - truth[:, :3, 3]
            turn = Rotation.from_matrix(T[own, :3, :3] @ truth[:, :3, :3].transpose(0, 2, 1)).magnitude()
            nees = np.einsum("ni,nij,nj->n", miss, np.linalg.inv(covariances[own, 3:, 3:]), miss)
            columns = (it.drone.id, other.id, t_ns / 1e9, np.linalg.norm(miss, axis=1), np.degrees(turn), nees)
            rows.append(np.column_stack(np.broadcast_arrays(*columns)))
    return np.concatenate(rows) if rows else np.empty((0, 6))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def seconds(message):
    return (np.max(message.t_ns) - START_NS) / 1e9


def drive(drone, messages, estimator=SwarmLio, settings=None):
    """One estimator with no host around it, which is much quicker. `host` is the estimator."""
    flown = Flown(drone, host=estimator(drone.id, drone.rig, settings or Settings()))
    for t_ns, topic, message in (timed(message, 0) for message in messages if message is not None):
        if topic in flown.host.subscriptions:
            for published, output in flown.host.receive(topic, message, t_ns):
                flown.heard[published].append(output)
    return flown


def during(start_s, end_s, kind, change, messages):
    return [change(it) if isinstance(it, kind) and start_s < seconds(it) < end_s else it for it in messages]


def silent_seconds(flown):
    """The time of poses that are called good, though their last second's step is off by more than `good` allows."""
    stamps = np.array([odometry.t_ns for odometry in flown.heard[ODOMETRY]])
    ours, true = np.array([it.T_odom_imu for it in flown.heard[ODOMETRY]]), flown.drone.flight.poses(stamps)
    before = np.searchsorted(stamps, stamps - 10**9)
    step, true_step = ((np.linalg.inv(T[before]) @ T)[:, :3, 3] for T in (ours, true))
    is_wrong = np.linalg.norm(step - true_step, axis=1) > 0.1 + 0.1 * np.linalg.norm(true_step, axis=1)
    changes = np.searchsorted([health.t_ns for health in flown.heard[HEALTH]], stamps, side="right") - 1
    is_good = np.array([health.state == HealthState.GOOD for health in flown.heard[HEALTH]])[changes]
    return np.count_nonzero(is_wrong & is_good) * np.median(np.diff(stamps)) / 1e9


def with_cameras(drone, landmarks, cameras=2, **options):
    """The drone with cameras too, and its messages with their tracks of the landmarks."""
    drone = replace(drone, rig=replace(drone.rig, cameras=stereo_rig(cameras).cameras))
    stamps = np.arange(drone.scan_stamps[0] - FRAME_NS, drone.scan_stamps[-1], FRAME_NS) + 7_000_000
    tracker = SimulatedTracker(CameraDrone(drone.id, 0, drone.rig, drone.flight, stamps, None), landmarks, **options)
    return drone, sorted([*drone.messages(), *tracker.frames()], key=seconds)

"""Simulated keyframes and loop edges of drones in one room, and a replay of their maps. For tests and benchmarks."""

import itertools
from collections import defaultdict
from dataclasses import dataclass, field, replace

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_comm.comm import Comm
from d2swarm_core.messages.artifacts import ARTIFACTS, METRICS
from d2swarm_core.messages.graph import GRAPH_SNAPSHOTS, LOOP_EDGES, TRAJECTORIES, LoopEdge
from d2swarm_core.messages.odometry import KEYFRAMES
from d2swarm_core.messages.status import EVENTS
from d2swarm_core.messages.teammates import MAP_FRAME
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_io import saved_map
from d2swarm_pgo.flight import bare_keyframe
from d2swarm_pgo.playback import CUES, Cue, Playback
from d2swarm_pgo.swarm_map import SwarmMap
from d2swarm_tools.replay import Drone, replay

START_NS, PERIOD_NS = 1_700_000_000 * 10**9, 300_000_000
STEP_SIGMAS = np.array([3e-4, 3e-4, 1e-3, 4e-3, 4e-3, 4e-3])
LOOP_SIGMAS = np.repeat([3e-3, 0.015], 3)


def pose(rotation_vector, position):
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = Rotation.from_rotvec(rotation_vector).as_matrix(), position
    return T


def noisy(T, sigmas, rng):
    return T @ pose(*np.split(sigmas * rng.normal(size=6), 2))


@dataclass
class Flight:
    """`breaks` maps a keyframe's number to "lost", "restart", or "slip", of which the covariance says nothing."""

    drone: int
    count: int = 100
    first: int = 0
    breaks: dict = field(default_factory=dict)
    outages: tuple = ()  # in keyframe numbers
    room: int = 0

    def __post_init__(self):
        self.numbers = [k for k in range(self.first, self.count) if not any(a <= k < b for a, b in self.outages)]

    def truth(self, k):
        t, phase = k * PERIOD_NS / 1e9, 2.0 * self.drone
        position = np.array([3, 3, 0.6]) * np.sin(np.array([0.31, 0.23, 0.4]) * t + phase * np.array([1, 2, 3]))
        return pose([0, 0, 0.3 * t + phase], position) @ pose([0.2 * np.sin(t), 0.2 * np.cos(0.7 * t), 0], 0)

    def keyframes(self, rng):
        for k in self.numbers:
            covariance, T_true = np.diag(STEP_SIGMAS**2), self.truth(k)
            if k == self.first or self.breaks.get(k) == "restart":
                session, T = stamp(k), pose([0, 0, rng.uniform(-3, 3)], rng.normal(size=3)) @ T_true
            elif self.breaks.get(k) == "lost":
                covariance, T = 1e6 * np.eye(6), pose([0, 0, 0.5], [1, -2, 0.3]) @ T
            else:
                T = noisy(T @ np.linalg.inv(self.truth(k - 1)) @ T_true, STEP_SIGMAS, rng)
                T = pose([0, 0, 0.2], [1.5, 0, 0]) @ T if self.breaks.get(k) == "slip" else T
            # Gravity keeps the tilt from drifting.
            tilt = Rotation.align_vectors([[0, 0, 1]], [T[:3, :3] @ T_true[2, :3]])[0].as_rotvec()
            T[:3, :3] = pose(tilt * (1 if k in self.breaks else 0.05), 0)[:3, :3] @ T[:3, :3]
            yield k, bare_keyframe(stamp(k), session, T, covariance)


def stamp(k):
    return START_NS + k * PERIOD_NS


def messages(flights, seed=0, wrong=0.0, overconfidence=1.0, known=()):
    """For each drone: (stamp, topic, message). `known` are flights of a loaded map, as (drone id, flight)."""
    streams = {}
    places = [*((flight.drone, flight, False) for flight in flights), *((*pair, True) for pair in known)]
    all_numbers = {drone: np.array(other.numbers) for drone, other, _ in places}
    positions = {drone: np.array([other.truth(k)[:3, 3] for k in other.numbers]) for drone, other, _ in places}
    for flight in flights:
        rng, stream = np.random.default_rng([seed, flight.drone]), []
        mistakes = np.random.default_rng([seed, flight.drone, 1])  # apart, so that the right edges stay the same
        for k, keyframe in flight.keyframes(rng):
            stream.append((keyframe.id, KEYFRAMES, keyframe))
            T = flight.truth(k)
            for drone, other, is_saved in places:
                numbers = all_numbers[drone]
                seen = is_saved | (numbers <= k - (20 if other is flight else 0))
                near = numbers[seen & (np.linalg.norm(positions[drone] - T[:3, 3], axis=1) < 1.5)]
                if not len(near) or rng.random() < 0.5:
                    continue
                j = int(rng.choice(near))
                found = [(j, noisy(np.linalg.inv(T) @ other.truth(j), LOOP_SIGMAS, rng))] * (other.room == flight.room)
                if mistakes.random() < wrong / (1 - wrong):
                    # Half are gross, and half are off by a few decimetres.
                    j, size = int(mistakes.choice(numbers[seen])), mistakes.choice([0.2, 2.0])
                    T_wrong = noisy(np.linalg.inv(T) @ other.truth(j), size * np.repeat([0.2, 1], 3), mistakes)
                    found.append((j, T_wrong if other.room == flight.room else noisy(np.eye(4), 0.5, mistakes)))
                covariance = np.diag((LOOP_SIGMAS / overconfidence) ** 2)
                for j, T_a_b in found:
                    edge = LoopEdge(flight.drone, keyframe.id, drone, stamp(j), T_a_b, covariance)
                    stream.append((keyframe.id, LOOP_EDGES, edge))
        streams[flight.drone] = stream
    return streams


def misled(streams, until, shift=(3.0, 0.0, 0.0)):
    """Before keyframe `until`, edges between drones 1 and 2 agree that the second is elsewhere."""

    def changed(t_ns, topic, edge):
        if topic is not LOOP_EDGES or t_ns >= stamp(until) or {edge.drone_a, edge.drone_b} != {1, 2}:
            return t_ns, topic, edge
        T_a = Flight(edge.drone_a).truth((edge.keyframe_a - START_NS) // PERIOD_NS)
        move = np.linalg.inv(T_a) @ pose([0, 0, 0], np.multiply(shift, edge.drone_b - edge.drone_a)) @ T_a
        return t_ns, topic, replace(edge, T_a_b=move @ edge.T_a_b)

    return {drone: [changed(*item) for item in stream] for drone, stream in streams.items()}


class Run:
    """Replays SwarmMap and Comm on each drone. `heard[drone][topic]` lists what was published."""

    def __init__(
        self, flights, settings=None, streams=None, out=None, seed=0, listeners=None, extra=None, **simulation
    ):
        self._listeners, self._extra, self.maps = listeners or {}, extra or {}, {}
        self.flights, settings = flights, settings or Settings()
        streams = streams or messages(flights, seed, **simulation)
        self.heard = {flight.drone: defaultdict(list) for flight in flights}
        self.live = {flight.drone: [] for flight in flights}  # each keyframe's number, map id, pose and sigma then
        drones = [self._drone(flight, streams[flight.drone], settings) for flight in flights]
        self.hosts = replay(drones, settings.radio, out=out, seed=seed, settle_s=4.0, workers=1)

    def _drone(self, flight, stream, settings):
        heard = self.heard[flight.drone]

        def build():
            kinds = {"front": Playback, "pgo": SwarmMap, "comm": Comm, **self._extra}
            components = {name: kind(flight.drone, Rig(), settings) for name, kind in kinds.items()}
            self.maps[flight.drone] = saved_map.hand_over(components["pgo"])
            return components

        def on_keyframe(keyframe):
            k = (keyframe.id - START_NS) // PERIOD_NS
            if heard[MAP_FRAME] and k not in flight.breaks:
                frame = heard[MAP_FRAME][-1]
                self.live[flight.drone].append((k, frame.map_id, frame.T_map_odom @ keyframe.T_odom_imu, frame.sigma_m))

        listeners = {
            topic: heard[topic].append
            for topic in (MAP_FRAME, TRAJECTORIES, EVENTS, METRICS, ARTIFACTS, GRAPH_SNAPSHOTS)
        }
        listeners |= {KEYFRAMES: on_keyframe, **self._listeners}
        outages = [(stamp(a) - 1, stamp(b) - 1) for a, b in flight.outages]
        cues = [(CUES, Cue(*item)) for item in stream]
        return Drone(flight.drone, build, cues, stream[0][0], 0, outages, listeners)

    @property
    def map_ids(self):
        return [heard[MAP_FRAME][-1].map_id for heard in self.heard.values()]

    def events(self, kind):
        return [event.text for heard in self.heard.values() for event in heard[EVENTS] if event.kind == kind]

    def final_positions(self):
        """Estimated and true."""
        estimate, truth = [], []
        for flight in self.flights:
            trajectory = self.heard[flight.drone][TRAJECTORIES][-1]
            estimate.extend(trajectory.T_map_imu[:, :3, 3])
            truth.extend(flight.truth(k)[:3, 3] for k in (trajectory.keyframe_ids - START_NS) // PERIOD_NS)
        return np.array(estimate), np.array(truth)

    @property
    def final_ate(self):
        return ate(*self.final_positions())

    @property
    def relative_errors(self):
        return self.relative[:, 1]

    @property
    def relative(self):
        """Rows of a keyframe's number, and the error and the sigma of a teammate's position through the map, wherever
        two drones have the same map id."""
        rows = []
        for own, other in itertools.permutations(self.flights, 2):
            theirs = {(k, map_id): (T, sigma_m) for k, map_id, T, sigma_m in self.live[other.drone]}
            for k, map_id, T, sigma_m in self.live[own.drone]:
                if (k, map_id) in theirs:
                    T_other, other_sigma_m = theirs[k, map_id]
                    error = np.linalg.solve(T, T_other) - np.linalg.solve(own.truth(k), other.truth(k))
                    rows.append((k, np.linalg.norm(error[:3, 3]), np.sqrt(3 * (sigma_m**2 + other_sigma_m**2))))
        return np.array(rows).reshape(-1, 3)


def ate(estimate, truth):
    a, b = estimate - estimate.mean(0), truth - truth.mean(0)
    return float(np.sqrt(np.mean(np.sum((Rotation.align_vectors(b, a)[0].apply(a) - b) ** 2, axis=1))))


def central_ate(flights, streams):
    """Of gtsam's solution of the whole graph, with the true noise, started at the truth."""
    factors, truth, keys = gtsam.NonlinearFactorGraph(), gtsam.Values(), {}

    def add(a, b, T_a_b, sigmas):
        noise = gtsam.noiseModel.Diagonal.Sigmas(sigmas)
        factors.add(gtsam.BetweenFactorPose3(keys[a], keys[b], gtsam.Pose3(T_a_b), noise))

    for flight in flights:
        for k in flight.numbers:
            truth.insert(keys.setdefault((flight.drone, stamp(k)), len(keys)), gtsam.Pose3(flight.truth(k)))
    for drone, stream in streams.items():
        for a, b in itertools.pairwise(message for _, topic, message in stream if topic is KEYFRAMES):
            add((drone, a.id), (drone, b.id), np.linalg.solve(a.T_odom_imu, b.T_odom_imu), STEP_SIGMAS)
        for edge in (message for _, topic, message in stream if topic is LOOP_EDGES):
            add((edge.drone_a, edge.keyframe_a), (edge.drone_b, edge.keyframe_b), edge.T_a_b, LOOP_SIGMAS)
    optimum = gtsam.LevenbergMarquardtOptimizer(factors, truth).optimize()
    return ate(*(np.array([poses.atPose3(key).translation() for key in keys.values()]) for poses in (optimum, truth)))

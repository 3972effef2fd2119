"""Drones that send map packets on simulated tracks, with a stand-in for the odometry and the place recogniser."""

from collections import defaultdict
from functools import cache

import numpy as np

from d2swarm_comm.comm import Comm
from d2swarm_core import codec, lie
from d2swarm_core.component import Component
from d2swarm_core.messages.artifacts import ARTIFACTS
from d2swarm_core.messages.graph import LOOP_EDGES, TRAJECTORIES, LoopEdge
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY, Keyframe, Odometry
from d2swarm_core.messages.packets import REBUILT_PATHS
from d2swarm_core.messages.places import BEARING_SCALE, OWN_PLACES, RELAYED_PLACES, Place
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_core.messages.status import EVENTS
from d2swarm_core.messages.tracks import TRACKS
from d2swarm_core.settings import Settings
from d2swarm_map.packets import cover, sparsification
from d2swarm_map.packets.adjustment import well_constrained
from d2swarm_map.packets.extraction import Extractor
from d2swarm_map.packets.map_packets import MapPackets
from d2swarm_pgo.packet_map import PacketMap
from d2swarm_sim.camera_drone import camera_drones, stereo_rig
from d2swarm_sim.tracks import SimulatedTracker, room_landmarks
from d2swarm_tools.replay import Drone, replay

GUESS_SIGMAS = np.repeat([2e-4, 3e-3], 3)
EDGE_SIGMAS = np.repeat([2e-3, 1e-2], 3)


def estimates(drone, tracks, session, rng):
    """The truth with a little noise, in an odom frame that differs for each drone."""
    T_odom_world = lie.pose(lie.yaw_rotation(drone.id - 1.0), np.array([3.0, -2.0, 0.0]) * (drone.id - 1))
    T = T_odom_world @ drone.flight.pose(tracks.t_ns) @ lie.se3_exp(GUESS_SIGMAS * rng.normal(size=6))
    velocity, zero = T_odom_world[:3, :3] @ drone.flight.velocities(np.array([tracks.t_ns]))[0], np.zeros(3)
    ids, no_ids, covariance = np.unique(tracks.ids), np.zeros(0, np.int64), np.diag(2 * GUESS_SIGMAS**2)
    return (
        Odometry(tracks.t_ns, session, T, velocity, zero, zero, zero, zero, covariance, np.eye(3)),
        Keyframe(tracks.t_ns, session, T, covariance, no_ids, np.zeros((0, 4, 4)), ids, np.ones((len(ids), 3))),
    )


def blank_place(drone_id, keyframe):
    zeros, ahead = np.zeros(200, np.uint8), np.tile([0, 0, BEARING_SCALE], (200, 1))
    header = (drone_id, 0, keyframe.session, keyframe.id, keyframe.id, 0, "blank", keyframe.T_odom_imu, np.ones(3), 1.0)
    features = (zeros, ahead, zeros, zeros, zeros, np.zeros((200, 32), np.uint8))
    return Place(*header, np.zeros(1024, np.uint8), np.eye(4)[None], 0.002, *features)


@cache
def flight_cuts(seconds, seed=0, cameras=2, rest_s=0.0, **tracker_options):
    """A drone, its tracker and the subgraphs of its flight."""
    (drone,) = camera_drones(1, seconds, seed, rig=stereo_rig(cameras), rest_s=rest_s)
    tracker = SimulatedTracker(drone, room_landmarks(seed), keyframe_every=5, **tracker_options)
    extractor, rng, cuts = Extractor(drone.rig, Settings().vins), np.random.default_rng(seed), []
    for message in tracker.messages():
        if isinstance(message, ImuSamples):
            extractor.samples.add(message)
        elif message.is_keyframe:
            state, keyframe = estimates(drone, message, 1, rng)
            extractor.add_tracks(message)
            extractor.add_state(state)
            cuts.append(extractor.add_keyframe(keyframe))
    return drone, tracker, [cut for cut in [*cuts, extractor.flush()] if cut]


def received(cut, mode):
    subgraph = well_constrained(cut.subgraph)
    sent = sparsification.summarise(subgraph, cut.needed) if mode == "fs_vip" else cover.select(subgraph)
    record = codec.decode(codec.encode(sent), type(sent))
    return record if mode == "fs_vip" else sparsification.reestimate(record)


class StandIn(Component):
    """Matches each view of a teammate with the own place that is nearest in time, unless the drone is blind."""

    def __init__(self, drone, swarm, settings, is_blind):
        super().__init__(drone.id, drone.rig, settings)
        self._drone, self._swarm, self._is_blind = drone, swarm, is_blind
        self._rng, self._ids = np.random.default_rng(drone.id), []
        self.subscribe(TRACKS, self._on_tracks)
        self.subscribe(RELAYED_PLACES, self._on_place)

    def _on_tracks(self, tracks):
        if tracks.is_keyframe:
            self._ids.append(tracks.t_ns)
            state, keyframe = estimates(self._drone, tracks, self._ids[0], self._rng)
            self.publish(ODOMETRY, state)
            self.publish(KEYFRAMES, keyframe)
            if len(self._ids) % 2 and not self._is_blind:
                self.publish(OWN_PLACES, blank_place(self.drone_id, keyframe))

    def _on_place(self, place):
        if self._ids and not self._is_blind and place.sender != self.drone_id:
            own = min(self._ids[::2], key=lambda id_: abs(id_ - place.keyframe))
            T = lie.inverse(self._drone.flight.pose(own)) @ self._swarm[place.sender - 1].flight.pose(place.keyframe)
            T = T @ lie.se3_exp(EDGE_SIGMAS * self._rng.normal(size=6))
            edge = LoopEdge(self.drone_id, own, place.sender, place.keyframe, T, np.diag(EDGE_SIGMAS**2))
            self.publish(LOOP_EDGES, edge)


def fly(modes, seconds, radio, blind=(), outages=None, out=None):
    """Drone i stands at x = i for the radio. Returns the drones, their hosts, and what each published by topic."""
    swarm, published = camera_drones(len(modes), seconds), defaultdict(lambda: defaultdict(list))

    def hosted(drone, settings):
        def build():
            rest = {kind.__name__: kind(drone.id, drone.rig, settings) for kind in (PacketMap, MapPackets, Comm)}
            return {"stand-in": StandIn(drone, swarm, settings, drone.id in blind), **rest}

        messages = SimulatedTracker(drone, room_landmarks(), features=60, keyframe_every=5).messages()
        topics = (TRAJECTORIES, EVENTS, REBUILT_PATHS, ARTIFACTS)
        listeners = {topic: published[drone.id][topic].append for topic in topics}
        start_ns = int(drone.frame_stamps[0])
        off = [tuple(start_ns + int(1e9 * s) for s in span) for span in (outages or {}).get(drone.id, ())]
        return Drone(drone.id, build, messages, start_ns, outages=off, listeners=listeners)

    drones = [hosted(drone, Settings(comm={"mode": mode})) for drone, mode in zip(swarm, modes, strict=True)]
    return swarm, replay(drones, radio, out, locate=lambda drone_id, t_ns: (drone_id, 0, 0)), published

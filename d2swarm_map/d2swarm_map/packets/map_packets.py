"""FS-VIP and MKCS-VIP as a component. `_summarise` makes a packet, and `_integrate` takes one in."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from d2swarm_core import codec
from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.component import Component
from d2swarm_core.errors import InputError
from d2swarm_core.map_parts import FIRST_SAVED_DRONE
from d2swarm_core.messages.artifacts import ARTIFACTS, Artifact
from d2swarm_core.messages.graph import LOOP_EDGES, TRAJECTORIES, LoopEdge, Trajectory
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY, Keyframe
from d2swarm_core.messages.packets import MAP_PACKETS, PACKET_HOLDINGS, REBUILT_PATHS, RELAYED_LOOPS, Subgraph
from d2swarm_core.messages.places import OWN_PLACES, RELAYED_PLACES, Place
from d2swarm_core.messages.radio import NEIGHBOURS
from d2swarm_core.messages.sensors import IMU
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.tracks import TRACKS
from d2swarm_core.ply import point_cloud
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation import imu, points
from d2swarm_map.packets import contents, cover, factors, sparsification
from d2swarm_map.packets.adjustment import well_constrained
from d2swarm_map.packets.extraction import Cut, Extractor
from d2swarm_map.packets.rebuilding import Rebuilder
from d2swarm_map.packets.relay import Key, Relay
from d2swarm_map.packets.views import ViewSelector

_PATIENCE_NS = NS_PER_S  # of views and loop edges, for a summary to travel with
_MATCHING_NS = NS_PER_S // 11  # between teammates' views that are handed to the place recogniser
_MOST_COMPLAINTS = 100


class MapPackets(Component):
    publishes = (
        MAP_PACKETS.outgoing,
        PACKET_HOLDINGS.outgoing,
        REBUILT_PATHS,
        RELAYED_LOOPS,
        RELAYED_PLACES,
        ARTIFACTS,
    )

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        if not rig.cameras:
            raise InputError(f"comm.mode={settings.comm.mode} needs a camera, and this drone has none. Use compact.")
        self._extractor, self._views, self._rebuilder = Extractor(rig, settings.vins), ViewSelector(), Rebuilder()
        self._relay = Relay(drone_id, self.publish)
        self._unsent: list[contents.Record] = []
        self._unmatched: deque[Place] = deque()
        self._keyframes: deque[Keyframe] = deque(maxlen=16)
        self._trajectories: dict[int, Trajectory] = {}
        self._complaints: set[str] = set()
        self._keyframe_ns = self._unsent_ns = self._matched_ns = 0
        self.subscribe(IMU, self._extractor.samples.add)
        self.subscribe(TRACKS, self._extractor.add_tracks)
        self.subscribe(ODOMETRY, self._extractor.add_state)
        self.subscribe(KEYFRAMES, self._on_keyframe)
        self.subscribe(OWN_PLACES, self._on_place)
        self.subscribe(LOOP_EDGES, self._on_loop_edge)
        self.subscribe(TRAJECTORIES, self._on_trajectory)
        self.subscribe(NEIGHBOURS, self._relay.meet)
        self.subscribe(MAP_PACKETS.incoming, self._relay.receive)
        self.subscribe(PACKET_HOLDINGS.incoming, self._relay.hear)

    def _summarise(self, extract: Callable[[], Cut | None]) -> None:
        try:
            if (cut := extract()) is None:
                return
            subgraph = well_constrained(cut.subgraph)
            if self.settings.comm.mode == "fs_vip":
                self._unsent.append(sparsification.summarise(subgraph, cut.needed))
            else:
                self._unsent.append(cover.select(subgraph))
        except ValueError as error:
            self._complain(f"A stretch of this flight is left out of the map packets: {error}.")
        self._seal()

    def _integrate(self, key: Key, packed: bytes) -> None:
        for record in contents.unpack(packed, origin=key[0]):
            if isinstance(record, LoopEdge):
                self.publish(RELAYED_LOOPS, record)
            elif isinstance(record, Place):
                self._unmatched.append(record)
            else:
                sparse = sparsification.reestimate(record) if isinstance(record, Subgraph) else record
                self.publish(REBUILT_PATHS, self._rebuilder.extend(key, sparse))

    def on_tick(self) -> None:
        if self.now_ns - self._keyframe_ns > (self.settings.frontend.keyframe_interval_s + 1) * NS_PER_S:
            self._summarise(self._extractor.flush)  # the flight is over
        if abs(self.now_ns - self._unsent_ns) >= _PATIENCE_NS:
            self._seal()
        self._relay.exchange(self.now_ns)
        if not self._unmatched:
            self._take_packet()
        if self._unmatched and abs(self.now_ns - self._matched_ns) >= _MATCHING_NS:
            self._matched_ns = self.now_ns
            self.publish(RELAYED_PLACES, self._unmatched.popleft())
        for fault in self._relay.faults:
            self._complain(fault)

    def on_finish(self) -> None:
        self._summarise(self._extractor.flush)
        self._seal()
        self._relay.exchange(self.now_ns)
        for drone in self._rebuilder.drones:
            if trajectory := self._trajectories.get(drone):
                cloud = point_cloud(self._rebuilder.landmarks(trajectory), f"landmarks of uav{drone}")
                self.publish(ARTIFACTS, Artifact(f"uav{drone}_landmarks.ply", cloud))

    def warm_up(self) -> None:
        imu.warm_up()
        codec.warm_up()
        cover.warm_up()
        factors.warm_up()
        points.warm_up()

    def waiting_for(self) -> list[str]:
        silent = [
            f"uav{drone} is heard, but sends no map packets. Check its comm.mode." for drone in self._relay.silent
        ]
        return silent + [
            f"Packets of uav{drone} have come, but too few loop edges join its map to this drone's."
            for drone in self._rebuilder.drones
            if drone != self.drone_id and drone not in self._trajectories
        ]

    def _on_keyframe(self, keyframe: Keyframe) -> None:
        self._keyframe_ns = self.now_ns
        self._keyframes.append(keyframe)
        if np.isfinite(keyframe.T_odom_imu).all() and np.isfinite(keyframe.recent_T_odom_imu).all():
            self._summarise(lambda: self._extractor.add_keyframe(keyframe))

    def _on_place(self, place: Place) -> None:
        self._extractor.mark_described(place.keyframe)
        keyframe = min(self._keyframes, key=lambda keyframe: abs(keyframe.id - place.keyframe), default=None)
        if keyframe and (view := self._views.select(place, keyframe.track_ids)):
            self._enclose(view)

    def _on_loop_edge(self, edge: LoopEdge) -> None:
        is_usable = np.isfinite(edge.T_a_b).all() and np.isfinite(edge.covariance).all()
        if is_usable and max(edge.drone_a, edge.drone_b) < FIRST_SAVED_DRONE:  # teammates may load other maps
            self._enclose(replace(edge, covariance=edge.covariance.astype(np.float32)))  # it then compresses well

    def _on_trajectory(self, trajectory: Trajectory) -> None:
        if trajectory.drone != self.drone_id:
            self._trajectories[trajectory.drone] = trajectory

    def _enclose(self, record: contents.Record) -> None:
        if not self._unsent:
            self._unsent_ns = self.now_ns
        self._unsent.append(record)
        if len(self._unsent) >= contents.MAX_RECORDS - 1:
            self._seal()

    def _seal(self) -> None:
        if self._unsent:
            self._relay.write(contents.pack(self._unsent))
            self._unsent = []

    def _take_packet(self) -> None:
        if packet := self._relay.take():
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    self._integrate(*packet)
            except (ValueError, FloatingPointError) as error:
                self._complain(f"A map packet of uav{packet[0][0]} cannot be used: {error}.")

    def _complain(self, text: str) -> None:
        if text not in self._complaints and len(self._complaints) < _MOST_COMPLAINTS:
            self._complaints.add(text)
            self.report("packets", text, Level.WARNING)

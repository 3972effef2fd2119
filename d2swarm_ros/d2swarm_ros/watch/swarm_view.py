"""What a ground station knows of the swarm, from the beacons that it has heard."""

import math
from collections import deque

import numpy as np

from d2swarm_core import codec
from d2swarm_core.arrays import Array
from d2swarm_core.messages.beacon import STARTING, Beacon
from d2swarm_core.messages.health import HealthState
from d2swarm_core.messages.radio import Packet
from d2swarm_core.protocol import MAX_TEAMMATES, VERSION, Seal

CHANNEL = "beacon"
BEACON_PERIOD_S = 0.8
SILENT_AFTER_S = 2.5  # three beacons in a row are lost
_LINK_BEACONS = 20
_WARNING_S = 5.0
_MOST_PATH_POINTS = 2000
_MAP_GAP_M = 10.0


class _RefusedError(Exception):
    """Its text is for the user."""


class WatchedDrone:
    """Its last beacon, and the path and edges that it has sent in its present map."""

    def __init__(self, drone_id: int, boot: int, beacon: Beacon) -> None:
        self.id, self.boot, self.beacon = drone_id, boot, beacon
        self.heard_s = 0.0
        self.sequences: deque[int] = deque(maxlen=_LINK_BEACONS)
        self.stamps_ns, self.path = np.zeros(0, np.int64), np.zeros((0, 3))
        self.edges: dict[int, Array] = {}

    @property
    def map(self) -> tuple[int, int]:
        """Equal for drones in one map. A drone without a pose graph has one to itself."""
        return self.beacon.map_id, 0 if self.beacon.map_id else self.id

    @property
    def has_fresh_pose(self) -> bool:
        return bool(self.beacon.t_ns) and self.beacon.health != HealthState.LOST

    def is_silent(self, now_s: float) -> bool:
        return now_s - self.heard_s > SILENT_AFTER_S

    def state(self, now_s: float) -> str:
        if self.is_silent(now_s):
            return "silent"
        return "starting" if self.beacon.health == STARTING else HealthState(self.beacon.health).name.lower()

    @property
    def link(self) -> float:
        """The share of its last beacons that have arrived."""
        return len(self.sequences) / (self.sequences[-1] - self.sequences[0] + 1)

    def take(self, beacon: Beacon, sequence: int, now_s: float) -> None:
        if beacon.map_id != self.beacon.map_id:
            self.stamps_ns, self.path, self.edges = self.stamps_ns[:0], self.path[:0], {}
        self.beacon, self.heard_s, position = beacon, now_s, beacon.T_map_imu[:3, 3]
        self.sequences.append(sequence)
        self.edges.update(zip(beacon.edge_slots.tolist(), position + beacon.unit_m * beacon.edges, strict=True))
        if self.has_fresh_pose:
            self._replace(beacon.t_ns, beacon.t_ns, position[None])
        if len(beacon.path):
            self._replace(beacon.path_from_ns, beacon.path_to_ns, position + beacon.unit_m * beacon.path)

    def _replace(self, from_ns: int, to_ns: int, points: Array) -> None:
        start, end = np.searchsorted(self.stamps_ns, [from_ns, to_ns + 1])
        stamps_ns = np.minimum(from_ns + np.linspace(0, to_ns - from_ns, len(points)).astype(np.int64), to_ns)
        self.stamps_ns = np.concatenate([self.stamps_ns[:start], stamps_ns, self.stamps_ns[end:]])
        self.path = np.concatenate([self.path[:start], points, self.path[end:]])
        if len(self.path) > _MOST_PATH_POINTS:
            self.stamps_ns, self.path = self.stamps_ns[::2], self.path[::2]


class SwarmView:
    def __init__(self, key: str) -> None:
        self._drones: dict[int, WatchedDrone] = {}
        self._seal, self._has_key = Seal(key), bool(key)
        self._warnings: dict[str, float] = {}  # when each was last true

    @property
    def drones(self) -> list[WatchedDrone]:
        return [self._drones[drone_id] for drone_id in sorted(self._drones)]

    def hear(self, packet: Packet, now_s: float) -> None:
        try:
            self._take(packet, now_s)
        except codec.DecodeError:
            self._warnings["Beacons are dropped, because they cannot be read."] = now_s
        except _RefusedError as refusal:
            self._warnings[str(refusal)] = now_s

    def unheard(self, now_s: float) -> int:
        """How many more drones there are at least, going by the teammates that these hear."""
        return max([0, *(it.beacon.heard + 1 - len(self._drones) for it in self.drones if not it.is_silent(now_s))])

    def warnings(self, now_s: float) -> list[str]:
        texts = [text for text, at_s in self._warnings.items() if now_s - at_s < _WARNING_S]
        count = self.unheard(now_s)
        return texts + [f"The drones hear {count} more than the table shows."] * bool(count)

    def maps(self) -> list[list[WatchedDrone]]:
        """The drones that have a pose, by their maps. The first is a loaded one, or else that of the most drones."""
        groups: dict[tuple[int, int], list[WatchedDrone]] = {}
        for drone in self.drones:
            if drone.beacon.t_ns:
                groups.setdefault(drone.map, []).append(drone)
        return sorted(groups.values(), key=lambda group: (group[0].beacon.map_id >= 0, -len(group), group[0].id))

    def offsets_m(self) -> list[float]:
        """For each of `maps`, a shift along x that shows it clear of the others. It moves only in large steps."""
        offsets: list[float] = []
        edge_m = 0.0
        for group in self.maps():
            x = np.concatenate([np.append(drone.path[:, 0], drone.beacon.T_map_imu[0, 3]) for drone in group])
            offsets.append(_MAP_GAP_M * math.ceil((edge_m - x.min()) / _MAP_GAP_M + 0.5) if offsets else 0.0)
            edge_m = offsets[-1] + x.max()
        return offsets

    def _take(self, packet: Packet, now_s: float) -> None:
        if not self._seal.is_intact(packet):
            cause = "comm.key differs there" if self._has_key else "the swarm has a comm.key: give it with --config"
            raise _RefusedError(f"Beacons are dropped. They are damaged, or {cause}.")
        if packet.version != VERSION:
            raise _RefusedError(f"A drone speaks another protocol than {VERSION}. Update the older.")
        drone = self._drones.get(packet.sender)
        if packet.channel != CHANNEL or (not drone and len(self._drones) > MAX_TEAMMATES):
            return
        if drone and drone.boot == packet.boot and packet.sequence <= drone.sequences[-1]:
            return
        if drone and drone.boot != packet.boot and not drone.is_silent(now_s):
            raise _RefusedError(f"Two drones use the id {drone.id}, or it has just restarted.")
        beacon = codec.decode(packet.payload, Beacon)
        if not drone or drone.boot != packet.boot:
            drone = self._drones[packet.sender] = WatchedDrone(packet.sender, packet.boot, beacon)
        drone.take(beacon, packet.sequence, now_s)

"""Stores every drone's packets and passes them on (Sect. III-C and IV-B).

Each drone writes a log of numbered packets. It tells its neighbours how much of each log it holds, and names one as its
source for the rest: the origin, if that is in reach. So nothing is relayed among drones that all hear each other.
Repeating what the radio loses is left to comm, which knows nothing of late joiners or of a second hop.
"""

import hashlib
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.packets import MAP_PACKETS, MAX_LOGS, PACKET_HOLDINGS, MapPacket, PacketHoldings
from d2swarm_core.messages.radio import Neighbours
from d2swarm_core.topics import Topic

Key = tuple[int, int]  # a log: its origin, and its id there

_REPEAT_NS, _NEWS_NS = NS_PER_S, NS_PER_S // 2  # between holdings, without and with a change
_UNDER_WAY = 4  # packets of one log, to one neighbour
_GIVEN_UP_NS = 65 * NS_PER_S  # comm tries for a minute
_MOST_AHEAD = 64  # a packet that comes earlier than this is left to come again
_MOST_BYTES, _ENTRY_BYTES = 128 << 20, 200


@dataclass(eq=False)
class _Log:
    packets: dict[int, bytes] = field(default_factory=dict)
    count: int = 0  # all below it are here
    taken: int = 0
    source: int = 0


@dataclass(eq=False)
class _Neighbour:
    boot: int
    own_log: int | None = None  # None until its holdings have come
    counts: dict[Key, int] = field(default_factory=dict)
    sources: dict[Key, int] = field(default_factory=dict)
    handed: dict[Key, tuple[int, int]] = field(default_factory=dict)  # up to where comm has been given a log, and when


class Relay:
    def __init__(self, drone_id: int, publish: Callable[[Topic[Any], Any], None]) -> None:
        self._id, self._publish = drone_id, publish
        self._own: Key = drone_id, 0  # its id comes with the first packet
        self._logs: dict[Key, _Log] = {}
        self._neighbours: dict[int, _Neighbour] = {}
        self._stored: deque[tuple[_Log, int]] = deque()  # oldest first
        self._bytes = self._told_ns = 0
        self._has_news = False
        self.faults: set[str] = set()

    @property
    def silent(self) -> list[int]:
        """The neighbours that have not said what they hold."""
        return [drone for drone, neighbour in self._neighbours.items() if neighbour.own_log is None]

    def write(self, contents: bytes) -> None:
        if not self._own[1]:  # named by its content, since a clock may read the same after each restart
            self._own = self._id, int.from_bytes(hashlib.sha256(contents).digest()[:7], "big") + 1
        log = self._logs.setdefault(self._own, _Log())
        self._store(log, log.count, contents)
        log.taken = log.count

    def receive(self, packet: MapPacket) -> None:
        key = packet.origin, packet.log
        log = None if key == self._own else self._log(key)
        if log and packet.number not in log.packets and packet.number < log.count + _MOST_AHEAD:
            self._store(log, packet.number, packet.contents)

    def take(self) -> tuple[Key, bytes] | None:
        """A packet that has not been taken before. Those of one log come in order."""
        for key, log in self._logs.items():
            if log.taken < log.count:
                log.taken += 1
                return key, log.packets[log.taken - 1]
        return None

    def meet(self, neighbours: Neighbours) -> None:
        known, boots = self._neighbours, zip(neighbours.ids.tolist(), neighbours.boots.tolist(), strict=True)
        self._neighbours = {i: known[i] if i in known and known[i].boot == b else _Neighbour(b) for i, b in boots}
        self._has_news |= self._neighbours != known

    def hear(self, holdings: PacketHoldings) -> None:
        if neighbour := self._neighbours.get(holdings.sender):
            keys = list(zip(holdings.origins.tolist(), holdings.logs.tolist(), strict=True))
            neighbour.own_log = holdings.own_log
            neighbour.counts = dict(zip(keys, holdings.counts.tolist(), strict=True))
            neighbour.sources = dict(zip(keys, holdings.sources.tolist(), strict=True))
            for key, count in neighbour.counts.items():
                if count and key[0]:
                    self._log(key)

    def exchange(self, now_ns: int) -> None:
        for key, log in self._logs.items() if self._neighbours else ():
            if key != self._own and (source := self._source(key, log)) != log.source:
                log.source, self._has_news = source, True
            self._serve(key, log, now_ns)
        if self._neighbours and abs(now_ns - self._told_ns) >= (_NEWS_NS if self._has_news else _REPEAT_NS):
            self._told_ns, self._has_news = now_ns, False
            rows = np.array([(*key, log.count, log.source) for key, log in self._logs.items()], np.int64)
            self._publish(PACKET_HOLDINGS.outgoing, PacketHoldings(self._id, self._own[1], *rows.reshape(-1, 4).T))

    def _source(self, key: Key, log: _Log) -> int:
        origin, log_id = key
        if (author := self._neighbours.get(origin)) and author.own_log in (log_id, None):
            return origin
        ahead = [drone for drone, neighbour in self._neighbours.items() if neighbour.counts.get(key, 0) > log.count]
        if log.source in ahead or (not ahead and log.source in self._neighbours):
            return log.source
        return max(ahead, key=lambda drone: self._neighbours[drone].counts[key], default=0)

    def _serve(self, key: Key, log: _Log, now_ns: int) -> None:
        """Send the next packet to each neighbour that wants it from us; as one broadcast, where several do."""
        wishes = defaultdict(list)
        for drone, neighbour in self._neighbours.items():
            unasked = self._id if key == self._own and neighbour.own_log is not None else 0
            if neighbour.sources.get(key, unasked) == self._id:
                count, (handed, handed_ns) = neighbour.counts.get(key, 0), neighbour.handed.get(key, (0, 0))
                number = max(count, handed) if abs(now_ns - handed_ns) < _GIVEN_UP_NS else count
                if number < min(log.count, count + _UNDER_WAY):
                    wishes[number].append(drone)
                    neighbour.handed[key] = number + 1, now_ns
        for number, drones in wishes.items():
            receiver = drones[0] if len(drones) == 1 else 0
            self._publish(MAP_PACKETS.outgoing, MapPacket(self._id, receiver, *key, number, log.packets[number]))

    def _log(self, key: Key) -> _Log | None:
        if key not in self._logs and len(self._logs) >= MAX_LOGS - 1:
            self.faults.add(f"Further drones' map packets are ignored: the limit is {MAX_LOGS} drones and restarts.")
            return None
        return self._logs.setdefault(key, _Log())

    def _store(self, log: _Log, number: int, contents: bytes) -> None:
        log.packets[number], self._has_news = contents, True
        while log.count in log.packets:
            log.count += 1
        self._stored.append((log, number))
        self._bytes += len(contents) + _ENTRY_BYTES
        while self._bytes > _MOST_BYTES:
            oldest, number = self._stored.popleft()
            self._bytes -= len(oldest.packets[number]) + _ENTRY_BYTES
            oldest.packets[number] = b""
            self.faults.add("The store of map packets is full. Drones that join from now on miss the oldest.")

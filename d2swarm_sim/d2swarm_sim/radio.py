"""A broadcast radio with delay, jitter, loss, reordering, range and partitions."""

import heapq
import math
import random
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.settings.radio import RadioSettings

P = TypeVar("P")
Locator = Callable[[int, int], Sequence[float]]  # a drone's id and a stamp give its true position

_LEAST_DELAY_NS = 100_000
_MOST_HELD_BACK_NS = 100_000_000


class Delivery(NamedTuple):
    t_ns: int
    sender: int
    serial: int  # counts the sender's packets
    receiver: int
    payload: Any  # Python 3.10 has no generic NamedTuple


class Radio(Generic[P]):
    """Each sender draws from a random stream of its own, so it does not matter which of two is served first."""

    def __init__(
        self,
        settings: RadioSettings,
        drone_ids: Iterable[int],
        seed: int = 0,
        start_ns: int = 0,
        locate: Locator | None = None,
    ) -> None:
        if settings.range_m is not None and locate is None:
            raise ValueError("A radio with a range needs the drones' positions.")
        self._settings, self._start_ns, self._locate = settings, start_ns, locate
        self._streams = {drone: random.Random(f"{seed}/{drone}") for drone in drone_ids}
        self._serials = dict.fromkeys(self._streams, 0)
        self._last_arrival_ns: dict[tuple[int, int], int] = {}
        self._in_flight: list[Delivery] = []
        self.least_delay_ns = max(round(settings.delay_s * NS_PER_S), _LEAST_DELAY_NS)

    def send(self, t_ns: int, sender: int, payload: P) -> None:
        """Broadcast to every other drone."""
        stream, settings = self._streams[sender], self._settings
        serial = self._serials[sender] = self._serials[sender] + 1
        for receiver in self._in_reach(t_ns, sender):
            if stream.random() < settings.loss:
                continue
            arrival_ns = t_ns + self.least_delay_ns + int(settings.jitter_s * NS_PER_S * stream.expovariate(1.0))
            if settings.reorder and stream.random() < settings.reorder:
                arrival_ns += stream.randrange(_MOST_HELD_BACK_NS)
            else:
                arrival_ns = max(arrival_ns, self._last_arrival_ns.get((sender, receiver), arrival_ns))
                self._last_arrival_ns[sender, receiver] = arrival_ns
            heapq.heappush(self._in_flight, Delivery(arrival_ns, sender, serial, receiver, payload))

    def deliver(self, before_ns: int) -> list[Delivery]:
        """Take the packets that arrive before an instant, in the order of their arrival."""
        arrived = []
        while self._in_flight and self._in_flight[0].t_ns < before_ns:
            arrived.append(heapq.heappop(self._in_flight))
        return arrived

    @property
    def next_arrival_ns(self) -> int | None:
        return self._in_flight[0].t_ns if self._in_flight else None

    def _in_reach(self, t_ns: int, sender: int) -> list[int]:
        receivers = [drone for drone in self._streams if drone != sender]
        for partition in self._settings.partitions:
            if partition.start_s <= (t_ns - self._start_ns) / NS_PER_S < partition.end_s:
                side = sender in partition.drones
                receivers = [drone for drone in receivers if (drone in partition.drones) == side]
        if self._settings.range_m is not None and self._locate:
            here, range_m = self._locate(sender, t_ns), self._settings.range_m
            receivers = [drone for drone in receivers if math.dist(here, self._locate(drone, t_ns)) <= range_m]
        return receivers

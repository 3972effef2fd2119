"""The bandwidth budget, and the queues of what waits for it."""

from collections import deque
from collections.abc import Iterator

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.protocol import PACKET_OVERHEAD_BYTES, Parcel
from d2swarm_core.topics import Priority

_BURST_S = 0.25
_STALE_NS = NS_PER_S // 2
_FRAGMENTS_PER_S = 500  # half of what receivers take for a flood


class Allowance:
    """A token bucket. It may be overdrawn, so that something larger than the bucket can pass."""

    def __init__(self, per_s: float, burst_s: float) -> None:
        self._per_ns, self._capacity = per_s / NS_PER_S, per_s * burst_s
        self._level, self._t_ns = self._capacity, 0

    def is_open(self, now_ns: int) -> bool:
        self._level = min(self._capacity, self._level + (now_ns - self._t_ns) * self._per_ns)
        self._t_ns = now_ns
        return self._level > 0

    def spend(self, amount: float) -> None:
        self._level -= amount


class Outbox:
    """Parcels leave by priority, then by age. One of an unreliable channel is dropped when it has waited too long."""

    def __init__(self, bandwidth_kbps: float) -> None:
        self.dropped = 0
        self._bytes = Allowance(bandwidth_kbps * 125, _BURST_S)
        self._fragments = Allowance(_FRAGMENTS_PER_S, _BURST_S)
        # For each priority, unreliable parcels and then fragments.
        self._queues: list[deque[tuple[int, Parcel]]] = [deque() for _ in range(2 * len(Priority))]

    def put(self, parcel: Parcel, priority: Priority, now_ns: int) -> None:
        self._queues[2 * priority + (parcel.parts > 0)].append((now_ns, parcel))

    def charge(self, parcel: Parcel) -> None:
        self._bytes.spend(len(parcel.payload) + PACKET_OVERHEAD_BYTES)

    def take(self, now_ns: int) -> Iterator[Parcel]:
        """The parcels that may go now. The caller charges each one that it sends, before it takes the next."""
        for index, queue in enumerate(self._queues):
            holds_fragments = index % 2
            while queue and not holds_fragments and now_ns - queue[0][0] > _STALE_NS:
                queue.popleft()
                self.dropped += 1
            while queue and self._bytes.is_open(now_ns) and (not holds_fragments or self._fragments.is_open(now_ns)):
                self._fragments.spend(holds_fragments)
                yield queue.popleft()[1]

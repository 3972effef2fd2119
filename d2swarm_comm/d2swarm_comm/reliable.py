"""Reliable channels: a message goes in fragments, and each is sent again until its receivers acknowledge it.

This is the only code that repeats bytes. Two protocols above it do other jobs. The pose graph's links repeat nothing:
they send the present value of what is unacknowledged, since an old dual variable is of no use. The relay of map packets
sends on a reliable channel, and only decides what a neighbour lacks, which may be after hours, or from a third drone.
"""

from collections.abc import Iterable, Set
from dataclasses import dataclass, field

from d2swarm_comm.budget import Outbox
from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.radio import Packet
from d2swarm_core.protocol import FRAGMENT_BYTES, MAX_MESSAGE_BYTES, Parcel
from d2swarm_core.topics import Channel, Priority

_KEPT_FOR_LOST_NS = 10 * NS_PER_S
_KEPT_NS = 60 * NS_PER_S
_REMEMBERED_NS = 2 * _KEPT_NS  # longer than any sender tries
_RECEIPT_DELAY_NS = 150_000_000  # receipts leave on a tick, and twice
_LONGEST_WAIT_NS = 2 * NS_PER_S
_QUICK_TRIES = 8
_MAX_PARTS = -(-MAX_MESSAGE_BYTES // FRAGMENT_BYTES)
_MAX_FRAGMENTS = 8000  # held at once, for all receivers or from one sender


@dataclass(eq=False, slots=True)
class _Unconfirmed:
    parcel: Parcel
    priority: Priority
    awaiting: set[int]
    born_ns: int
    due_ns: int | None = None  # None while it is in the outbox
    tries: int = 0


class Resender:
    """The sending end."""

    def __init__(self, outbox: Outbox) -> None:
        self.given_up = 0  # fragments that a teammate in reach never got
        self._outbox = outbox
        self._unconfirmed: dict[int, _Unconfirmed] = {}
        self._count = 0

    def __len__(self) -> int:
        return len(self._unconfirmed)

    def add(self, channel: Channel, receiver: int, data: bytes, in_reach: Set[int], now_ns: int) -> None:
        starts = range(0, len(data), FRAGMENT_BYTES)
        # Lower priorities find the store full sooner, so that they leave room for higher ones.
        if len(self) + len(starts) > _MAX_FRAGMENTS * (1 - channel.priority / 8):
            self.given_up += len(starts)
            return
        for part, start in enumerate(starts):
            self._count += 1
            parcel = Parcel(
                channel.name, receiver, data[start : start + FRAGMENT_BYTES], self._count, part, len(starts)
            )
            awaiting = {receiver} if receiver else set(in_reach)
            self._unconfirmed[self._count] = _Unconfirmed(parcel, channel.priority, awaiting, now_ns)
            self._outbox.put(parcel, channel.priority, now_ns)

    def start_try(self, parcel: Parcel, round_trip_ns: int, now_ns: int) -> bool:
        """Note that a fragment leaves the outbox. False when it need not be sent after all."""
        entry = self._unconfirmed[parcel.fragment]
        entry.tries += 1
        wait_ns = (3 * round_trip_ns // 2 + _RECEIPT_DELAY_NS) * max(1, entry.tries - _QUICK_TRIES)
        entry.due_ns = now_ns + min(wait_ns, _LONGEST_WAIT_NS)
        return (entry.tries == 1 or bool(entry.awaiting)) and now_ns - entry.born_ns <= _KEPT_NS

    def confirm(self, teammate: int, fragments: Iterable[int]) -> None:
        for fragment in fragments:
            if entry := self._unconfirmed.get(fragment):
                entry.awaiting.discard(teammate)

    def forget(self, teammate: int) -> None:
        self.confirm(teammate, self._unconfirmed)

    def queue_overdue(self, in_reach: Set[int], now_ns: int) -> None:
        """Nothing is sent again for a lost teammate. Its fragments are kept a little, in case it returns."""
        for fragment, entry in list(self._unconfirmed.items()):
            if entry.due_ns is None or (entry.awaiting and now_ns < entry.due_ns):
                continue
            receivers = entry.awaiting & in_reach
            if not entry.awaiting or now_ns - entry.born_ns > (_KEPT_NS if receivers else _KEPT_FOR_LOST_NS):
                self.given_up += bool(receivers)
                del self._unconfirmed[fragment]
            elif receivers:
                entry.due_ns = None
                entry.parcel.receiver = next(iter(receivers)) if len(receivers) == 1 else 0
                self._outbox.put(entry.parcel, entry.priority, now_ns)


@dataclass(eq=False, slots=True)
class _Partial:
    born_ns: int
    count: int
    parts: dict[int, bytes] = field(default_factory=dict)


class Assembler:
    """The receiving end, for one teammate. A message is known by the number of its first fragment."""

    def __init__(self) -> None:
        self._partial: dict[int, _Partial] = {}
        self._delivered_ns: dict[int, int] = {}
        self._held = 0
        self._fresh: list[int] = []
        self._told_once: list[int] = []

    def add(self, packet: Packet, now_ns: int) -> bytes | None:
        """The whole message, once, when this fragment completes it. Raises ValueError for an impossible fragment."""
        if not packet.part < packet.parts <= _MAX_PARTS or len(packet.payload) > FRAGMENT_BYTES:
            raise ValueError(
                f"part {packet.part} of {packet.parts}, with {len(packet.payload)} bytes, is out of bounds"
            )
        first = packet.fragment - packet.part
        if first in self._delivered_ns:
            self._fresh.append(packet.fragment)
            return None
        if first not in self._partial and self._held >= _MAX_FRAGMENTS:
            return None
        partial = self._partial.setdefault(first, _Partial(now_ns, packet.parts))
        if partial.count != packet.parts:
            raise ValueError(f"a message of {partial.count} parts now claims to have {packet.parts}")
        self._held += 0 if partial.parts else partial.count
        partial.parts[packet.part] = packet.payload
        self._fresh.append(packet.fragment)
        if len(partial.parts) < partial.count:
            return None
        self._held -= self._partial.pop(first).count
        self._delivered_ns[first] = now_ns
        return b"".join(partial.parts[part] for part in range(partial.count))

    def take_receipt(self) -> list[int]:
        """The fragments to acknowledge. Each is told twice, because a lost receipt costs far more than a second one."""
        fragments = self._told_once + self._fresh
        self._told_once, self._fresh = self._fresh, []
        return fragments

    def forget_old(self, now_ns: int) -> None:
        self._partial = {first: it for first, it in self._partial.items() if now_ns - it.born_ns <= _KEPT_NS}
        self._held = sum(partial.count for partial in self._partial.values())
        self._delivered_ns = {first: t for first, t in self._delivered_ns.items() if now_ns - t <= _REMEMBERED_NS}

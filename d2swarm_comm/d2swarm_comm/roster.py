"""Who is on the radio."""

from collections import deque
from collections.abc import Iterator
from operator import attrgetter

import numpy as np

from d2swarm_comm.clock import ClockOffset
from d2swarm_comm.plausibility import PlausibilityCheck
from d2swarm_comm.reliable import Assembler
from d2swarm_core.messages.radio import Heartbeat, Packet
from d2swarm_core.protocol import LOST_AFTER_NS, MAX_TEAMMATES

_SEQUENCE_WINDOW = 2048
_WINDOW_MASK = (1 << _SEQUENCE_WINDOW) - 1
_HELD_PACKETS = 128
_ANSWERS = 16  # in one heartbeat, besides those to newcomers; or it would grow with the swarm
_NEWCOMER_ANSWERS = 3
_STRANGER_KEPT_NS = 5 * LOST_AFTER_NS


class Teammate:
    """One life of another drone, from its start to its restart."""

    def __init__(self, drone_id: int, boot: int, now_ns: int) -> None:
        self.id, self.boot = drone_id, boot
        self.first_heard_ns = self.last_heard_ns = now_ns
        self.aside_until_ns = -1
        self.aside_reason = ""
        self.replaced_ns: int | None = None  # when another life took its id
        self.last_heartbeat: tuple[int, int] | None = None  # when it was sent on its clock, and heard on ours
        self.answers, self.answered_ns = 0, -1  # by our heartbeats: how many, and when the last
        self.held: deque[tuple[int, Packet]] = deque(maxlen=_HELD_PACKETS)
        self.clock, self.plausibility, self.assembler = ClockOffset(), PlausibilityCheck(), Assembler()
        self._newest_sequence, self._seen = 0, 0  # bit n of _seen: the packet n before the newest has come

    def is_new(self, sequence: int) -> bool:
        age = self._newest_sequence - sequence
        if age < 0:
            self._seen = (self._seen << min(-age, _SEQUENCE_WINDOW) | 1) & _WINDOW_MASK
            self._newest_sequence = sequence
            return True
        if age >= _SEQUENCE_WINDOW or self._seen >> age & 1:
            return False
        self._seen |= 1 << age
        return True

    def is_heard(self, now_ns: int) -> bool:
        return now_ns - self.last_heard_ns <= LOST_AFTER_NS

    def is_in_reach(self, now_ns: int) -> bool:
        return self.is_heard(now_ns) and now_ns > self.aside_until_ns


class Roster:
    """A drone is a stranger until it answers a recent heartbeat of ours. A recording of old packets never does."""

    def __init__(self) -> None:
        self.members: dict[int, Teammate] = {}
        self.strangers: dict[tuple[int, int], Teammate] = {}

    def __iter__(self) -> Iterator[Teammate]:
        yield from self.members.values()
        yield from self.strangers.values()

    def __len__(self) -> int:
        return len(self.members) + len(self.strangers)

    def find(self, drone_id: int, boot: int) -> Teammate | None:
        member = self.members.get(drone_id)
        return member if member is not None and member.boot == boot else self.strangers.get((drone_id, boot))

    def meet(self, drone_id: int, boot: int, now_ns: int) -> Teammate | None:
        """A new stranger, or None when there is no room."""
        if len(self.strangers) >= MAX_TEAMMATES or (
            len(self.members) >= MAX_TEAMMATES and drone_id not in self.members
        ):
            return None
        stranger = self.strangers[drone_id, boot] = Teammate(drone_id, boot, now_ns)
        return stranger

    def is_member(self, teammate: Teammate) -> bool:
        return self.members.get(teammate.id) is teammate

    def may_admit(self, stranger: Teammate, now_ns: int) -> bool:
        """A life that was replaced returns only when its successor is lost, so twins do not alternate."""
        return stranger.replaced_ns is None or not self.members[stranger.id].is_heard(now_ns)

    def admit(self, stranger: Teammate, now_ns: int) -> bool:
        """True when it replaces an earlier life."""
        earlier = self.members.get(stranger.id)
        self.members[stranger.id] = self.strangers.pop((stranger.id, stranger.boot))
        stranger.replaced_ns = None
        if earlier is not None:
            earlier.replaced_ns = now_ns
            self.strangers[earlier.id, earlier.boot] = earlier
        return earlier is not None

    def neighbours(self, now_ns: int) -> dict[int, int]:
        """The boot of each member in reach."""
        return {member.id: member.boot for member in self.members.values() if member.is_in_reach(now_ns)}

    def next_change_ns(self, now_ns: int) -> int:
        """The soonest that time alone can change the neighbours."""
        ends = [(it.last_heard_ns + LOST_AFTER_NS, it.aside_until_ns) for it in self.members.values()]
        return min((t_ns for pair in ends for t_ns in pair if t_ns >= now_ns), default=now_ns + LOST_AFTER_NS)

    def ids_in_reach(self, now_ns: int) -> set[int]:
        return {teammate.id for teammate in self if teammate.is_in_reach(now_ns)}

    def heartbeat(self, clock_ns: int, now_ns: int) -> Heartbeat:
        """It answers those that have waited longest, and all newcomers."""
        heard = [it for it in self if it.last_heartbeat and it.is_heard(now_ns)]
        rows = []
        for rank, teammate in enumerate(sorted(heard, key=attrgetter("answered_ns"))):
            if rank < _ANSWERS or teammate.answers < _NEWCOMER_ANSWERS:
                teammate.answers, teammate.answered_ns = teammate.answers + 1, now_ns
                rows.append((teammate.id, teammate.boot, *(teammate.last_heartbeat or ())))
        return Heartbeat(clock_ns, *np.array(rows, np.int64).reshape(-1, 4).T)

    def forget_old(self, now_ns: int) -> None:
        self.strangers = {
            key: it for key, it in self.strangers.items() if now_ns - it.last_heard_ns < _STRANGER_KEPT_NS
        }
        for member in self.members.values():
            member.assembler.forget_old(now_ns)

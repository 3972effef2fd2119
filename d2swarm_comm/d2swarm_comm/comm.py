"""The only component on the radio. It carries the messages of every Channel between drones, inside Packets."""

import functools
import zlib
from collections import deque
from typing import Any

import numpy as np

from d2swarm_comm import contents
from d2swarm_comm.budget import Outbox
from d2swarm_comm.faults import FaultLog
from d2swarm_comm.plausibility import ImplausibleError
from d2swarm_comm.reliable import Resender
from d2swarm_comm.roster import Roster, Teammate
from d2swarm_core import codec, messages
from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.component import Component
from d2swarm_core.messages.radio import NEIGHBOURS, PACKETS, Heartbeat, Neighbours, Packet, Receipt
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.teammates import DRONE_STATES
from d2swarm_core.protocol import (
    HEARTBEAT,
    LOST_AFTER_NS,
    MAX_MESSAGE_BYTES,
    MAX_TEAMMATES,
    RECEIPT,
    VERSION,
    Parcel,
    Seal,
)
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_core.topics import CHANNELS, Channel

messages.import_all()

_TICK_SLACK_NS = 25_000_000  # a tick that comes a little early still counts
_GREETING_NS = 3 * NS_PER_S // 2  # after meeting a drone, heartbeats go out quickly for so long
_GREETING_PERIOD_NS, _GREETING_NS_PER_TEAMMATE = NS_PER_S // 10, NS_PER_S // 200  # the longer of the two
_ANSWER_FRESH_NS = 5 * NS_PER_S
_HELD_NS = NS_PER_S
_ASIDE_NS = 5 * NS_PER_S


class Comm(Component):
    publishes = (PACKETS, NEIGHBOURS, *(channel.incoming for channel in CHANNELS.values()))

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        self._seal = Seal(settings.comm.key)
        self._outbox = Outbox(settings.comm.bandwidth_kbps)
        self._resender = Resender(self._outbox)
        self._roster = Roster()
        self._faults = FaultLog(self.report)
        self._boot = self._sequence = 0
        self._own_heartbeats: deque[bytes] = deque(maxlen=256)  # their tags, since DDS returns our own packets
        self._neighbours: dict[int, int] = {}
        self._owed_receipts: dict[int, Teammate] = {}
        self._round_trip_ns = self._recount_ns = 0
        # Timers run on the uptime, which does not go back when the clock is set.
        self._uptime_ns, self._last_now_ns = 0, 0
        self._heartbeat_ns = self._upkeep_ns = -NS_PER_S
        self._greeting_until_ns = _GREETING_NS
        self.subscribe(PACKETS, self._on_packet)
        for channel in CHANNELS.values():
            self.subscribe(channel.outgoing, functools.partial(self._on_outgoing, channel))

    def warm_up(self) -> None:
        codec.warm_up()
        for message_type in (Packet, Heartbeat, Receipt, *(channel.message_type for channel in CHANNELS.values())):
            codec.prepare(message_type)

    def waiting_for(self) -> list[str]:
        now_ns = self._uptime_ns
        reasons = self._faults.present(now_ns)
        reasons += [it.aside_reason for it in self._roster.members.values() if now_ns <= it.aside_until_ns]
        reasons += [
            f"Drone {it.id} is heard but does not answer, so it probably cannot hear this drone."
            for it in self._roster.strangers.values()
            if it.replaced_ns is None and it.is_heard(now_ns) and it.last_heard_ns - it.first_heard_ns > LOST_AFTER_NS
        ]
        return reasons if reasons or self._neighbours else ["No teammate can be heard on the radio."]

    def needs_ticks(self) -> bool:
        return bool(len(self._roster)) or self._uptime_ns < self._greeting_until_ns

    def on_tick(self) -> None:
        now_ns = self._advance()
        greeting_ns = min(max(_GREETING_PERIOD_NS, _GREETING_NS_PER_TEAMMATE * len(self._roster)), NS_PER_S)
        period_ns = greeting_ns if now_ns < self._greeting_until_ns else NS_PER_S
        if now_ns - self._heartbeat_ns >= period_ns - _TICK_SLACK_NS:
            self._send_heartbeat()
        self._send_receipts()
        if len(self._resender):
            self._resender.queue_overdue(self._roster.ids_in_reach(now_ns), now_ns)
        self._flush()
        is_upkeep = now_ns - self._upkeep_ns >= NS_PER_S - _TICK_SLACK_NS
        if is_upkeep or now_ns >= self._recount_ns:
            self._announce_neighbours(even_unchanged=is_upkeep)
        if is_upkeep:
            self._keep_up()

    def _advance(self) -> int:
        if self._boot:
            self._uptime_ns += max(0, self.now_ns - self._last_now_ns)
        else:
            self._boot = zlib.crc32(str(self.now_ns).encode()) or 1
        self._last_now_ns = self.now_ns
        return self._uptime_ns

    # Sending.

    def _on_outgoing(self, channel: Channel, message: Any) -> None:
        now_ns = self._advance()
        data, receiver = codec.encode(message), int(getattr(message, "receiver", 0))
        if len(data) > MAX_MESSAGE_BYTES:
            text = f"A '{channel.name}' message of {len(data)} bytes was not sent: the limit is {MAX_MESSAGE_BYTES}."
            self._faults.note("too large", 0, text, now_ns, Level.ERROR)
        elif channel.reliable:
            self._resender.add(channel, receiver, data, self._roster.ids_in_reach(now_ns), now_ns)
        else:
            self._outbox.put(Parcel(channel.name, receiver, data), channel.priority, now_ns)
        self._flush()

    def _flush(self) -> None:
        for parcel in self._outbox.take(self._uptime_ns):
            if not parcel.parts or self._resender.start_try(parcel, self._round_trip_ns, self._uptime_ns):
                self._send(parcel)

    def _send(self, parcel: Parcel) -> Packet:
        self._sequence += 1
        self._outbox.charge(parcel)
        packet = self._seal.close(self.drone_id, self._boot, self._sequence, parcel)
        self.publish(PACKETS, packet)
        return packet

    def _send_heartbeat(self) -> None:
        self._heartbeat_ns = self._uptime_ns
        heartbeat = self._roster.heartbeat(self.now_ns, self._uptime_ns)
        self._own_heartbeats.append(self._send(Parcel(HEARTBEAT, 0, codec.encode(heartbeat))).tag)

    def _send_receipts(self) -> None:
        for member in list(self._owed_receipts.values()):
            if fragments := member.assembler.take_receipt():
                self._send(Parcel(RECEIPT, member.id, codec.encode(Receipt(member.boot, np.array(fragments)))))
            else:
                del self._owed_receipts[member.id]

    # Receiving.

    def _on_packet(self, packet: Packet) -> None:
        if packet.receiver not in (0, self.drone_id):
            return
        now_ns = self._advance()
        teammate = self._identify(packet)
        if teammate is None or not teammate.is_new(packet.sequence):
            return
        if not teammate.is_heard(now_ns):
            self._greeting_until_ns, self._recount_ns = now_ns + _GREETING_NS, now_ns
        teammate.last_heard_ns = now_ns
        if packet.channel == HEARTBEAT or self._roster.is_member(teammate):
            self._open(teammate, packet)
        else:
            teammate.held.append((now_ns, packet))

    def _identify(self, packet: Packet) -> Teammate | None:
        """The packet's sender, or None when the packet is not to be used."""
        sender, now_ns = packet.sender, self._uptime_ns
        if sender == self.drone_id:
            if packet.channel == HEARTBEAT and packet.tag not in self._own_heartbeats and self._seal.is_intact(packet):
                self._note_duplicate(sender)
            return None
        if not sender or not self._seal.is_intact(packet):
            text = f"A packet marked as from drone {sender} was dropped: it is damaged, or comm.key differs there."
            self._faults.note("bad packet", 0, text, now_ns)
            return None
        if packet.version != VERSION:
            text = f"Drone {sender} speaks protocol {packet.version} and this drone {VERSION}. Update the older."
            self._faults.note("protocol", sender, text, now_ns, Level.ERROR)
            return None
        teammate = self._roster.find(sender, packet.boot)
        if teammate is None:
            teammate = self._roster.meet(sender, packet.boot, now_ns)
            if teammate is None:
                text = f"Drone {sender} is ignored: the limit is {MAX_TEAMMATES} teammates."
                self._faults.note("too many drones", 0, text, now_ns, Level.ERROR)
            else:
                self._greeting_until_ns = now_ns + _GREETING_NS
        return teammate

    def _open(self, teammate: Teammate, packet: Packet) -> None:
        now_ns = self._uptime_ns
        try:
            teammate.plausibility.count(len(packet.payload), now_ns)
            if packet.channel == HEARTBEAT:
                self._on_heartbeat(teammate, contents.unpack(packet.payload, Heartbeat))
            elif packet.channel == RECEIPT:
                receipt = contents.unpack(packet.payload, Receipt)
                self._resender.confirm(teammate.id, receipt.fragments.tolist() if receipt.boot == self._boot else ())
            elif now_ns > teammate.aside_until_ns:
                self._deliver(teammate, packet)
        except ImplausibleError as reason:
            teammate.aside_until_ns, self._recount_ns = now_ns + _ASIDE_NS, now_ns
            teammate.aside_reason = f"Drone {teammate.id} is set aside, because {reason}."
            teammate.plausibility.forget_states()
            self._faults.note("set aside", teammate.id, teammate.aside_reason, now_ns)
        except ValueError as error:
            text = f"A {packet.channel[:40]!r} message from drone {teammate.id} was dropped: {error}."
            self._faults.note("bad message", teammate.id, text, now_ns)

    def _deliver(self, teammate: Teammate, packet: Packet) -> None:
        if packet.parts:
            self._owed_receipts[teammate.id] = teammate
        data = teammate.assembler.add(packet, self._uptime_ns) if packet.parts else packet.payload
        channel = CHANNELS.get(packet.channel)
        if data is None or channel is None:  # a later release may have more channels
            return
        message = contents.unpack(data, channel.message_type)
        contents.require_addresses(message, teammate.id, self.drone_id)
        shifted = contents.on_own_clock(message, teammate.clock.offset_ns)
        if channel is not DRONE_STATES or teammate.plausibility.is_news(message, packet.sequence):
            if teammate.id not in self._neighbours:
                self._announce_neighbours()
            self.publish(channel.incoming, shifted)

    def _on_heartbeat(self, teammate: Teammate, heartbeat: Heartbeat) -> None:
        now_ns = self._uptime_ns
        teammate.last_heartbeat = (heartbeat.clock_ns, self.now_ns)
        answered = list(zip(heartbeat.teammates.tolist(), heartbeat.boots.tolist(), strict=True))
        if (self.drone_id, self._boot) not in answered:
            return
        row = answered.index((self.drone_id, self._boot))
        asked_ns, heard_ns = int(heartbeat.asked_ns[row]), int(heartbeat.heard_ns[row])
        if not 0 <= self.now_ns - asked_ns <= _ANSWER_FRESH_NS:
            return
        before_ns = teammate.clock.offset_ns
        teammate.clock.add(asked_ns, heard_ns, heartbeat.clock_ns, self.now_ns)
        if abs(teammate.clock.offset_ns - before_ns) > NS_PER_S // 10:
            offset_s = teammate.clock.offset_ns / NS_PER_S
            self.report(
                "clock", f"The clock of drone {teammate.id} is {offset_s:+.3f} s from ours, which is allowed for."
            )
        if self._roster.is_member(teammate):
            return
        if self._roster.may_admit(teammate, now_ns):
            self._admit(teammate)
        elif now_ns - (teammate.replaced_ns or 0) > LOST_AFTER_NS:
            self._note_duplicate(teammate.id)

    def _admit(self, teammate: Teammate) -> None:
        if self._roster.admit(teammate, self._uptime_ns):
            self._resender.forget(teammate.id)
            self.report("teammate", f"Drone {teammate.id} has restarted.")
        self._round_trip_ns = max(self._round_trip_ns, teammate.clock.round_trip_ns)
        self._announce_neighbours()
        while teammate.held:
            heard_ns, packet = teammate.held.popleft()
            if self._uptime_ns - heard_ns <= _HELD_NS:
                self._open(teammate, packet)

    # Telling the rest of the drone, and the user.

    def _announce_neighbours(self, even_unchanged: bool = False) -> None:
        before, now = self._neighbours, self._roster.neighbours(self._uptime_ns)
        self._recount_ns = self._roster.next_change_ns(self._uptime_ns)
        if now == before and not even_unchanged:
            return
        self._neighbours = now
        for drone_id in sorted(now.keys() - before.keys()):
            self.report("teammate", f"Drone {drone_id} is heard.")
        for drone_id in sorted(before.keys() - now.keys()):
            if not self._roster.members[drone_id].is_heard(self._uptime_ns):
                self.report("teammate", f"Drone {drone_id} is lost: nothing from it for 2 s.", Level.WARNING)
        ids = sorted(now)
        self.publish(NEIGHBOURS, Neighbours(np.array(ids, np.uint16), np.array([now[i] for i in ids], np.int64)))

    def _keep_up(self) -> None:
        now_ns = self._upkeep_ns = self._uptime_ns
        self._roster.forget_old(now_ns)
        self._faults.forget_old(now_ns)
        self._round_trip_ns = max((self._roster.members[i].clock.round_trip_ns for i in self._neighbours), default=0)
        if self._outbox.dropped or self._resender.given_up:
            text = (
                f"The radio cannot carry everything: {self._outbox.dropped + self._resender.given_up} packets of low "
                f"priority were dropped in a second. comm.bandwidth_kbps is {self.settings.comm.bandwidth_kbps:g}."
            )
            self._faults.note("bandwidth", 0, text, now_ns)
            self._outbox.dropped = self._resender.given_up = 0

    def _note_duplicate(self, drone_id: int) -> None:
        text = f"Two drones use the id {drone_id}. Give each its own, with --id or the launch argument id."
        self._faults.note("duplicate id", drone_id, text, self._uptime_ns, Level.ERROR)

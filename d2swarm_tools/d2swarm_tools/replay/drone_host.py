"""Hosts the components of one drone: feeds them in time order, routes their topics, and counts what they cost."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from d2swarm_core import codec
from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.component import Component, Output
from d2swarm_core.messages.radio import PACKETS, Packet
from d2swarm_core.topics import Topic
from d2swarm_io.run_folder.writer import DroneWriter
from d2swarm_tools.replay import memory, sensors

NEVER = 2**63 - 1
_TICK_NS = NS_PER_S // 20
_TICK_PHASE_NS = NS_PER_S // 1000  # keeps ticks just behind frames, whose stamps jitter
_HOST = "host"  # in the CPU accounts: routing, serialising packets, and writing


@dataclass(frozen=True)
class Drone:
    """What replay needs of one drone. Stamps here are in replay time, but for those in `messages`."""

    id: int
    build: Callable[[], dict[str, Component]]  # its components by name; called again at each restart
    messages: Iterable[Any]  # in the order of their arrival; see `sensors.timed`
    start_ns: int  # of its first frame. It is switched on at its first message
    offset_ns: int = 0  # added to the stamps of its messages
    outages: Sequence[tuple[int, int]] = ()  # off at the first stamp, with no warning; started anew at the second
    listeners: Mapping[Topic[Any], Callable[[Any], None]] = field(default_factory=dict)  # need one worker
    details: Callable[[], Mapping[str, Any]] = dict  # for run.json


class Step(NamedTuple):
    """What a drone did in one stretch of time, and when it next has work."""

    packets: list[tuple[int, bytes]]
    frames: int
    next_work_ns: int
    next_message_ns: int


class DroneHost:
    def __init__(self, drone: Drone) -> None:
        self.drone = drone
        self.components: dict[str, Component] = {}
        self.frames = 0
        self.cpu_s: dict[str, float] = {_HOST: 0.0}
        self.bytes_sent: Counter[str] = Counter()  # by channel
        self._writer: DroneWriter | None = None
        self._routes: dict[Topic[Any], list[tuple[str, Component]]] = {}
        self._sinks = [drone.listeners]
        self._switches = deque(t_ns for outage in drone.outages for t_ns in outage)
        self._now_ns = self._next_log_ns = -NEVER
        self._next_tick_ns = self._next_message_ns = NEVER
        self._packets: list[tuple[int, bytes]] = []
        self._clock_s = self._next_save_s = 0.0
        self._switch_on()

    def start(self, writer: DroneWriter | None) -> Step:
        self._writer, self._messages = writer, iter(self.drone.messages)
        if writer:
            self._sinks.append(writer.subscriptions)
        self._read_message()
        self._on_ns = min(self._next_message_ns, self.drone.start_ns)
        self._next_tick_ns = self.drone.start_ns + _TICK_PHASE_NS
        return self._step()

    def advance(self, from_ns: int, before_ns: int, arrivals: Sequence[tuple[int, bytes]]) -> Step:
        """Do all that is due before an instant. At equal stamps: power, packets, sensors, then the tick."""
        self._clock_s = time.process_time()
        if self._next_tick_ns < from_ns:  # replay skipped a long silence
            self._next_tick_ns = from_ns + _TICK_PHASE_NS
        for t_ns, data in arrivals:
            self._work_before(t_ns)
            if t_ns >= self._on_ns and PACKETS in self._routes:
                self._now_ns = max(self._now_ns, t_ns)
                self._route([(PACKETS, codec.decode(data, Packet))], from_radio=True)
        self._work_before(before_ns)
        self._charge(_HOST)
        return self._step()

    def finish(self) -> None:
        self._clock_s = time.process_time()
        try:
            for name, component in self.components.items():
                outputs = component.finish()
                self._charge(name)
                self._route(outputs)
        finally:
            if self._writer:
                waiting_for = [text for component in self.components.values() for text in component.waiting_for()]
                self._writer.close(**self._summary(), waiting_for=waiting_for)

    def _work_before(self, before_ns: int) -> None:
        while (t_ns := self._next_work_ns()) < before_ns:
            self._now_ns = max(self._now_ns, t_ns)
            if self._switches and t_ns == self._switches[0]:
                self._switches.popleft()
                self._switch_off() if self._is_on else self._switch_on()
            elif t_ns == self._next_message_ns:
                self.frames += self._next_message[0] in sensors.FRAME_TOPICS and self._is_on
                self._route([self._next_message])
                self._charge(_HOST)
                self._read_message()
            else:
                self._tick()

    def _next_work_ns(self) -> int:
        return min(self._next_message_ns, self._next_tick_ns, self._switches[0] if self._switches else NEVER)

    def _read_message(self) -> None:
        """Reading and decoding are charged to nobody."""
        item = next(self._messages, None)
        if item is None:
            self._next_message_ns = NEVER
        else:
            t_ns, topic, message = sensors.timed(item, self.drone.offset_ns)
            self._next_message_ns, self._next_message = max(t_ns, self._now_ns), (topic, message)
        self._clock_s = time.process_time()

    def _tick(self) -> None:
        self._next_tick_ns += _TICK_NS
        for name, component in self.components.items():
            outputs = component.tick(self._now_ns)
            self._charge(name)
            self._route(outputs)
        if self._writer and self._now_ns >= self._next_log_ns:
            self._next_log_ns = self._now_ns + NS_PER_S
            self._writer.log("totals", self._now_ns, **self._totals(), memory_mb=memory.resident_mb())
        if self._writer and time.monotonic() >= self._next_save_s:
            self._next_save_s = time.monotonic() + 1.0
            self._writer.save(**self._summary())

    def _route(self, outputs: list[Output], from_radio: bool = False) -> None:
        """Deliver messages, and all that they give rise to, in the order of their publication."""
        queue = deque(outputs)
        while queue:
            topic, message = queue.popleft()
            if topic is PACKETS and not from_radio:
                self._transmit(message)
                continue
            from_radio = False
            for sink in self._sinks:
                if handler := sink.get(topic):
                    handler(message)
                    self._charge(_HOST)
            for name, component in self._routes.get(topic, ()):
                queue += component.receive(topic, message, self._now_ns)
                self._charge(name)

    def _transmit(self, packet: Packet) -> None:
        data = codec.encode(packet)
        self.bytes_sent[packet.channel] += len(data)
        self._packets.append((self._now_ns, data))
        self._charge(_HOST)

    def _charge(self, account: str) -> None:
        """Put the CPU time since the last charge on an account."""
        clock_s = time.process_time()
        self.cpu_s[account] += clock_s - self._clock_s
        self._clock_s = clock_s

    def _switch_on(self) -> None:
        self._is_on, self.components = True, self.drone.build()
        for name, component in self.components.items():
            self.cpu_s.setdefault(name, 0.0)
            for topic in component.subscriptions:
                self._routes.setdefault(topic, []).append((name, component))

    def _switch_off(self) -> None:
        self._is_on, self.components, self._routes = False, {}, {}

    def _step(self) -> Step:
        packets, self._packets = self._packets, []
        return Step(packets, self.frames, self._next_work_ns(), self._next_message_ns)

    def _summary(self) -> dict[str, Any]:
        return {**self._totals(), "peak_memory_mb": memory.peak_mb(), **self.drone.details()}

    def _totals(self) -> dict[str, Any]:
        return {
            "frames": self.frames,
            "cpu_s": round(math.fsum(self.cpu_s.values()), 4),
            "bytes_sent": self.bytes_sent.total(),
            "cpu_s_by_component": {name: round(seconds, 4) for name, seconds in self.cpu_s.items()},
            "bytes_by_channel": dict(self.bytes_sent),
        }

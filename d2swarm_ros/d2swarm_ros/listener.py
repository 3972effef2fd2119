"""The receiving end of a topic: over DDS, or from another node of the same process."""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any

from d2swarm_core.topics import Topic

Arrival = tuple[Any, dict[str, Any]]  # a message, and rclpy's information about it


class Listener:
    """A subscription, with when it last heard anything."""

    def __init__(self, node: Any, subscription: Any, handler: Callable[[Any], None]) -> None:
        self.node, self.subscription, self.handler = node, subscription, handler
        self.handle_id = subscription.handle.pointer if subscription else None  # as a wait set names it
        self.wakes = True  # False leaves its messages queued until something else wakes the node
        self.is_urgent = False  # True hands a message on before the other topics are even looked at
        self.heard_s = time.monotonic()
        self.received_ns = 0  # when DDS got the message being handled, on the wall clock
        self.lost = 0  # by the queue or the transport; it means something only for a topic with one publisher
        self._sequence = 0

    def take(self) -> Arrival | None:
        subscription = self.subscription
        return subscription.handle.take_message(subscription.msg_type, subscription.raw)

    def note(self, info: dict[str, Any]) -> None:
        sequence = info.get("publication_sequence_number") or 0  # Humble has none
        self.lost += max(0, sequence - self._sequence - 1) if self._sequence else 0
        self._sequence, self.received_ns, self.heard_s = sequence, info["received_timestamp"], time.monotonic()


class LocalListener(Listener):
    """It has no subscription. It gets the sender's own object, as in replay."""

    def __init__(self, topic: Topic[Any], depth: int, handler: Callable[[Any], None], wake: Callable[[], None]) -> None:
        super().__init__(None, None, handler)
        self.topic, self._wake = topic, wake
        self._queue: deque[Arrival] = deque(maxlen=depth)

    def put(self, arrival: Arrival) -> None:
        self._queue.append(arrival)
        if self.wakes:
            self._wake()

    def take(self) -> Arrival | None:
        return self._queue.popleft() if self._queue else None


class Bus:
    """Carries a drone's own topics between its nodes, when they are threads of one process."""

    def __init__(self) -> None:
        self.cpu_s: dict[int, float] = {}  # of each thread but the main one
        self._listeners: dict[Topic[Any], tuple[LocalListener, ...]] = defaultdict(tuple)
        self._latched: dict[Topic[Any], Arrival] = {}
        self._lock = threading.Lock()

    def add(self, listener: LocalListener) -> None:
        with self._lock:
            self._listeners[listener.topic] += (listener,)
            if listener.topic in self._latched:
                listener.put(self._latched[listener.topic])

    def remove(self, listener: LocalListener) -> None:
        with self._lock:
            self._listeners[listener.topic] = tuple(it for it in self._listeners[listener.topic] if it is not listener)

    def is_wanted(self, topic: Topic[Any]) -> bool:
        return bool(self._listeners.get(topic))

    def send(self, topic: Topic[Any], message: Any, is_latched: bool) -> None:
        now_ns = time.time_ns()
        arrival = message, {"source_timestamp": now_ns, "received_timestamp": now_ns}
        with self._lock:
            if is_latched:
                self._latched[topic] = arrival
            for listener in self._listeners[topic]:
                listener.put(arrival)

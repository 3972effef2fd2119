"""The interface between an algorithm and its host (replay or ROS 2)."""

from collections.abc import Callable
from typing import Any, ClassVar

from d2swarm_core.messages.status import EVENTS, Event, Level
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_core.topics import M, Topic

Output = tuple[Topic[Any], Any]


class Component:
    """Typed messages in, typed messages out, time given by the caller: no ROS, thread, clock or file.

    A subclass calls `subscribe` in its constructor and `publish` in its handlers. Messages are shared between
    subscribers, so nobody changes one, or an array in it, after it is published.
    """

    publishes: ClassVar[tuple[Topic[Any], ...]] = ()  # besides EVENTS

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        self.drone_id, self.rig, self.settings = drone_id, rig, settings
        self.now_ns = 0
        self.subscriptions: dict[Topic[Any], Callable[[Any], None]] = {}
        self.outlet: Callable[[Topic[Any], Any], None] | None = None  # a live host's: it takes each message at once
        self._outputs: list[Output] = []

    # What a host calls.

    def receive(self, topic: Topic[M], message: M, now_ns: int) -> list[Output]:
        self.now_ns = now_ns
        self.subscriptions[topic](message)
        return self._take_outputs()

    def tick(self, now_ns: int) -> list[Output]:
        """Let time pass. Hosts call it about 20 times a second."""
        self.now_ns = now_ns
        self.on_tick()
        return self._take_outputs()

    def finish(self) -> list[Output]:
        """Publish what is held back, because the run is being saved. The component may go on afterwards."""
        self.on_finish()
        return self._take_outputs()

    # What a subclass may override.

    def warm_up(self) -> None:
        """Compile or load every kernel, so that none is compiled in flight. It leaves the state as it was."""

    def waiting_for(self) -> list[str]:
        """Sentences that say why the component is not doing its job yet; none when it is."""
        return []

    def needs_ticks(self) -> bool:
        """While this is false, a live host ticks only as messages wake it, and at least four times a second."""
        return type(self).on_tick is not Component.on_tick

    def on_tick(self) -> None:
        pass

    def on_finish(self) -> None:
        pass

    # What a subclass calls.

    def subscribe(self, topic: Topic[M], handler: Callable[[M], None]) -> None:
        self.subscriptions[topic] = handler

    def publish(self, topic: Topic[M], message: M) -> None:
        if self.outlet:
            self.outlet(topic, message)
        else:
            self._outputs.append((topic, message))

    def report(self, kind: str, text: str, level: Level = Level.INFO) -> None:
        self.publish(EVENTS, Event(self.now_ns, int(level), kind, text))

    def _take_outputs(self) -> list[Output]:
        outputs, self._outputs = self._outputs, []
        return outputs

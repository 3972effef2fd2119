"""Sends a drone's beacon from comm's node, while a ground station listens."""

import time

from rclpy.node import Node

from d2swarm_core import codec
from d2swarm_core.messages.beacon import BEACONS, Beacon
from d2swarm_core.protocol import Parcel, Seal
from d2swarm_ros.host import Host
from d2swarm_ros.listener import Listener
from d2swarm_ros.watch.composer import BeaconComposer, Handlers
from d2swarm_ros.watch.swarm_view import BEACON_PERIOD_S, CHANNEL

_FIRST_BEACON_S = 1.5  # after a station appears, so that the drone's own topics have been heard


class BeaconSender:
    def __init__(self, host: Host, radio: Node, drone_id: int, key: str) -> None:
        self._host, self._drone_id, self._seal = host, drone_id, Seal(key)
        self._composer = BeaconComposer(drone_id, time.monotonic)
        self._boot, self._sequence = time.time_ns() // 1000 % (1 << 32), 0
        self._due_s = 0.0
        self._listeners: list[Listener] = []
        codec.prepare(Beacon)
        host.advertise(BEACONS, radio)
        self._listen(self._composer.always)

    @property
    def until_due_s(self) -> float:
        return max(self._due_s - time.monotonic(), 0.0)

    def work(self, now_ns: int) -> None:
        """It keeps to the wall clock, so that a drone whose simulated clock stands is not taken for dead."""
        if time.monotonic() < self._due_s:
            return
        self._due_s = time.monotonic() + BEACON_PERIOD_S
        if not self._host.is_wanted(BEACONS):
            while self._listeners:
                self._host.stop_listening(self._listeners.pop())
        elif not self._listeners:
            self._listeners = self._listen(self._composer.when_watched)
            self._due_s = time.monotonic() + _FIRST_BEACON_S
        else:
            self._sequence += 1
            parcel = Parcel(CHANNEL, 0, codec.encode(self._composer.compose(now_ns)))
            self._host.send(BEACONS, self._seal.close(self._drone_id, self._boot, self._sequence, parcel))

    def _listen(self, handlers: Handlers) -> list[Listener]:
        listeners = [self._host.listen(topic, handler) for topic, handler in handlers.items()]
        for listener in listeners:
            listener.wakes = False
        return listeners

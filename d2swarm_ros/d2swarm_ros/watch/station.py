"""The ground station's node. On the swarm's domain it has one subscription, and publishes nothing."""

import os
import time

from d2swarm_core import codec
from d2swarm_core.messages.beacon import BEACONS
from d2swarm_core.messages.radio import Packet
from d2swarm_core.settings import Settings
from d2swarm_ros import discovery, wire
from d2swarm_ros.host import Host, start_node
from d2swarm_ros.part_node import radio_node
from d2swarm_ros.plan import choose_dds_profile
from d2swarm_ros.watch.display import Display
from d2swarm_ros.watch.swarm_view import SwarmView

_SHOW_PERIOD_S = 0.25


class Station:
    def __init__(self, settings: Settings) -> None:
        codec.warm_up()
        os.environ.update(choose_dds_profile("watch", settings))  # with the radio's, drones would announce thrice
        self.view = SwarmView(settings.comm.key)
        self._host = Host(start_node("watch", enable_rosout=False, start_parameter_services=False))
        self._radio = radio_node(self._host, settings.ros)
        self._display = Display(self._host.node)
        self._host.listen_raw(wire.ros_type(BEACONS), BEACONS.name, wire.best_effort(1000), self._on_data, self._radio)

    def step(self) -> None:
        """Listen for a moment, then publish what is known."""
        until_s = time.monotonic() + _SHOW_PERIOD_S
        while (left_s := until_s - time.monotonic()) > 0:
            self._host.step(left_s)
        self._display.show(self.view, time.monotonic(), time.time_ns())

    def why_nobody(self) -> str:
        domain = self._radio.context.get_domain_id()
        if count := self._radio.count_publishers(BEACONS.name):
            return f"DDS has found {count} drones in domain {domain}, and no usable beacon has come from them yet."
        hiding = discovery.hiding_variable() if self._radio is self._host.node else ""
        advice = f"{hiding} hides other computers unless ros.swarm_domain is set. " if hiding else ""
        return (
            f"DDS has found no drone in domain {domain}. {advice}Give the drones' ros.swarm_domain, and join their "
            "network; where it has no multicast, list them in ros.swarm_peers."
        )

    def close(self) -> None:
        self._host.close()

    def _on_data(self, data: bytes) -> None:
        self.view.hear(codec.decode(data, Packet), time.monotonic())

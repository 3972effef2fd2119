"""The node of one component. It maps the component's topics to ROS 2, and knows nothing else about it."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any

from rclpy.node import Node

from d2swarm_core import codec, lie
from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.component import Component, Output
from d2swarm_core.messages.effort import EFFORT
from d2swarm_core.messages.health import HEALTH
from d2swarm_core.messages.nodes import FINISH_REQUESTS, FRAMES_DONE, SETUP, FinishRequest, FrameDone, Setup
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.messages.radio import NEIGHBOURS, PACKETS
from d2swarm_core.messages.refinement import CAMERA_REFINEMENT
from d2swarm_core.messages.sensors import IMAGES, IMU, KEYFRAME_IMAGES, SCANS
from d2swarm_core.messages.status import EVENTS, Level
from d2swarm_core.messages.teammates import MAP_FRAME, TEAMMATE_POSES
from d2swarm_core.messages.tracks import TRACKS
from d2swarm_core.rig import Rig
from d2swarm_core.settings.ros import RosSettings
from d2swarm_core.topics import Topic
from d2swarm_ros import discovery, silence, wire
from d2swarm_ros.drone_node import IDLE_S, DroneNode
from d2swarm_ros.effort import EffortControl
from d2swarm_ros.host import Host, start_node
from d2swarm_ros.listener import Listener, LocalListener
from d2swarm_ros.watch.sender import BeaconSender

Builder = Callable[[Rig], Component]
_TICK_NS = NS_PER_S // 20
_TICK_WAITS_NS = _TICK_NS * 9 // 10
_RESTING_S = 0.25
# Each only prepares for a frame or a keyframe, and so is handled along with that, or with the next tick.
_NOT_WAKING = (IMU, ODOMETRY, HEALTH, CAMERA_REFINEMENT, TEAMMATE_POSES, MAP_FRAME, NEIGHBOURS)
STARTING = threading.RLock()  # nodes in one process start in turn: libraries cannot be imported side by side


class PartNode(DroneNode):
    """It builds its component when the sensor node has told it the rig, and anew at each reset."""

    def __init__(self, host: Host, build: Builder) -> None:
        super().__init__(host)
        self.component: Component | None = None
        self._build = build
        self._setup: Setup | None = None
        self._listeners: dict[Topic[Any], Listener] = {}
        self._now_ns = self._tick_ns = 0
        self._effort: EffortControl | None = None
        self._wait_for_setup()
        host.listen(FINISH_REQUESTS, self._on_finish_request)

    def work(self) -> float:
        """A tick that is due waits a while for a message to wake the node, so most need no wake-up of their own."""
        if self._setup_is_new:
            self._take_setup()
        if self.component and self.host.clock_ns() and self._advance() >= self._tick_ns:
            self._tick_ns = max(self._tick_ns + _TICK_NS, self._now_ns + _TICK_NS - _TICK_WAITS_NS)
            self.host.guarded(self._call, self.component.tick, self._now_ns)
        if self.component and not self.component.needs_ticks():
            is_estimator = ODOMETRY in self.component.publishes  # which must notice soon that frames have stopped
            return IDLE_S if is_estimator else _RESTING_S
        until_tick_s = (self._tick_ns + _TICK_WAITS_NS - self._now_ns) / NS_PER_S
        return min(until_tick_s, IDLE_S) if self._tick_ns and until_tick_s > 0 else IDLE_S

    def stop(self) -> None:
        self._finish()
        super().stop()

    def waiting_for(self) -> list[str]:
        if self.component is None:
            return super().waiting_for() + self._reasons_before_start()
        return super().waiting_for() + (self.silent_inputs() or self.component.waiting_for())

    def silent_inputs(self) -> list[str]:
        own = [topic for topic in self._listeners if not topic.name.startswith("radio/") and topic is not NEIGHBOURS]
        if not own or not all(silence.is_silent(self._listeners[topic]) for topic in own):
            return []
        return [_explain(self._listeners[next((it for it in (TRACKS, KEYFRAMES) if it in own), own[0])])]

    def start(self, rig: Rig) -> None:
        """Build the component. A failure here ends the node, with its message."""
        with STARTING:
            component = self._build(rig)
            if self.component is None:
                lie.warm_up()
                codec.warm_up()
                component.warm_up()
                self._connect(component)
        self._now_ns = self._tick_ns = 0
        self.component, component.outlet = component, self._send
        self.begin_running()

    def adapt_effort(self, backlog: int) -> None:
        """For the node that takes in the sensors. `backlog` is the frames that the estimator has yet to finish."""
        if self._effort is None:
            self._effort = EffortControl()
            self.host.advertise(EFFORT)
        before = self._effort.share
        if effort := self._effort.update(backlog, time.monotonic()):
            self.host.send(EFFORT, effort)
            if effort.share < before:
                text = f"The CPU is short, so features, keyframes and loop searches are cut to {effort.share:.0%}."
                self.report("effort", text, Level.WARNING)
            elif effort.share == 1:
                self.report("effort", "The CPU suffices again, so nothing is cut.")

    def deliver(self, topic: Topic[Any], message: Any) -> None:
        if self._setup_is_new:
            self._take_setup()
        if self.component is None or not self.host.clock_ns():
            return
        try:
            self._call(self.component.receive, topic, message, self._advance())
        finally:
            if topic in (TRACKS, IMAGES, SCANS) and ODOMETRY in self.component.publishes:
                offset_ns = round(self.component.rig.camera_time_offset_s * NS_PER_S) if topic is TRACKS else 0
                self.host.send(FRAMES_DONE, FrameDone(message.t_ns - offset_ns))

    def listens_to(self, topic: Topic[Any]) -> bool:
        return True

    def node_for(self, topic: Topic[Any]) -> Node:
        return self.host.node

    def _wait_for_setup(self) -> None:
        self._setup_is_new = False
        self._setup_listener = self.host.listen(SETUP, self._on_setup)

    def _reasons_before_start(self) -> list[str]:
        return [_explain(self._setup_listener)] if silence.is_silent(self._setup_listener) else []

    def _on_setup(self, setup: Setup) -> None:
        before, self._setup, self.clock_offset_ns = self._setup, setup, setup.clock_offset_ns
        has_changed = before is not None and (before.life, before.clock_offset_ns) != (
            setup.life,
            setup.clock_offset_ns,
        )
        self._setup_is_new |= has_changed or self.component is None

    def _take_setup(self) -> None:
        self._setup_is_new = False
        if self._setup:
            self.start(wire.unpack_rig(self._setup.rig))

    def _connect(self, component: Component) -> None:
        for topic in {*component.publishes, *([FRAMES_DONE] if ODOMETRY in component.publishes else [])} - {EVENTS}:
            self.host.advertise(topic, self.node_for(topic))
        for topic in filter(self.listens_to, component.subscriptions):
            self._listeners[topic] = self.host.listen(
                topic, functools.partial(self.deliver, topic), self.node_for(topic)
            )
            is_early = topic is KEYFRAME_IMAGES and KEYFRAMES in component.subscriptions
            self._listeners[topic].wakes = topic not in _NOT_WAKING and not is_early

    def _advance(self) -> int:
        self._now_ns = max(self._now_ns, self.now_ns())
        return self._now_ns

    def _send(self, topic: Topic[Any], message: Any) -> None:
        """At once, so that odometry does not wait for what its estimator does afterwards."""
        if topic is EVENTS:
            self.send_event(message)
        elif topic is PACKETS:
            self.bytes_sent += self.host.send(topic, message)
        elif self.host.is_wanted(topic):
            self.host.send(topic, message)

    def _call(self, method: Callable[..., list[Output]], *arguments: Any) -> None:
        for output in method(*arguments):  # what was published before the component had its outlet
            self._send(*output)

    def _finish(self) -> None:
        if self.component:
            self.host.guarded(self._call, self.component.finish)
            self.host.flush(1.0)

    def _on_finish_request(self, request: FinishRequest) -> None:
        self._finish()
        self.finished = request.number
        self.send_status()


def _explain(listener: Listener) -> str:
    if isinstance(listener, LocalListener):
        return f"Waiting for {wire.name(listener.topic)}, from another part of this drone."
    return silence.explain(listener)


def radio_node(host: Host, settings: RosSettings) -> Node:
    """The node that is on the radio: the host's own, or a second one in the swarm's domain."""
    if settings.swarm_domain is None:
        return host.node
    with discovery.environment(**discovery.radio_variables(settings.swarm_peers)):
        quiet: dict[str, Any] = {"enable_rosout": False, "start_parameter_services": False}
        return host.adopt(start_node("radio", host.node.get_namespace(), domain=settings.swarm_domain, **quiet))


class RadioNode(PartNode):
    """Comm's node. It needs no rig, so teammates can be heard before any sensor works."""

    def __init__(self, host: Host, build: Builder, settings: RosSettings) -> None:
        super().__init__(host, build)
        self._radio = radio_node(host, settings)
        self._started_s = time.monotonic()
        self.start(Rig())
        assert self.component
        self._beacon = BeaconSender(host, self._radio, self.component.drone_id, self.component.settings.comm.key)

    def work(self) -> float:
        self.host.guarded(self._beacon.work, self.now_ns())
        return min(super().work(), self._beacon.until_due_s)

    def node_for(self, topic: Topic[Any]) -> Node:
        return self._radio if topic is PACKETS else self.host.node

    def silent_inputs(self) -> list[str]:
        if PACKETS not in self._listeners or time.monotonic() - self._started_s < silence.SILENT_AFTER_S:
            return []
        if problems := silence.mismatches(self._listeners[PACKETS]):
            return [f"On {PACKETS.name}, {problem}" for problem in problems]
        if self._radio.count_publishers(PACKETS.name) > 1:
            return []
        hiding = discovery.hiding_variable() if self._radio is self.host.node else ""
        advice = (
            f"{hiding} hides other computers unless ros.swarm_domain is set."
            if hiding
            else "All need that domain and one network; where it has no multicast, set ros.swarm_peers."
        )
        domain = self._radio.context.get_domain_id()
        return [f"Waiting for {PACKETS.name} from a teammate, and DDS has found none in domain {domain}. {advice}"]

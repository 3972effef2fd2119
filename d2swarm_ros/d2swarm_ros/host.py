"""A node's main loop, and its way to talk."""

import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import rclpy
from rclpy.duration import Duration
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.errors import InputError
from d2swarm_core.topics import M, Topic
from d2swarm_ros import wire
from d2swarm_ros.listener import Bus, Listener, LocalListener

_SERVICE_PERIOD_S = 0.2  # the wait costs as much as it has to watch, so services are left out of most


def start_node(
    name: str, namespace: str = "", arguments: Sequence[str] = (), domain: int | None = None, **options: Any
) -> Node:
    """A node in a context of its own. Signals are left to the caller, which has results to save."""
    context = rclpy.Context()
    rclpy.init(args=list(arguments), context=context, domain_id=domain, signal_handler_options=SignalHandlerOptions.NO)
    return Node(name, namespace=namespace, context=context, **options)


class Host:
    """Handles what has arrived on all topics in the order of its publication, as replay does.

    An executor would take the topics in turn, so that a frame could overtake its IMU samples. Hosts that share a bus
    share their ROS node too. Each has a thread, and the main thread's serves the node's parameters.
    """

    def __init__(self, node: Node, name: str = "", bus: Bus | None = None) -> None:
        self.node, self.name, self.log, self._bus = node, name or node.get_name(), node.get_logger(), bus
        self.on_failure: Callable[[str], None] = self.log.error
        self._owns_node = bus is None or threading.current_thread() is threading.main_thread()
        self._nodes = [node] if self._owns_node else []
        self._services = list(node.services) if self._owns_node else []
        self._clocks = [it for it in list(node.subscriptions) if it.topic.endswith("/clock")]  # rclpy's own
        self._bell = node.create_guard_condition(lambda: None)  # rung for a message on the bus
        self._listeners: list[Listener] = []
        self._publishers: dict[Topic[Any], Any] = {}
        self._failures: Counter[str] = Counter()
        self._wait_set: Any = None
        self._is_serving, self._serve_s = False, 0.0

    def adopt(self, node: Node) -> Node:
        """Also serve a node in another domain."""
        self._nodes.append(node)
        return node

    def clock_ns(self) -> int:
        """0 with use_sim_time, until /clock has been heard."""
        return int(self.node.get_clock().now().nanoseconds) if self._clocks else time.time_ns()

    def cpu_s(self) -> float:
        """With a bus, a thread's own. The main thread's then includes that of DDS."""
        if self._bus is None:
            return time.process_time()
        return time.process_time() - sum([*self._bus.cpu_s.values()]) if self._owns_node else time.thread_time()

    def advertise(self, topic: Topic[Any], node: Node | None = None) -> None:
        for each in (topic, *wire.former_topics(topic)):
            name, qos = wire.name(each), wire.qos(each)
            self._publishers[each] = (node or self.node).create_publisher(wire.ros_type(each), name, qos)

    def send(self, topic: Topic[M], message: M) -> int:
        """Returns the bytes that went to DDS."""
        for former, convert in wire.former_topics(topic).items():
            if self._publishers[former].get_subscription_count():
                self._publishers[former].publish(wire.encode(convert(message)))
        if bus := self._bus_for(topic):
            bus.send(topic, message, wire.is_latched(topic))
            if not self._is_wanted_on_dds(topic):
                return 0
        data = wire.encode(message)
        self._publishers[topic].publish(data)
        return len(data)

    def is_wanted(self, topic: Topic[Any]) -> bool:
        if self._bus and self._bus.is_wanted(topic):
            return True
        return any(map(self._is_wanted_on_dds, (topic, *wire.former_topics(topic))))

    def flush(self, timeout_s: float) -> None:
        """Wait until subscribers have all that was sent."""
        deadline_s = time.monotonic() + timeout_s
        for publisher in self._publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=max(deadline_s - time.monotonic(), 0.0)))

    def listen(
        self, topic: Topic[M], handler: Callable[[M], None], node: Node | None = None, prefix: str = ""
    ) -> Listener:
        name, qos = prefix + wire.name(topic), wire.qos(topic)
        if bus := self._bus_for(topic):
            self._listeners.append(listener := LocalListener(topic, qos.depth, handler, self._bell.trigger))
            bus.add(listener)
            return listener
        return self.listen_raw(wire.ros_type(topic), name, qos, lambda data: handler(wire.decode(data, topic)), node)

    def listen_raw(
        self,
        ros_type: Any,
        name: str,
        qos: QoSProfile,
        handler: Callable[[Any], None],
        node: Node | None = None,
        as_bytes: bool = True,
    ) -> Listener:
        node = node or self.node
        listener = Listener(node, node.create_subscription(ros_type, name, lambda _: None, qos, raw=as_bytes), handler)
        self._listeners.append(listener)
        self._wait_set = None
        return listener

    def stop_listening(self, listener: Listener) -> None:
        self._listeners.remove(listener)
        self._wait_set, listener.handler = None, lambda _: None
        if isinstance(listener, LocalListener) and self._bus:
            self._bus.remove(listener)
        else:
            listener.node.destroy_subscription(listener.subscription)

    def serve(self, service_type: Any, name: str, handler: Callable[[Any, Any], Any]) -> None:
        self._services.append(self.node.create_service(service_type, name, handler))
        self._wait_set = None

    def step(self, timeout_s: float) -> None:
        """Wait for a message, at most so long, and handle all that have come. A service may call it."""
        if self._bus and not self._owns_node:
            self._bus.cpu_s[id(self)] = time.thread_time()
        if self._wait(timeout_s) and not self._is_serving:
            self._is_serving = True
            for service in self._services:
                self.guarded(_answer, service)
            self._is_serving = False
        for _, listener, message, info in sorted(self._take_all(), key=itemgetter(0)):
            listener.note(info)
            self.guarded(listener.handler, message)

    def guarded(self, action: Callable[..., Any], *arguments: Any) -> None:
        """A drone in flight goes on after a failure. It is told the 1st, 10th, 100th... time."""
        try:
            action(*arguments)
        except Exception as error:
            place = str(traceback.extract_tb(error.__traceback__)[-1])
            self._failures[place] += 1
            if str(count := self._failures[place]).rstrip("0") != "1":
                return
            if isinstance(error, InputError | OSError):
                self.on_failure(f"{error}{f' ({count} times)' if count > 1 else ''}")
            else:
                self.log.error(traceback.format_exc())
                self.on_failure(
                    f"d2swarm met a bug of its own ({count} times): {error!r}. Please report it, with the log."
                )

    def close(self) -> None:
        self._wait_set = None
        for node in reversed(self._nodes):
            node.destroy_node()
            node.context.try_shutdown()

    def _bus_for(self, topic: Topic[Any]) -> Bus | None:
        return None if topic.name.startswith("/") else self._bus

    def _is_wanted_on_dds(self, topic: Topic[Any]) -> bool:
        return wire.is_latched(topic) or bool(self._publishers[topic].get_subscription_count())

    def _wait(self, timeout_s: float) -> bool:
        """True when a service has been called. /clock wakes nobody: it is read along with the rest.

        An urgent listener's messages are handled in here, and do not end the wait.
        """
        if self._wait_set is None:
            sizes = (len(self._listeners), 1, 0, 0, len(self._services), 0)
            self._wait_set = rclpy_implementation.WaitSet(*sizes, self.node.context.handle)
        wait_set, now_s = self._wait_set, time.monotonic()
        deadline_s, watches_all = now_s + timeout_s, now_s >= self._serve_s
        if watches_all:
            self._serve_s = now_s + _SERVICE_PERIOD_S
        services = [service.handle for service in self._services] if watches_all else []
        handles = [it.subscription.handle for it in self._listeners if it.wakes and it.subscription]
        urgent = None if watches_all else next((it for it in self._listeners if it.is_urgent), None)
        while True:
            wait_set.clear_entities()
            if self._bus:
                wait_set.add_guard_condition(self._bell.handle)
            for handle in handles:
                wait_set.add_subscription(handle)
            for handle in services:
                wait_set.add_service(handle)
            wait_set.wait(round(max(deadline_s - now_s, 0.0) * NS_PER_S))
            if not urgent or wait_set.get_ready_entities("subscription") != [urgent.handle_id]:
                return watches_all and bool(wait_set.get_ready_entities("service"))
            if taken := urgent.take():
                self.guarded(urgent.handler, taken[0])
            now_s, has_rung = time.monotonic(), self._bus and wait_set.get_ready_entities("guard_condition")
            if has_rung or now_s >= deadline_s or wait_set is not self._wait_set:
                return False

    def _take_all(self) -> list[tuple[int, Listener, Any, dict[str, Any]]]:
        """Asking an empty subscription costs as much as taking a message, so the wait says which to begin with.

        Nothing earlier may be left on another topic. The wait has shown that for the messages that ended it. If a later
        one is found, all topics are asked until none has more.
        """
        ready = self._wait_set.get_ready_entities("subscription") if self._wait_set else ()
        listeners = [it for it in self._listeners if it.handle_id in ready]
        inbox = [(taken[1]["source_timestamp"], it, *taken) for it in listeners if (taken := it.take())]
        known_until_ns = max((info["received_timestamp"] for *_, info in inbox), default=0)
        listeners += [it for it in self._listeners if not (it.wakes and it.subscription)]
        while listeners:
            count = len(inbox)
            for listener in listeners:
                while taken := listener.take():
                    inbox.append((taken[1]["source_timestamp"], listener, *taken))
            is_open = any(not 0 < info["received_timestamp"] <= known_until_ns for *_, info in inbox[count:])
            listeners = self._listeners if is_open and len(inbox) <= 1000 else []
        for clock in self._clocks:
            while taken := clock.handle.take_message(clock.msg_type, False):
                clock.callback(taken[0])
        return inbox


def _answer(service: Any) -> None:
    request, header = service.handle.service_take_request(service.srv_type.Request) or (None, None)
    if header is not None:
        service.send_response(service.callback(request, service.srv_type.Response()), header)

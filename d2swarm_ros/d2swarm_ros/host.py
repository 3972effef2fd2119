"""A node's main loop, and its way to talk."""

import contextlib
import functools
import os
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import rclpy
from rclpy.duration import Duration
from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.errors import InputError
from d2swarm_core.topics import M, Topic
from d2swarm_ros import wire

_SERVICE_PERIOD_S = 0.05  # the wait costs as much as it has to watch, so services are left out of most


def start_node(
    name: str, namespace: str = "", arguments: Sequence[str] = (), domain: int | None = None, **options: Any
) -> Node:
    """A node in a context of its own. Signals are left to the caller, which has results to save."""
    context = rclpy.Context()
    rclpy.init(args=list(arguments), context=context, domain_id=domain, signal_handler_options=SignalHandlerOptions.NO)
    return Node(name, namespace=namespace, context=context, **options)


@contextlib.contextmanager
def environment(**variables: str) -> Iterator[None]:
    """ROS 2 reads how to discover others from the environment, when a context starts."""
    before = os.environ.copy()
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


class Listener:
    """A subscription, with when it last heard anything."""

    def __init__(self, node: Node, subscription: Any, handler: Callable[[Any], None]) -> None:
        self.node, self.subscription, self.handler = node, subscription, handler
        self.wakes = True  # False leaves its messages queued until something else wakes the node
        self.is_urgent = False  # True hands a message on before the other topics are even looked at
        self.heard_s = time.monotonic()
        self.received_ns = 0  # when DDS got the message being handled, on the wall clock
        self.lost = 0  # by the queue or the transport; it means something only for a topic with one publisher
        self._sequence = 0

    def note(self, info: dict[str, Any]) -> None:
        sequence = info["publication_sequence_number"] or 0
        self.lost += max(0, sequence - self._sequence - 1) if self._sequence else 0
        self._sequence, self.received_ns, self.heard_s = sequence, info["received_timestamp"], time.monotonic()


class Host:
    """Handles what has arrived on all topics in the order of its publication, as replay does.

    An executor would take the topics in turn, so that a frame could overtake its IMU samples.
    """

    def __init__(self, node: Node) -> None:
        self.node, self.log = node, node.get_logger()
        self.on_failure: Callable[[str], None] = self.log.error
        self._nodes = [node]
        self._listeners: list[Listener] = []
        self._publishers: dict[Topic[Any], Any] = {}
        self._inbox: list[tuple[int, Listener, Any, dict[str, Any]]] = []
        self._failures: Counter[str] = Counter()
        self._executor = SingleThreadedExecutor(context=node.context)  # for services alone
        self._executor.add_node(node)
        self._wait_set: Any = None
        self._is_serving, self._watches_all, self._serve_s = False, True, 0.0

    def adopt(self, node: Node) -> Node:
        """Also serve a node in another domain."""
        self._nodes.append(node)
        return node

    def clock_ns(self) -> int:
        """0 with use_sim_time, until /clock has been heard."""
        return int(self.node.get_clock().now().nanoseconds)

    def advertise(self, topic: Topic[Any], node: Node | None = None) -> None:
        publisher = (node or self.node).create_publisher(wire.ros_type(topic), wire.name(topic), wire.qos(topic))
        self._publishers[topic] = publisher

    def send(self, topic: Topic[M], message: M) -> int:
        """The message's size in bytes."""
        data = wire.encode(message)
        self._publishers[topic].publish(data)
        return len(data)

    def is_wanted(self, topic: Topic[Any]) -> bool:
        return wire.is_latched(topic) or bool(self._publishers[topic].get_subscription_count())

    def flush(self, timeout_s: float) -> None:
        """Wait until subscribers have all that was sent."""
        deadline_s = time.monotonic() + timeout_s
        for publisher in self._publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=max(deadline_s - time.monotonic(), 0.0)))

    def listen(
        self, topic: Topic[M], handler: Callable[[M], None], node: Node | None = None, prefix: str = ""
    ) -> Listener:
        name, qos = prefix + wire.name(topic), wire.qos(topic)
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
        def take(message: Any, info: dict[str, Any]) -> None:
            self._inbox.append((info["source_timestamp"], listener, message, info))

        node = node or self.node
        listener = Listener(node, node.create_subscription(ros_type, name, take, qos, raw=as_bytes), handler)
        self._listeners.append(listener)
        self._wait_set = None
        return listener

    def stop_listening(self, listener: Listener) -> None:
        self._listeners.remove(listener)
        self._wait_set, listener.handler = None, lambda _: None
        listener.node.destroy_subscription(listener.subscription)

    def serve(self, service_type: Any, name: str, handler: Callable[[Any, Any], Any]) -> None:
        self.node.create_service(service_type, name, handler)
        self._wait_set = None

    def step(self, timeout_s: float) -> None:
        """Wait for a message, at most so long, and handle all that have come. A service may call it."""
        if self._wait(timeout_s) and not self._is_serving:
            self._is_serving = True
            self.guarded(functools.partial(self._executor.spin_once, 0))
            self._is_serving = False
        if self._take_urgent():
            return
        while self._take_all():  # until a pass finds nothing, so that nothing earlier is left on another topic
            if len(self._inbox) > 1000:
                break
        inbox, self._inbox = sorted(self._inbox, key=itemgetter(0)), []
        for _, listener, message, info in inbox:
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
        self._executor.shutdown()
        for node in reversed(self._nodes):
            node.destroy_node()
            node.context.try_shutdown()

    def _wait(self, timeout_s: float) -> bool:
        """True when a service has been called. /clock wakes nobody: it is read along with the rest."""
        if self._wait_set is None:
            self._services = [service.handle for service in self.node.services]
            sizes = (len(self._listeners), 0, 0, 0, len(self._services), 0)
            self._wait_set = rclpy_implementation.WaitSet(*sizes, self.node.context.handle)
        self._wait_set.clear_entities()
        for listener in self._listeners:
            if listener.wakes:
                self._wait_set.add_subscription(listener.subscription.handle)
        self._watches_all = time.monotonic() >= self._serve_s
        if self._watches_all:
            self._serve_s = time.monotonic() + _SERVICE_PERIOD_S
            for service in self._services:
                self._wait_set.add_service(service)
        self._wait_set.wait(round(max(timeout_s, 0.0) * NS_PER_S))
        return bool(self._wait_set.get_ready_entities("service"))

    def _take_urgent(self) -> bool:
        """True if that was all to do for now. The other topics are read whenever services are."""
        urgent = [listener for listener in self._listeners if listener.is_urgent]
        if not urgent or self._watches_all or self._wait_set is None:
            return False
        if self._wait_set.get_ready_entities("subscription") != [it.subscription.handle.pointer for it in urgent]:
            return False
        for listener in urgent:
            subscription = listener.subscription
            while taken := subscription.handle.take_message(subscription.msg_type, subscription.raw):
                listener.note(taken[1])
                self.guarded(listener.handler, taken[0])
        return True

    def _take_all(self) -> bool:
        count = len(self._inbox)
        for node in self._nodes:
            for subscription in node.subscriptions:
                while taken := subscription.handle.take_message(subscription.msg_type, subscription.raw):
                    # rclpy's own subscription, to /clock, takes no message info.
                    subscription.callback(*taken[: 1 if subscription.topic.endswith("/clock") else 2])
        return len(self._inbox) > count

"""The node that users talk to: standard outputs, diagnostics, and the saved run."""

import functools
import time
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from diagnostic_msgs.msg import DiagnosticArray
from std_srvs.srv import Trigger

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.drone import estimator_name
from d2swarm_core.errors import InputError
from d2swarm_core.messages.health import HealthState
from d2swarm_core.messages.nodes import FINISH_REQUESTS, NODE_STATUS, SETUP, FinishRequest, NodeStatus, Setup
from d2swarm_core.messages.odometry import ODOMETRY
from d2swarm_core.messages.status import EVENTS, Event, Level
from d2swarm_core.messages.teammates import TEAMMATE_POSES
from d2swarm_core.settings import Settings
from d2swarm_core.topics import Topic
from d2swarm_ros import standard
from d2swarm_ros.drone_node import DroneNode
from d2swarm_ros.formation import FormationTopics
from d2swarm_ros.host import Host
from d2swarm_ros.odometry_outputs import OdometryOutputs
from d2swarm_ros.outputs import StandardOutputs
from d2swarm_ros.plan import NodePlan, node_names
from d2swarm_ros.silence import SILENT_AFTER_S

_STALE = 3  # the level after Level.ERROR in a DiagnosticStatus
_FOLLOW_PERIOD_S = 0.2
_WAKING = (ODOMETRY, TEAMMATE_POSES)  # health comes just ahead of odometry
_EVENT_SHOWN_S = 10.0
_SETTLE_S = 1.0  # for DDS to connect the topics of the last node that started
_FINISH_TIMEOUT_S = 8.0  # ros2 launch kills a node 10 s after Ctrl-C

_Entry = tuple[str, int, str, dict[str, Any]]  # of /diagnostics: a name, a level, a message and values


class RunSink(Protocol):
    """Where the run is kept."""

    @property
    def subscriptions(self) -> Mapping[Topic[Any], Callable[[Any], None]]: ...

    def update(self, now_ns: int, statuses: Mapping[str, NodeStatus]) -> None: ...

    def save(self, is_last: bool) -> str:
        """Returns a sentence that says where."""


class OutputNode(DroneNode):
    """Its phase is "running" once every node of the drone is, which is what a player waits for."""

    def __init__(self, host: Host, plan: NodePlan, settings: Settings, T_imu_body: Array | None, sink: RunSink) -> None:
        super().__init__(host)
        parts = node_names(plan.estimator, plan.solo, settings)[:-1]
        self._drone, self._parts, self._sink = f"uav{plan.id}", parts, sink
        warn = functools.partial(self.report, "body", level=Level.WARNING)
        self._odometry = OdometryOutputs(host, plan.id, settings, T_imu_body, warn)
        self._outputs = StandardOutputs(host, plan.id, self._odometry)
        is_pair = estimator_name(plan.estimator) == "variable_baseline"
        self._formation = FormationTopics(host, plan.id, settings.inputs, self.now_ns) if is_pair else None
        self._follow_s = 0.0
        self._statuses: dict[str, NodeStatus] = {}
        self._heard_s = dict.fromkeys(parts, time.monotonic())
        self._all_running_s: float | None = None
        self._events: dict[str, tuple[float, Event]] = {}  # the last warning or error of each kind
        self._diagnostics = host.node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        own: Mapping[Topic[Any], Any] = {NODE_STATUS: self._on_status, EVENTS: self._on_event, SETUP: self._on_setup}
        tables = (self._odometry.subscriptions, self._outputs.subscriptions, sink.subscriptions, own)  # by urgency
        for topic in {topic for table in tables for topic in table}:
            handlers = [table[topic] for table in tables if topic in table]
            host.listen(topic, functools.partial(self._deliver, handlers)).wakes = topic in _WAKING
        host.advertise(FINISH_REQUESTS)
        host.serve(Trigger, "save", self._on_save)

    def work(self) -> float:
        if time.monotonic() >= self._follow_s:
            self._follow_s = time.monotonic() + _FOLLOW_PERIOD_S
            self._odometry.follow_subscribers()
            self._outputs.follow_subscribers()
        if self.phase == "starting" and self._all_running_s and time.monotonic() - self._all_running_s > _SETTLE_S:
            self.host.log.info(f"Every node has started: {', '.join(self._parts)}.")
            self.begin_running()
        return super().work()

    def each_second(self) -> None:
        super().each_second()
        self._diagnostics.publish(standard.diagnostics(self.now_ns(), self._drone, self._diagnostic_entries()))
        self._outputs.publish_paths()
        if self._formation:
            self._formation.find_ranges()
        self._sink.update(self.now_ns(), self._statuses)

    def waiting_for(self) -> list[str]:
        absences = [reason for part in self._parts if (reason := self._absence(part))]
        autopilot = self._odometry.autopilot
        return absences + self._odometry.waiting_for() + (autopilot.problems() if autopilot else [])

    def stop(self) -> None:
        if self._odometry.autopilot:
            self._odometry.autopilot.close()
        self._wait_for_parts(lambda status: status.phase == "stopped")
        self._sink.update(self.now_ns(), self._statuses)
        self.host.log.info(self._sink.save(is_last=True))
        super().stop()

    def _deliver(self, handlers: list[Callable[[Any], None]], message: Any) -> None:
        for handler in handlers:
            self.host.guarded(handler, message)

    def _on_setup(self, setup: Setup) -> None:
        self.clock_offset_ns = setup.clock_offset_ns

    def _on_event(self, event: Event) -> None:
        if event.level > Level.INFO:
            self._events[event.kind] = (time.monotonic(), event)

    def _on_status(self, status: NodeStatus) -> None:
        self._statuses[status.node], self._heard_s[status.node] = status, time.monotonic()
        if self._all_running_s is None and all(map(self._is_running, self._parts)):
            self._all_running_s = time.monotonic()

    def _is_running(self, part: str) -> bool:
        return part in self._statuses and self._statuses[part].phase == "running"

    def _absence(self, part: str) -> str:
        if time.monotonic() - self._heard_s[part] <= SILENT_AFTER_S:
            return ""
        if part in self._statuses and self._statuses[part].phase != "starting":
            return f"The node {part} has gone silent: it has ended, or it hangs. See its log."
        return f"The node {part} is starting. The first start compiles it, which can take a few minutes."

    def _diagnostic_entries(self) -> list[_Entry]:
        entries = [self._health_entry(), *self._autopilot_entries()]
        for part in self._parts:
            name, status = f"{self._drone}: {part}", self._statuses.get(part)
            if status is None or self._absence(part):
                entries.append((name, _STALE, self._absence(part) or "starting", {}))
                continue
            values = {key: getattr(status, key) for key in ("frames", "dropped_frames", "cpu_s", "bytes_sent")}
            level = Level.WARNING if status.waiting_for or status.phase != "running" else Level.INFO
            entries.append((name, level, status.waiting_for.replace("\n", " ") or status.phase, values))
        recent = [event for heard_s, event in self._events.values() if time.monotonic() - heard_s < _EVENT_SHOWN_S]
        worst = max(recent, key=lambda event: event.level, default=Event(0, Level.INFO, "", "no warning lately"))
        return [*entries, (f"{self._drone}: events", worst.level, worst.text, {it.kind: it.text for it in recent})]

    def _health_entry(self) -> _Entry:
        """The three states of health are the levels OK, WARN and ERROR."""
        name, health, state = f"{self._drone}: health", self._odometry.health, self._odometry.state
        is_stale = state is None or self.now_ns() - state.t_ns > NS_PER_S
        if health is None or (is_stale and health.state != HealthState.LOST):
            why = " ".join(self._odometry.waiting_for()) or ("There is no odometry." if is_stale else "unknown")
            return name, _STALE, why, {}
        word = HealthState(health.state).name.lower()
        return name, health.state, health.reason or word, {"state": word, "cause": health.cause}

    def _autopilot_entries(self) -> list[_Entry]:
        if not (autopilot := self._odometry.autopilot):
            return []
        last, problems = autopilot.last, autopilot.problems() or ([] if autopilot.last else ["Waiting for odometry."])
        values = {"quality": last.quality, "reset_counter": last.reset_counter} if last else {}
        level = Level.WARNING if problems else Level.INFO
        return [(f"{self._drone}: autopilot", level, " ".join(problems) or "sending", values)]

    def _on_save(self, _: Any, response: Any) -> Any:
        number = time.time_ns()
        self.host.send(FINISH_REQUESTS, FinishRequest(number))
        late = self._wait_for_parts(lambda status: status.finished == number)
        try:
            self._sink.update(self.now_ns(), self._statuses)
            response.message = self._sink.save(is_last=False) + (f" No answer from: {', '.join(late)}." if late else "")
            response.success = not late
        except (InputError, OSError) as error:
            response.success, response.message = False, str(error)
        return response

    def _wait_for_parts(self, is_done: Callable[[NodeStatus], bool]) -> list[str]:
        """Go on working until every running part is done. Returns those that were not in time."""
        deadline_s = time.monotonic() + _FINISH_TIMEOUT_S
        while True:
            late = [part for part in self._parts if self._is_running(part) and not is_done(self._statuses[part])]
            if not late or time.monotonic() > deadline_s:
                return late
            self.host.step(0.05)

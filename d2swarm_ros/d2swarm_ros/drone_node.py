"""What every node of a drone does: keep the drone's time, and say how it is."""

import gc
import re
import time
from collections.abc import Callable

from d2swarm_core.messages.nodes import NODE_STATUS, NodeStatus
from d2swarm_core.messages.status import EVENTS, Event, Level
from d2swarm_ros.host import Host
from d2swarm_ros.silence import SILENT_AFTER_S

IDLE_S = 0.1
_STATUS_PERIOD_S = 1.0
_REMINDER_S = 30.0
_NO_CLOCK = "Waiting for /clock, since use_sim_time is set. Play the bag with --clock."


class DroneNode:
    def __init__(self, host: Host) -> None:
        self.host, self.name = host, host.name
        self.phase = "starting"
        self.clock_offset_ns = self.finished = self.bytes_sent = 0
        self._status_s = self._cpu_before_s = 0.0
        self._reasons_due_s: dict[str, float] = {}
        host.advertise(EVENTS)
        host.advertise(NODE_STATUS)
        host.on_failure = lambda text: self.report("failure", f"{self.name}: {text}", Level.ERROR)

    def run(self, is_stopping: Callable[[], bool]) -> None:
        rest_s = 0.0
        while not is_stopping():
            self.host.step(rest_s)
            rest_s = self.work()
            if time.monotonic() - self._status_s >= _STATUS_PERIOD_S:
                self.host.guarded(self.each_second)
        self.stop()

    def work(self) -> float:
        """Do what is due after messages were handled. Returns the seconds until more is due."""
        return IDLE_S

    def each_second(self) -> None:
        self._status_s = time.monotonic()
        self._log_reasons(self.send_status())

    def stop(self) -> None:
        self.phase = "stopped"
        self.send_status()
        self.host.flush(0.5)

    def waiting_for(self) -> list[str]:
        return [] if self.host.clock_ns() else [_NO_CLOCK]

    def frame_counts(self) -> tuple[int, int]:
        """Passed and dropped."""
        return 0, 0

    def now_ns(self) -> int:
        """On the sensors' clock."""
        return self.host.clock_ns() + self.clock_offset_ns

    def begin_running(self) -> None:
        if self.phase == "starting":
            gc.freeze()  # a full collection over the loaded libraries would stall the node for a frame or two
            self.phase, self._cpu_before_s = "running", self.host.cpu_s()
            self.send_status()

    def report(self, kind: str, text: str, level: Level = Level.INFO) -> None:
        self.send_event(Event(self.now_ns(), int(level), kind, text))

    def send_event(self, event: Event) -> None:
        # rclpy ties a severity to each line of code that logs.
        if event.level >= Level.ERROR:
            self.host.log.error(event.text)
        elif event.level == Level.WARNING:
            self.host.log.warning(event.text)
        else:
            self.host.log.info(event.text)
        self.host.send(EVENTS, event)

    def send_status(self) -> list[str]:
        reasons = self.waiting_for()
        cpu_s = self.host.cpu_s() - self._cpu_before_s
        counts = (self.finished, *self.frame_counts(), cpu_s, self.bytes_sent)
        self.host.send(NODE_STATUS, NodeStatus(self.name, self.phase, "\n".join(reasons), *counts))
        return reasons

    def _log_reasons(self, reasons: list[str]) -> None:
        """A reason is logged when it has lasted, and then now and again. Numbers in it may change meanwhile."""
        now_s, before = time.monotonic(), self._reasons_due_s
        self._reasons_due_s = {}
        for reason in reasons:
            key = re.sub(r"(?<![\w/])[\d.]+", "", reason)
            has_lasted = reason.startswith("Waiting for /") and reason != _NO_CLOCK  # a silent topic's has
            due_s = before.get(key, now_s + (0.0 if has_lasted else SILENT_AFTER_S - 0.5))
            if now_s >= due_s:
                self.host.log.warning(reason)
            self._reasons_due_s[key] = now_s + _REMINDER_S if now_s >= due_s else due_s

"""The doctor's node: it listens to a running drone, and publishes nothing."""

import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSCompatibility, ReliabilityPolicy, qos_check_compatible

from d2swarm_core.messages.radio import PACKETS, Packet
from d2swarm_core.settings import Settings
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.calibration import Calibration
from d2swarm_io.checks.findings import Diagnosis, Finding, Severity, fault_findings
from d2swarm_io.checks.live import LiveInput
from d2swarm_io.checks.topics import TopicWatch
from d2swarm_io.streams.reader import sensors_by_topic
from d2swarm_io.streams.selection import SensorTopics, sensor_kind
from d2swarm_io.streams.stamps import stamp_ns
from d2swarm_ros import silence
from d2swarm_ros.host import Host, start_node
from d2swarm_ros.part_node import radio_node
from d2swarm_ros.plan import choose_dds_profile, read_calibration
from d2swarm_ros.sensor_search import SensorSearch, listen_to_sensor, matching_qos

_SEARCH_S = 2 * silence.SILENT_AFTER_S
_IMU_DEPTH, _FRAME_DEPTH = 4000, 100

_Handler = Callable[[Any, int], None]  # takes a message, and when it arrived


def listen_to_drone(
    drone_id: int, calib: Path | None, settings: Settings, seconds: float, on_packet: Callable[[Packet], None]
) -> tuple[Diagnosis, int]:
    """What its sensors show, and the DDS domain in which the radio was listened to."""
    calibration, diagnosis = read_calibration(calib) if calib else None, Diagnosis()
    os.environ.update(choose_dds_profile("doctor", settings))
    host = Host(start_node("doctor", f"/uav{drone_id}", enable_rosout=False, start_parameter_services=False))
    host.on_failure = lambda text: diagnosis.findings.append(Finding("failure", text, severity=Severity.ERROR))
    try:
        radio, search = radio_node(host, settings.ros), SensorSearch(host, settings.inputs, calibration)
        host.listen(PACKETS, on_packet, radio)
        if _run(host, _SEARCH_S, search.proceed) and search.calibration:
            watch: _Drone | _Topics = _Drone(search.calibration, search.topics, settings.inputs)
        else:
            text = " ".join(search.reasons) or "The sensors' topics keep changing."
            diagnosis.findings.append(Finding("unusable", text, severity=Severity.FATAL))
            watch = _Topics(search.types, settings.inputs)
        streams = [_Stream(host, topic, search.types[topic], handle) for topic, handle in watch.handlers.items()]
        _run(host, seconds if streams else 0)
        for part in (*streams, watch):
            part.conclude(diagnosis)
        return diagnosis, radio.context.get_domain_id()
    finally:
        host.close()


def _run(host: Host, seconds: float, is_done: Callable[[], bool] = lambda: False) -> bool:
    end_s = time.monotonic() + seconds
    while time.monotonic() < end_s:
        host.step(0.05)
        if is_done():
            return True
    return False


class _Stream:
    """How one sensor topic travels."""

    def __init__(self, host: Host, topic: str, type_name: str, handle: _Handler) -> None:
        self.topic, self._handle = topic, handle
        self.ages_s: list[float] = []  # of each message's stamp, when it was published
        qos = matching_qos(host, topic, _IMU_DEPTH if sensor_kind(type_name) == "IMU" else _FRAME_DEPTH)
        self._is_reliable = qos.reliability == ReliabilityPolicy.RELIABLE
        self._listener = listen_to_sensor(host, topic, type_name, qos, self._take)

    def _take(self, message: Any) -> None:
        self.ages_s.append((self._listener.received_ns - stamp_ns(message)) / 1e9)
        self._handle(message, self._listener.received_ns)

    def conclude(self, diagnosis: Diagnosis) -> None:
        node, findings = self._listener.node, diagnosis.findings
        findings += _qos_findings(node, self.topic)
        if not self.ages_s:
            fix = "Check the driver's log, and any firewall between it and this computer."
            findings.append(Finding("silent", silence.explain(self._listener), fix, Severity.ERROR))
            return
        quality = "reliable" if self._is_reliable else "best effort"
        diagnosis.facts.append((self.topic, f"{quality}; stamps {median(self.ages_s):.3f} s behind the clock"))
        if (count := node.count_publishers(self.topic)) > 1:
            text = f"{self.topic} has {count} publishers."
            findings.append(
                Finding("publishers", text, "Stop all but one, or give each drone a namespace.", Severity.ERROR)
            )
        elif self._listener.lost > len(self.ages_s) / 100:
            text = f"{self._listener.lost} messages of {self.topic} were lost on the way, and {len(self.ages_s)} came."
            fix = "Publish it as reliable, and give the driver the DDS profile config/dds/on_board.xml."
            findings.append(Finding("lost messages", text, fix))


def _qos_findings(node: Node, topic: str) -> list[Finding]:
    findings = []
    for publisher in node.get_publishers_info_by_topic(topic):
        for subscriber in node.get_subscriptions_info_by_topic(topic):
            compatibility, reason = qos_check_compatible(publisher.qos_profile, subscriber.qos_profile)
            if compatibility == QoSCompatibility.ERROR:
                reason = reason.replace("ERROR: ", "").strip("; ")
                text = f"{subscriber.node_name} gets nothing from {publisher.node_name} on {topic}: {reason}."
                findings.append(Finding("qos", text, "Give the subscriber the publisher's QoS."))
    return findings


class _Drone:
    """The sensors of a calibrated drone, through the guards and checks that its nodes use."""

    def __init__(self, calibration: Calibration, topics: SensorTopics, settings: InputSettings) -> None:
        self._input = LiveInput(topics, calibration, settings, is_thorough=True)
        self.handlers: dict[str, _Handler] = {topic: partial(self._take, topic) for topic in sensors_by_topic(topics)}

    def conclude(self, diagnosis: Diagnosis) -> None:
        assert self._input.examination is not None
        judged, faults = self._input.examination.judge(), self._input.faults
        # Subscriptions begin one after another, so the first sets may lack an image.
        is_start = {kind for kind, count in faults.counts.items() if "missing image" in kind and count < 5}
        diagnosis.facts += judged.facts
        diagnosis.findings += judged.findings + self._input.take_findings()
        diagnosis.findings += [finding for finding in fault_findings(faults) if finding.kind not in is_start]
        diagnosis.calibration = judged.corrected(self._input.calibration)

    def _take(self, topic: str, message: Any, arrival_ns: int) -> None:
        self._input.add(topic, message, arrival_ns)
        self._input.examine()


class _Topics:
    """Whatever sensor topics there are, when they do not make up a drone."""

    def __init__(self, types: dict[str, str], settings: InputSettings) -> None:
        kinds = {topic: kind for topic, name in sorted(types.items()) if (kind := sensor_kind(name))}
        self._watches = {topic: TopicWatch(topic, kind, settings) for topic, kind in kinds.items()}
        self.handlers: dict[str, _Handler] = {topic: partial(self._take, topic) for topic in kinds}

    def conclude(self, diagnosis: Diagnosis) -> None:
        for watch in self._watches.values():
            watch.conclude(diagnosis)

    def _take(self, topic: str, message: Any, _: int) -> None:
        self._watches[topic].add(message)

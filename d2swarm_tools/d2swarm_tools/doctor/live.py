"""Listens to a running drone, and publishes nothing."""

import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSCompatibility, ReliabilityPolicy, qos_check_compatible

from d2swarm_core.errors import InputError
from d2swarm_core.settings import Settings
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.calibration import Calibration
from d2swarm_io.recordings.bag_source import decode_cloud
from d2swarm_io.streams.cameras import CameraSynchroniser
from d2swarm_io.streams.clouds import CloudDecoder
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.imu import ImuGuard, imu_batch, imu_sample
from d2swarm_io.streams.selection import SensorTopics, sensor_kind
from d2swarm_io.streams.stamps import StampGuard, stamp_ns
from d2swarm_ros import silence
from d2swarm_ros.host import Host, Listener, start_node
from d2swarm_ros.plan import choose_dds_profile, read_calibration
from d2swarm_ros.sensor_search import SensorSearch, import_type, matching_qos
from d2swarm_tools.doctor.examination import Examination
from d2swarm_tools.doctor.findings import Diagnosis, Finding, fault_findings
from d2swarm_tools.doctor.radio import RadioWatch
from d2swarm_tools.doctor.topics import TopicWatch

_SEARCH_S = 2 * silence.SILENT_AFTER_S
_IMU_DEPTH, _FRAME_DEPTH = 4000, 100
_CLOCKS_APART_S = 0.5

_Handlers = dict[str, Callable[[Any], None]]  # by topic


def examine_drone(drone_id: int, calib: Path | None, settings: Settings, seconds: float) -> Diagnosis:
    calibration, diagnosis = read_calibration(calib) if calib else None, Diagnosis()
    os.environ.update(choose_dds_profile("doctor", settings))
    host = Host(start_node("doctor", f"/uav{drone_id}", enable_rosout=False, start_parameter_services=False))
    host.on_failure = lambda text: diagnosis.findings.append(Finding("failure", text, is_error=True))
    try:
        radio, search = RadioWatch(host, drone_id, settings), SensorSearch(host, settings.inputs, calibration)
        if _run(host, _SEARCH_S, search.proceed) and search.calibration:
            watch: _Drone | _Topics = _Drone(search.calibration, search.topics, settings.inputs)
        else:
            text = " ".join(search.reasons) or "The sensors' topics keep changing."
            diagnosis.findings.append(Finding("unusable", text, is_error=True))
            watch = _Topics(search.types, settings.inputs)
        streams = [_Stream(host, topic, search.types[topic], handle) for topic, handle in watch.handlers.items()]
        _run(host, seconds if streams else 0)
        for part in (*streams, watch, radio):
            part.conclude(diagnosis)
        _compare_clocks(streams, diagnosis)
    finally:
        host.close()
    return diagnosis


def _run(host: Host, seconds: float, is_done: Callable[[], bool] = lambda: False) -> bool:
    end_s = time.monotonic() + seconds
    while time.monotonic() < end_s:
        host.step(0.05)
        if is_done():
            return True
    return False


class _Stream:
    """How one sensor topic travels."""

    def __init__(self, host: Host, topic: str, type_name: str, handle: Callable[[Any], None]) -> None:
        self.topic, self._handle = topic, handle
        self.ages_s: list[float] = []  # of each message's stamp, when it was published
        qos = matching_qos(host, topic, _IMU_DEPTH if sensor_kind(type_name) == "IMU" else _FRAME_DEPTH)
        self._is_reliable = qos.reliability == ReliabilityPolicy.RELIABLE
        self._listener: Listener = host.listen_raw(import_type(type_name), topic, qos, self._take, as_bytes=False)

    def _take(self, message: Any) -> None:
        self.ages_s.append((self._listener.received_ns - stamp_ns(message)) / 1e9)
        self._handle(message)

    def conclude(self, diagnosis: Diagnosis) -> None:
        node, findings = self._listener.node, diagnosis.findings
        findings += _qos_findings(node, self.topic)
        if not self.ages_s:
            fix = "Check the driver's log, and any firewall between it and this computer."
            findings.append(Finding("silent", silence.explain(self._listener), fix, True))
            return
        quality = "reliable" if self._is_reliable else "best effort"
        diagnosis.facts.append((self.topic, f"{quality}; stamps {median(self.ages_s):.3f} s behind the clock"))
        if (count := node.count_publishers(self.topic)) > 1:
            text = f"{self.topic} has {count} publishers."
            findings.append(Finding("publishers", text, "Stop all but one, or give each drone a namespace.", True))
        elif self._listener.lost > len(self.ages_s) / 100:
            text = f"{self._listener.lost} messages of {self.topic} were lost on the way, and {len(self.ages_s)} came."
            fix = "Publish it as reliable, and give the driver the DDS profile config/dds/on_board.xml."
            findings.append(Finding("lost messages", text, fix))


def _qos_findings(node: Node, topic: str) -> list[Finding]:
    findings = []
    for publisher in node.get_publishers_info_by_topic(topic):
        for subscriber in node.get_subscriptions_info_by_topic(topic):
            verdict, reason = qos_check_compatible(publisher.qos_profile, subscriber.qos_profile)
            if verdict == QoSCompatibility.ERROR:
                reason = reason.replace("ERROR: ", "").strip("; ")
                text = f"{subscriber.node_name} gets nothing from {publisher.node_name} on {topic}: {reason}."
                findings.append(Finding("qos", text, "Give the subscriber the publisher's QoS."))
    return findings


def _compare_clocks(streams: list[_Stream], diagnosis: Diagnosis) -> None:
    ages_s = {stream.topic: median(stream.ages_s) for stream in streams if stream.ages_s}
    order = sorted(ages_s, key=ages_s.__getitem__)
    if order and (apart_s := ages_s[order[-1]] - ages_s[order[0]]) > _CLOCKS_APART_S:
        text = f"The stamps of {order[-1]} are {apart_s:.1f} s behind those of {order[0]}."
        diagnosis.findings.append(Finding("clocks", text, "Set the drivers to stamp with one clock.", True))


class _Drone:
    """The sensors of a calibrated drone, through the guards that its nodes use."""

    def __init__(self, calibration: Calibration, topics: SensorTopics, settings: InputSettings) -> None:
        self._calibration, self._faults = calibration, Faults()
        self._examination, self._imu = Examination(calibration.rig), ImuGuard(settings, self._faults)
        self._cameras = CameraSynchroniser(calibration.rig.cameras, self._faults)
        self._clouds = CloudDecoder(calibration.lidar_time_offset_s)
        self._cloud_stamps = StampGuard[Any]("lidar", self._faults)
        if len(topics.cameras) > len(calibration.rig.cameras):
            raise InputError(f"The calibration has fewer cameras than there are topics: {', '.join(topics.cameras)}.")
        self.handlers: _Handlers = {topics.imu: self._on_imu, topics.lidar: self._on_cloud}
        self.handlers |= {topic: partial(self._on_image, index) for index, topic in enumerate(topics.cameras)}
        self.handlers.pop("", None)

    def conclude(self, diagnosis: Diagnosis) -> None:
        self._examination.conclude(diagnosis)
        # Subscriptions begin one after another, so the first sets may lack an image.
        is_start = {kind for kind, count in self._faults.counts.items() if "missing image" in kind and count < 5}
        diagnosis.findings += [finding for finding in fault_findings(self._faults) if finding.kind not in is_start]
        diagnosis.findings += [Finding("assumption", text) for text in self._calibration.warnings]

    def _on_imu(self, message: Any) -> None:
        if samples := self._imu.add(*imu_sample(message)):
            self._examination.add(imu_batch(samples))

    def _on_image(self, index: int, message: Any) -> None:
        for images in self._cameras.add(index, stamp_ns(message), message):
            self._examination.add(images)

    def _on_cloud(self, message: Any) -> None:
        for _, cloud in self._cloud_stamps.add(stamp_ns(message), message):
            if scan := decode_cloud(self._clouds, cloud, self._faults):
                self._examination.add(scan)


class _Topics:
    """Whatever sensor topics there are, when they do not make up a drone."""

    def __init__(self, types: dict[str, str], settings: InputSettings) -> None:
        kinds = {topic: kind for topic, name in sorted(types.items()) if (kind := sensor_kind(name))}
        self._watches = {topic: TopicWatch(topic, kind, settings) for topic, kind in kinds.items()}
        self.handlers: _Handlers = {topic: watch.add for topic, watch in self._watches.items()}

    def conclude(self, diagnosis: Diagnosis) -> None:
        for watch in self._watches.values():
            watch.conclude(diagnosis)

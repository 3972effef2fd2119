"""Finds the sensors' topics, and the rig when no calibration file gives it."""

import importlib
import re
import time
from dataclasses import replace
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy
from tf2_msgs.msg import TFMessage

from d2swarm_core.errors import InputError
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.calibration import Calibration
from d2swarm_io.calibration.ros import TransformTree, rig_from_ros
from d2swarm_io.streams.selection import SensorTopics, camera_info_topic, choose_topics, sensor_kind
from d2swarm_ros import silence, wire
from d2swarm_ros.host import Host, Listener
from d2swarm_ros.outputs import DEBUG_IMAGE, DENSE_CLOUD, LANDMARKS

_STEADY_S = 0.5  # DDS reports a driver's topics one by one


def import_type(type_name: str) -> Any:
    module, _, name = type_name.replace("/", ".").rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        raise InputError(f"The message type {type_name} is not installed. Source its driver's workspace.") from None


def matching_qos(host: Host, topic: str, depth: int) -> QoSProfile:
    """Reliable where every publisher is, since best effort loses large messages and reliable would not connect."""
    offers = [info.qos_profile.reliability for info in host.node.get_publishers_info_by_topic(topic)]
    return QoSProfile(depth=depth) if set(offers) == {ReliabilityPolicy.RELIABLE} else wire.best_effort(depth)


class SensorSearch:
    """Call `proceed` until it is true. Meanwhile `reasons` says what is missing."""

    def __init__(self, host: Host, settings: InputSettings, calibration: Calibration | None) -> None:
        self.calibration = calibration
        self.topics = SensorTopics("")
        self.types: dict[str, str] = {}
        self.reasons: list[str] = []
        self._host, self._settings = host, settings
        self._chosen_s = time.monotonic()
        self._tree = TransformTree()
        self._listeners: dict[str, Listener] = {}
        self._samples: dict[str, Any] = {}  # the last message of each topic that the rig is read from

    def proceed(self) -> bool:
        self.types = self._candidates()
        try:
            topics = choose_topics(self.types, self._settings, self.calibration)
        except InputError as error:
            self.reasons, self.topics = self._absent_topics() or [f"Waiting for sensors. {error}"], SensorTopics("")
            return False
        if topics != self.topics:
            self.topics, self._chosen_s = topics, time.monotonic()
        is_whole = all(topics.cameras) and len(topics.cameras) >= len(
            self.calibration.rig.cameras if self.calibration else ()
        )
        self.reasons = []
        if time.monotonic() - self._chosen_s < (_STEADY_S if is_whole else silence.SILENT_AFTER_S):
            return False
        try:
            self.calibration = self.calibration or self._read_rig()
        except InputError as error:
            self.reasons = [f"Waiting for the calibration. {error}"]
        if self.calibration:
            while self._listeners:
                self._host.stop_listening(self._listeners.popitem()[1])
        return self.calibration is not None

    def _candidates(self) -> dict[str, str]:
        """Topics in the drone's namespace hide others of their kind, and other drones' topics never count."""
        own, named = self._host.node.get_namespace() + "/", {*self._named_topics()}
        types = {
            topic: type_name
            for topic, type_name in silence.published_topics(self._host.node).items()
            if (sensor_kind(type_name) or type_name.endswith("/CameraInfo"))
            and topic.removeprefix(own) not in (LANDMARKS, DEBUG_IMAGE, DENSE_CLOUD)
            and (topic.startswith(own) or topic in named or not re.match(r"/uav\d+/", topic))
        }
        own_kinds = {sensor_kind(type_name) for topic, type_name in types.items() if topic.startswith(own)} - {""}
        return {
            t: name
            for t, name in types.items()
            if t.startswith(own) or t in named or sensor_kind(name) not in own_kinds
        }

    def _named_topics(self) -> dict[str, str]:
        """The kind of each topic that the settings name."""
        settings = self._settings
        named = {settings.imu_topic: "IMU", settings.lidar_topic: "LiDAR"} | dict.fromkeys(
            settings.camera_topics, "image"
        )
        return {"/" + topic.lstrip("/"): kind for topic, kind in named.items() if topic}

    def _absent_topics(self) -> list[str]:
        return [
            silence.unpublished(
                name, self.types, [topic for topic in self.types if sensor_kind(self.types[topic]) == kind]
            )
            for name, kind in self._named_topics().items()
            if not any(topic.endswith((name, f"{name}/compressed")) for topic in self.types)
        ]

    def _read_rig(self) -> Calibration | None:
        topics = self.topics
        infos = [camera_info_topic(topic, self.types) for topic in topics.cameras]
        if not all(infos):
            raise InputError(
                f"{topics.cameras[infos.index('')]} has no CameraInfo topic beside it. Give a file with --calib."
            )
        needed = [topics.imu, *infos, *([topics.lidar] if topics.lidar else [])]
        self._sample(needed)
        if missing := [self._listeners[topic] for topic in needed if topic not in self._samples]:
            self.reasons = [silence.explain(listener) for listener in missing if silence.is_silent(listener)]
            return None
        imu_frame = self._samples[topics.imu].header.frame_id
        lidar_frame = self._samples[topics.lidar].header.frame_id if topics.lidar else None
        calibration = rig_from_ros(
            imu_frame, [self._samples[it] for it in infos], lidar_frame, self._tree, topics.cameras
        )
        if calibration.warnings and time.monotonic() - self._chosen_s < silence.SILENT_AFTER_S:
            return None  # what had to be assumed may still come on /tf_static
        return replace(calibration, imu_topic=topics.imu)

    def _sample(self, topics: list[str]) -> None:
        host = self._host
        if "/tf_static" not in self._listeners:
            listener = host.listen_raw(TFMessage, "/tf_static", wire.latched(100), self._tree.add, as_bytes=False)
            self._listeners["/tf_static"] = listener
        for topic in set(topics) - set(self._listeners):

            def keep(message: Any, topic: str = topic) -> None:
                self._samples[topic] = message

            qos = matching_qos(host, topic, 1)
            qos.durability = host.node.get_publishers_info_by_topic(topic)[0].qos_profile.durability
            self._listeners[topic] = host.listen_raw(import_type(self.types[topic]), topic, qos, keep, as_bytes=False)

"""Finds the sensors' topics, and the rig when no calibration file gives it."""

import importlib
import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy
from tf2_msgs.msg import TFMessage

from d2swarm_core.errors import InputError
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.calibration import Calibration
from d2swarm_io.calibration.ros import TransformTree
from d2swarm_io.streams.assembly import Assembly
from d2swarm_io.streams.imu_messages import PX4_TYPE, imu_half, read_px4
from d2swarm_io.streams.livox import read_livox
from d2swarm_io.streams.selection import SensorTopics, choose_topics, sensor_kind
from d2swarm_ros import silence, standard, wire
from d2swarm_ros.host import Host, Listener
from d2swarm_ros.outputs import DEBUG_IMAGE, DENSE_CLOUD, LANDMARKS

RELAYED_IMU = "checked/imu_message"  # a sensor_msgs/Imu, where the drivers send none that can be used as it is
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


def listen_to_sensor(
    host: Host, topic: str, type_name: str, qos: QoSProfile, handle: Callable[[Any], None]
) -> Listener:
    """Messages are read from their bytes, which is faster than rclpy."""
    read: Callable[[bytes], Any] = partial(standard.read, type_name=type_name)
    if type_name.startswith("sensor_msgs/"):
        standard.prepare(type_name)
    else:
        read = read_px4 if type_name == PX4_TYPE else read_livox
    return host.listen_raw(import_type(type_name), topic, qos, lambda data: handle(read(data)))


class _NotHeardError(Exception):
    """No message has come yet on the topic that is its argument."""


class SensorSearch:
    """Call `proceed` until it is true. Meanwhile `reasons` says what is missing."""

    def __init__(
        self, host: Host, settings: InputSettings, calibration: Calibration | None, estimator: str | None = None
    ) -> None:
        self.calibration = self._given = calibration
        self._estimator = estimator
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
            topics = choose_topics(self.types, self._settings, self._given, self._estimator, self._imu_halves())
        except InputError as error:
            self.reasons, self.topics = self._absent_topics() or [f"Waiting for sensors. {error}"], SensorTopics("")
            return False
        if topics != self.topics:
            self.topics, self._chosen_s = topics, time.monotonic()
        is_whole = all(topics.cameras) and (
            not topics.cameras or len(topics.cameras) >= len(self._given.rig.cameras if self._given else ())
        )
        is_whole &= all(topic in self._samples for topic in self._listeners if topic in self._imus())
        self.reasons, waited_s = [], time.monotonic() - self._chosen_s
        if waited_s < (_STEADY_S if is_whole else silence.SILENT_AFTER_S):
            return False
        try:
            topics, calibration = Assembly(self.types, self._first, self._transforms).calibrate(topics, self._given)
        except InputError as error:
            self.reasons = [f"Waiting for the calibration. {error}"]
            return False
        except _NotHeardError as error:
            listener = self._listeners[error.args[0]]
            self.reasons = [silence.explain(listener)] if silence.is_silent(listener) else []
            return False
        is_assumed = calibration.warnings != (self._given.warnings if self._given else ())
        if is_assumed and "/tf_static" in self._listeners and waited_s < silence.SILENT_AFTER_S:
            return False  # what had to be assumed may still come on /tf_static
        self.topics, self.calibration = topics, calibration
        while self._listeners:
            self._host.stop_listening(self._listeners.popitem()[1])
        return True

    def _imus(self) -> list[str]:
        return [topic for topic, name in self.types.items() if name == "sensor_msgs/msg/Imu"]

    def _imu_halves(self) -> dict[str, str]:
        halves = {}
        for topic in self._imus() if len(self._imus()) > 1 else ():
            with suppress(_NotHeardError):
                halves[topic] = imu_half(self._first(topic))
        return halves

    def _candidates(self) -> dict[str, str]:
        """Topics in the drone's namespace hide others of their kind, and other drones' topics never count."""
        own, named = self._host.node.get_namespace() + "/", {*self._named_topics()}
        types = {
            topic: type_name
            for topic, type_name in silence.published_topics(self._host.node).items()
            if (sensor_kind(type_name) or type_name.endswith("/CameraInfo"))
            and topic.removeprefix(own) not in (LANDMARKS, DEBUG_IMAGE, DENSE_CLOUD, RELAYED_IMU)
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
        named = {settings.imu_topic: "IMU", settings.accel_topic: "IMU", settings.lidar_topic: "LiDAR"} | dict.fromkeys(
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

    def _transforms(self) -> TransformTree:
        if "/tf_static" not in self._listeners:
            listener = self._host.listen_raw(TFMessage, "/tf_static", wire.latched(100), self._tree.add, as_bytes=False)
            self._listeners["/tf_static"] = listener
        return self._tree

    def _first(self, topic: str) -> Any:
        if topic not in self._listeners:
            qos = matching_qos(self._host, topic, 1)
            qos.durability = self._host.node.get_publishers_info_by_topic(topic)[0].qos_profile.durability
            keep = partial(self._samples.__setitem__, topic)
            self._listeners[topic] = listen_to_sensor(self._host, topic, self.types[topic], qos, keep)
        if topic not in self._samples:
            raise _NotHeardError(topic)
        return self._samples[topic]

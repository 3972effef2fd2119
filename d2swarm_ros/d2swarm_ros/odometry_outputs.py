"""The airframe's odometry: at each frame, at the IMU's rate, in TF, and for the autopilot."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from nav_msgs import msg as nav_msgs
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.health import HEALTH, Health
from d2swarm_core.messages.nodes import SETUP, Setup
from d2swarm_core.messages.odometry import ODOMETRY, Odometry
from d2swarm_core.messages.teammates import MAP_FRAME, MapFrame
from d2swarm_core.settings import Settings
from d2swarm_core.settings.autopilot import BodySettings
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_core.topics import Topic
from d2swarm_io.calibration.ros import TransformTree
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.imu import ImuGuard
from d2swarm_ros import body, imu_rate, standard, wire
from d2swarm_ros.autopilot.estimates import EstimateStream
from d2swarm_ros.autopilot.topics import AutopilotOutputs
from d2swarm_ros.host import Host, Listener


class OdometryOutputs:
    """The host passes it the topics in `subscriptions`, and calls `follow_subscribers` often.

    Without `T_imu_body`, that is looked up in TF, and nothing is published until it is found.
    """

    def __init__(
        self, host: Host, drone_id: int, settings: Settings, T_imu_body: Array | None, warn: Callable[[str], None]
    ) -> None:
        self._host, self._settings, self._warn = host, settings, warn
        self.odom_frame, self.body_frame = f"uav{drone_id}/odom", f"uav{drone_id}/base_link"
        self._odometry = host.node.create_publisher(nav_msgs.Odometry, "odometry", 100)
        self._fast_odometry = host.node.create_publisher(nav_msgs.Odometry, "odometry/imu_rate", 100)
        self._tf = host.node.create_publisher(TFMessage, "/tf", 100)
        self.autopilot = AutopilotOutputs(host, drone_id, settings.autopilot) if settings.autopilot.is_on else None
        self._level = body.LevelCheck() if self.autopilot or settings.body != BodySettings() else None
        self._estimates: EstimateStream | None = None
        self._imu_listener: Listener | None = None
        self._setup: Setup | None = None
        self._wants_imu_rate = False
        self.health: Health | None = None
        self.T_imu_body: Array | None = None
        self._tree, self._imu_frame = TransformTree(), ""
        self._forget()
        if T_imu_body is None:
            host.listen_raw(TFMessage, "/tf_static", wire.latched(100), self._tree.add, as_bytes=False)
        else:
            self._mount(T_imu_body)
        self.subscriptions: dict[Topic[Any], Callable[[Any], None]] = {
            ODOMETRY: self._on_odometry,
            HEALTH: self._on_health,
            MAP_FRAME: self._on_map_frame,
            SETUP: self._on_setup,
        }
        standard.prepare("sensor_msgs/msg/Imu", "tf2_msgs/msg/TFMessage")
        imu_rate.warm_up()

    def follow_subscribers(self) -> None:
        self._wants_imu_rate = bool(self._fast_odometry.get_subscription_count())
        topic = self._setup.imu_topic if self._setup else ""
        if not (topic and (self._wants_imu_rate or self.autopilot or self.T_imu_body is None)):
            self._stop_imu()
        elif not self._imu_listener:
            self._imu_listener = self._host.listen_raw(Imu, topic, wire.best_effort(200), self._on_imu)
            self._imu_listener.is_urgent = True

    def waiting_for(self) -> list[str]:
        if self.T_imu_body is None and self._imu_frame:
            frames = f"from '{self._settings.body.frame}' (body.frame) to the IMU's frame '{self._imu_frame}'"
            return [f"Waiting for a transform {frames} on /tf_static. Until then, no odometry is published."]
        return []

    def _forget(self) -> None:
        self.state: Odometry | None = None
        self._map_frame: MapFrame | None = None
        is_checked = self._setup and "checked/" in self._setup.imu_topic  # by the sensor node, which has converted it
        inputs = InputSettings(gyro_unit="rad/s", accel_unit="m/s2") if is_checked else self._settings.inputs
        self._imu_guard = ImuGuard(inputs, Faults())  # the sensor node reports the faults
        self._predictor = imu_rate.Predictor(self.odom_frame, self.body_frame, self.T_imu_body)
        if self._estimates:
            self._estimates.restart()

    def _mount(self, T_imu_body: Array) -> None:
        self.T_imu_body = T_imu_body
        if self.autopilot:
            # The autopilot looks for a change, so a node that is started again should not begin where it was.
            self._estimates = EstimateStream(T_imu_body, self._settings.autopilot.rate_hz, int(time.time()) % 128)
            if self.health:
                self._estimates.on_health(self.health)
        self._forget()

    def _stop_imu(self) -> None:
        if self._imu_listener:
            self._host.stop_listening(self._imu_listener)
        self._imu_listener = None

    def _on_setup(self, setup: Setup) -> None:
        before, self._setup = self._setup, setup
        if before is None or (setup.life, setup.imu_topic) != (before.life, before.imu_topic):
            self._forget()
            self._stop_imu()

    def _on_health(self, health: Health) -> None:
        self.health = health
        if self._estimates:
            self._estimates.on_health(health)

    def _on_map_frame(self, frame: MapFrame) -> None:
        self._map_frame = frame

    def _on_odometry(self, state: Odometry) -> None:
        if self._estimates:
            self._estimates.on_odometry(state)
        is_finite = np.isfinite(state.T_odom_imu).all() and np.isfinite(state.velocity).all()
        self.state = state if is_finite and self.T_imu_body is not None else None
        self._predictor.start_from(self.state)
        if self.state is None or self.T_imu_body is None:
            return
        motion = body.body_motion(state, self.T_imu_body)
        if self._odometry.get_subscription_count():
            self._odometry.publish(standard.odometry(motion, self.odom_frame, self.body_frame))
        if self._tf.get_subscription_count():
            frame = self._map_frame
            T_map_odom = frame.T_map_odom if frame and frame.session == state.session else np.eye(4)
            links = [("map", self.odom_frame, T_map_odom), (self.odom_frame, self.body_frame, motion.T_odom_body)]
            self._tf.publish(standard.transforms(state.t_ns, links))
        if self._level and (warning := self._level.warning(motion)):
            self._warn(warning)

    def _on_imu(self, data: bytes) -> None:
        if self.T_imu_body is None:
            self._imu_frame = standard.read(data, "sensor_msgs/msg/Imu").header.frame_id or "(none)"
            if (T_body_imu := self._tree.lookup(self._settings.body.frame, self._imu_frame)) is not None:
                self._mount(lie.inverse(T_body_imu))
        samples = self._imu_guard.add(*standard.imu_sample(data))
        if self._estimates and self.autopilot and self._setup:
            for estimate in filter(None, map(self._estimates.add, samples)):
                self.autopilot.send(estimate, self._setup.clock_offset_ns)
        if not self._wants_imu_rate:
            self._predictor.keep(samples)
        elif serialised := self._predictor.add(samples):
            self._fast_odometry.publish(serialised)

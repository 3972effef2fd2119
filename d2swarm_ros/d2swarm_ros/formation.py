"""The standard topics of a pair that flies in formation: UWB ranges and goals in, setpoints out."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import Range

from d2swarm_core import lie
from d2swarm_core.errors import InputError
from d2swarm_core.messages.baseline import GOALS, RANGES, SETPOINTS, UwbRange, Waypoint
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.streams.selection import range_topic
from d2swarm_io.streams.stamps import stamp_ns
from d2swarm_ros import silence, standard, wire
from d2swarm_ros.host import Host, Listener


class FormationTopics:
    def __init__(self, host: Host, drone_id: int, settings: InputSettings, now_ns: Callable[[], int]) -> None:
        self._host, self._settings, self._now_ns, self._odom = host, settings, now_ns, f"uav{drone_id}/odom"
        self._ranges: Listener | None = None
        self._setpoints = host.node.create_publisher(PoseStamped, "setpoint", 10)
        host.advertise(RANGES)
        host.advertise(GOALS)
        host.listen_raw(PoseStamped, "goal", wire.best_effort(10), self._on_goal, as_bytes=False)
        host.listen(SETPOINTS, self._on_setpoint)

    def find_ranges(self) -> None:
        """Only one drone of the pair needs them, so their absence is for the estimator to tell."""
        if self._ranges is not None:
            return
        own = self._host.node.get_namespace() + "/"
        types = silence.published_topics(self._host.node)
        types = {topic: name for topic, name in types.items() if topic.startswith(own) or not topic.startswith("/uav")}
        try:
            topic = range_topic(types, self._settings)
        except InputError:
            return
        if topic:
            self._ranges = self._host.listen_raw(Range, topic, wire.best_effort(100), self._on_range, as_bytes=False)

    def _on_range(self, message: Any) -> None:
        if 0 < message.range < math.inf:
            self._host.send(RANGES, UwbRange(stamp_ns(message), message.range))

    def _on_goal(self, message: Any) -> None:
        p, q, frame = message.pose.position, message.pose.orientation, message.header.frame_id
        position, quaternion = np.array([p.x, p.y, p.z]), np.array([q.x, q.y, q.z, q.w])
        if frame not in ("", self._odom):
            raise InputError(f"A goal in the frame '{frame}' is ignored. Give it in {self._odom}.")
        if not (np.isfinite(position).all() and abs(np.linalg.norm(quaternion) - 1) < 0.01):
            raise InputError(f"A goal at {position} with the quaternion {quaternion} is ignored: it is not a pose.")
        self._host.send(GOALS, Waypoint(self._now_ns(), position, lie.nearest_yaw(lie.from_quaternion(quaternion))))

    def _on_setpoint(self, setpoint: Waypoint) -> None:
        T_odom_imu = lie.pose(lie.yaw_rotation(setpoint.yaw), setpoint.position)
        self._setpoints.publish(standard.pose(standard.header(setpoint.t_ns, self._odom), T_odom_imu))

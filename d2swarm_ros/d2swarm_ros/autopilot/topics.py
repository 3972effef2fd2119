"""The autopilot's outputs of a drone under ROS 2: MAVLink, PX4's DDS bridge, and MAVROS."""

import dataclasses
import time
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.exceptions import InvalidTopicNameException

from d2swarm_core import lie
from d2swarm_core.errors import InputError
from d2swarm_core.settings.autopilot import AutopilotSettings
from d2swarm_ros import standard
from d2swarm_ros.autopilot.estimates import FAILED, Estimate, in_frd
from d2swarm_ros.autopilot.mavlink import MavlinkLink
from d2swarm_ros.host import Host
from d2swarm_ros.interfaces import require_px4_msgs

_MAVROS_FRAMES = "odom", "base_link"  # it knows the way from these two to the autopilot's, and from no others


class AutopilotOutputs:
    """Stamps go out on the node's clock, which is the one that MAVROS and PX4's bridge synchronise."""

    def __init__(self, host: Host, drone_id: int, settings: AutopilotSettings) -> None:
        self._host = host
        self.last: Estimate | None = None
        self._sent_s = 0.0
        self._mavros = self._publisher(Odometry, "mavros_topic", settings.mavros_topic)
        self._px4 = None
        if settings.px4_topic:
            require_px4_msgs()
            from px4_msgs.msg import VehicleOdometry

            self._px4 = self._publisher(VehicleOdometry, "px4_topic", settings.px4_topic)
        self._link = MavlinkLink(settings, drone_id, host.clock_ns) if settings.mavlink else None
        if self._link:
            self._link.start()

    def send(self, estimate: Estimate, clock_offset_ns: int) -> None:
        t_ns = estimate.motion.t_ns - clock_offset_ns
        self.last, self._sent_s = estimate, time.monotonic()
        if self._link:
            self._link.send(estimate, t_ns)
        if self._px4:
            self._px4.publish(_vehicle_odometry(self._px4.msg_type, estimate, t_ns, self._host.clock_ns()))
        if self._mavros and estimate.quality != FAILED:  # the message has no field to say so
            self._mavros.publish(standard.odometry(dataclasses.replace(estimate.motion, t_ns=t_ns), *_MAVROS_FRAMES))

    def problems(self) -> list[str]:
        unheard = [it.topic_name for it in (self._px4, self._mavros) if it and not it.get_subscription_count()]
        problems = [f"Nobody subscribes to {name}, the autopilot's topic." for name in unheard]
        if self.last and time.monotonic() - self._sent_s > 1.0:
            problems.append("Nothing is sent to the autopilot, because odometry is lost or has stopped.")
        if self._link and (problem := self._link.problem()):
            problems.append(problem)
        return problems

    def close(self) -> None:
        if self._link:
            self._link.close()

    def _publisher(self, ros_type: Any, setting: str, topic: str) -> Any:
        try:
            return self._host.node.create_publisher(ros_type, topic, 10) if topic else None
        except InvalidTopicNameException:
            raise InputError(f"autopilot.{setting} cannot be '{topic}': that is no name for a ROS topic.") from None


def _vehicle_odometry(ros_type: Any, estimate: Estimate, t_ns: int, now_ns: int) -> Any:
    motion = in_frd(estimate.motion)
    R = motion.T_odom_body[:3, :3].copy()
    vectors = {
        "position": motion.T_odom_body[:3, 3],
        "q": np.roll(lie.to_quaternion(R), 1),
        "velocity": motion.velocity,
        "angular_velocity": motion.angular_velocity,
        "position_variance": motion.covariance.diagonal()[3:],
        "orientation_variance": (R.T @ motion.covariance[:3, :3] @ R).diagonal(),
        "velocity_variance": motion.velocity_covariance.diagonal(),
    }
    return ros_type(
        timestamp=max(now_ns, t_ns) // 1000,
        timestamp_sample=t_ns // 1000,
        pose_frame=ros_type.POSE_FRAME_FRD,
        velocity_frame=ros_type.VELOCITY_FRAME_BODY_FRD,
        reset_counter=estimate.reset_counter,
        quality=estimate.quality,
        **{name: vector.astype(np.float32) for name, vector in vectors.items()},
    )

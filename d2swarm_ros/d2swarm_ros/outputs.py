"""A drone's results besides odometry, as standard ROS 2 messages. What nobody subscribes to is not computed."""

from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs import msg as nav_msgs
from sensor_msgs.msg import Image, PointCloud2

from d2swarm_core import codec, lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.dense import SURFACE, Surface
from d2swarm_core.messages.graph import TRAJECTORIES, Trajectory
from d2swarm_core.messages.nodes import SETUP, Setup
from d2swarm_core.messages.odometry import KEYFRAMES, Keyframe
from d2swarm_core.messages.sensors import KEYFRAME_IMAGES, Images
from d2swarm_core.messages.teammates import TEAMMATE_POSES, TeammatePoses
from d2swarm_core.messages.tracks import TRACKS, Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.topics import Topic
from d2swarm_ros import standard, wire
from d2swarm_ros.host import Host, Listener
from d2swarm_ros.odometry_outputs import OdometryOutputs

LANDMARKS, DEBUG_IMAGE, DENSE_CLOUD = "landmarks", "debug_image", "dense_cloud"
_PATH_POSES = 300
_DOT = np.ones((5, 5), np.uint8)


class StandardOutputs:
    """The host passes it the topics in `subscriptions`, and calls `follow_subscribers` often."""

    def __init__(self, host: Host, drone_id: int, odometry: OdometryOutputs) -> None:
        self._host, self._drone_id, self._odometry = host, drone_id, odometry
        self._odom, self._base = odometry.odom_frame, odometry.body_frame
        publisher = host.node.create_publisher
        self._path = publisher(nav_msgs.Path, "path", 1)
        self._map_path = publisher(nav_msgs.Path, "map_path", 1)
        self._landmarks = publisher(PointCloud2, LANDMARKS, 1)
        self._dense_cloud = publisher(PointCloud2, DENSE_CLOUD, 1)
        self._debug_image = publisher(Image, DEBUG_IMAGE, 1)
        self._teammates: dict[int, Any] = {}
        self._debug_listeners: list[Listener] = []
        self._dense_listeners: list[Listener] = []
        self._setup: Setup | None = None
        self._rig, self._session = Rig(), 0
        self._forget()
        self.subscriptions: dict[Topic[Any], Callable[[Any], None]] = {
            TEAMMATE_POSES: self._on_teammates,
            KEYFRAMES: self._on_keyframe,
            TRAJECTORIES: self._on_trajectory,
            SETUP: self._on_setup,
        }
        standard.prepare("geometry_msgs/msg/PoseWithCovarianceStamped", "diagnostic_msgs/msg/DiagnosticArray")
        codec.warm_up()

    def follow_subscribers(self) -> None:
        host = self._host
        if not self._dense_cloud.get_subscription_count():
            self._stop(self._dense_listeners)
        elif not self._dense_listeners:
            self._dense_listeners.append(host.listen(SURFACE, self._on_surface))
        if not self._debug_image.get_subscription_count():
            self._stop(self._debug_listeners)
        elif not self._debug_listeners:
            self._debug_listeners += [
                host.listen(KEYFRAME_IMAGES, self._on_images),
                host.listen(TRACKS, self._on_tracks),
            ]

    def publish_paths(self) -> None:
        if self._odometry.state is None:
            return
        if self._keyframes and self._path.get_subscription_count():
            self._path.publish(self._path_message(self._odom, list(self._keyframes), list(self._keyframes.values())))
        if self._trajectory and self._map_path.get_subscription_count():
            trajectory = self._trajectory
            self._map_path.publish(self._path_message("map", trajectory.keyframe_ids.tolist(), trajectory.T_map_imu))

    def _forget(self) -> None:
        self._trajectory: Trajectory | None = None
        self._tracks: Tracks | None = None
        self._keyframes: dict[int, Array] = {}

    def _stop(self, listeners: list[Listener]) -> None:
        while listeners:
            self._host.stop_listening(listeners.pop())

    def _on_setup(self, setup: Setup) -> None:
        if self._setup is None or setup.life != self._setup.life:
            self._forget()
            self._rig = wire.unpack_rig(setup.rig)
        self._setup = setup

    def _on_teammates(self, teammates: TeammatePoses) -> None:
        if self._odometry.T_imu_body is None:
            return
        head, T_body_imu = standard.header(teammates.t_ns, self._base), lie.inverse(self._odometry.T_imu_body)
        axes = np.zeros((6, 6))
        axes[:3, :3] = axes[3:, 3:] = T_body_imu[:3, :3]
        for n, teammate in enumerate(teammates.ids.tolist()):
            if teammate not in self._teammates:
                name = f"teammates/uav{teammate}"
                self._teammates[teammate] = self._host.node.create_publisher(PoseWithCovarianceStamped, name, 100)
            if self._teammates[teammate].get_subscription_count():
                T, covariance = T_body_imu @ teammates.T_imu_teammate[n], axes @ teammates.covariances[n] @ axes.T
                self._teammates[teammate].publish(standard.pose_with_covariance(head, T, covariance))

    def _on_keyframe(self, keyframe: Keyframe) -> None:
        if keyframe.session != self._session:
            self._keyframes, self._session = {}, keyframe.session
        self._keyframes[keyframe.id] = keyframe.T_odom_imu
        if len(self._keyframes) > 8 * _PATH_POSES:
            self._keyframes = dict(list(self._keyframes.items())[::2])
        if self._landmarks.get_subscription_count():
            points = lie.transform(keyframe.T_odom_imu, keyframe.points)
            self._landmarks.publish(standard.cloud(standard.header(keyframe.id, self._odom), points))

    def _on_trajectory(self, trajectory: Trajectory) -> None:
        if trajectory.drone == self._drone_id:
            self._trajectory = trajectory

    def _path_message(self, frame: str, stamps_ns: list[int], poses: Any) -> bytes:
        kept = np.unique(np.linspace(0, len(stamps_ns) - 1, min(_PATH_POSES, len(stamps_ns))).astype(int))
        head = standard.header(self._odometry.state.t_ns if self._odometry.state else 0, frame)
        return standard.path(head, [stamps_ns[n] for n in kept], np.asarray(poses)[kept] @ self._odometry.T_imu_body)

    def _on_surface(self, surface: Surface) -> None:
        head = standard.header(surface.t_ns, "map")
        self._dense_cloud.publish(standard.cloud(head, surface.points, ("x", "y", "z", "intensity")))

    def _on_tracks(self, tracks: Tracks) -> None:
        if tracks.is_keyframe:
            self._tracks = tracks

    def _on_images(self, images: Images) -> None:
        """The keyframe's images side by side, with a green dot on each feature. They follow its tracks."""
        if (tracks := self._tracks) is None or tracks.t_ns != images.t_ns:
            return
        height, panels = max(camera.height for camera in self._rig.cameras), []
        for index, (camera, grey) in enumerate(zip(self._rig.cameras, images.images, strict=True)):
            panel, dots = np.zeros((height, camera.width, 3), np.uint8), np.zeros((height, camera.width), np.uint8)
            panel[: camera.height] = 0 if grey is None else grey[..., None]
            x, y = np.rint(camera.lens.project(tracks.bearings[tracks.cameras == index])).astype(int).T
            dots[y.clip(0, height - 1), x.clip(0, camera.width - 1)] = 1
            panel[cv2.dilate(dots, _DOT) > 0] = (0, 255, 0)
            panels.append(panel)
        self._debug_image.publish(standard.image(standard.header(tracks.t_ns, self._base), np.hstack(panels)))

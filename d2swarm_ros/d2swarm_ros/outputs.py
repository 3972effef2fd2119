"""A drone's results as standard ROS 2 messages. What nobody subscribes to is not computed."""

import time
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs import msg as nav_msgs
from sensor_msgs.msg import Image, Imu, PointCloud2
from tf2_msgs.msg import TFMessage

from d2swarm_core import codec, lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.dense import SURFACE, Surface
from d2swarm_core.messages.graph import TRAJECTORIES, Trajectory
from d2swarm_core.messages.nodes import SETUP, Setup
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY, Keyframe, Odometry
from d2swarm_core.messages.sensors import KEYFRAME_IMAGES, Images
from d2swarm_core.messages.teammates import MAP_FRAME, TEAMMATE_POSES, MapFrame, TeammatePoses
from d2swarm_core.messages.tracks import TRACKS, Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_core.topics import Topic
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.imu import ImuGuard, imu_sample
from d2swarm_ros import imu_rate, standard, wire
from d2swarm_ros.host import Host, Listener

LANDMARKS, DEBUG_IMAGE, DENSE_CLOUD = "landmarks", "debug_image", "dense_cloud"
_FOLLOW_PERIOD_S = 0.04
_PATH_POSES = 300
_DOT = np.ones((5, 5), np.uint8)


class StandardOutputs:
    """The host passes it the topics in `subscriptions`, and calls `follow_subscribers` often."""

    def __init__(self, host: Host, drone_id: int, settings: InputSettings) -> None:
        self._host, self._drone_id, self._settings = host, drone_id, settings
        self._odom, self._base = f"uav{drone_id}/odom", f"uav{drone_id}/base_link"
        publisher = host.node.create_publisher
        self._odometry = publisher(nav_msgs.Odometry, "odometry", 100)
        self._fast_odometry = publisher(nav_msgs.Odometry, "odometry/imu_rate", 100)
        self._tf = publisher(TFMessage, "/tf", 100)
        self._path = publisher(nav_msgs.Path, "path", 1)
        self._map_path = publisher(nav_msgs.Path, "map_path", 1)
        self._landmarks = publisher(PointCloud2, LANDMARKS, 1)
        self._dense_cloud = publisher(PointCloud2, DENSE_CLOUD, 1)
        self._debug_image = publisher(Image, DEBUG_IMAGE, 1)
        self._teammates: dict[int, Any] = {}
        self._imu_listeners: list[Listener] = []
        self._debug_listeners: list[Listener] = []
        self._dense_listeners: list[Listener] = []
        self._setup: Setup | None = None
        self._rig, self._follow_s = Rig(), 0.0
        self._forget()
        self.subscriptions: dict[Topic[Any], Callable[[Any], None]] = {
            ODOMETRY: self._on_odometry,
            TEAMMATE_POSES: self._on_teammates,
            MAP_FRAME: self._on_map_frame,
            KEYFRAMES: self._on_keyframe,
            TRAJECTORIES: self._on_trajectory,
            SETUP: self._on_setup,
        }
        standard.prepare("sensor_msgs/msg/Imu", "tf2_msgs/msg/TFMessage")
        standard.prepare("geometry_msgs/msg/PoseWithCovarianceStamped", "diagnostic_msgs/msg/DiagnosticArray")
        codec.warm_up()
        imu_rate.warm_up()

    def follow_subscribers(self) -> None:
        if time.monotonic() < self._follow_s:
            return
        self._follow_s = time.monotonic() + _FOLLOW_PERIOD_S
        host, imu_topic = self._host, self._setup.imu_topic if self._setup else ""
        if not (imu_topic and self._fast_odometry.get_subscription_count()):
            self._stop(self._imu_listeners)
        elif not self._imu_listeners:
            self._imu_listeners.append(host.listen_raw(Imu, imu_topic, wire.best_effort(200), self._on_imu))
            self._imu_listeners[0].is_urgent = True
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
        if self._state and self._keyframes and self._path.get_subscription_count():
            self._path.publish(self._path_message(self._odom, list(self._keyframes), list(self._keyframes.values())))
        if self._state and self._trajectory and self._map_path.get_subscription_count():
            trajectory = self._trajectory
            self._map_path.publish(self._path_message("map", trajectory.keyframe_ids.tolist(), trajectory.T_map_imu))

    def _forget(self) -> None:
        self._state: Odometry | None = None
        self._map_frame: MapFrame | None = None
        self._trajectory: Trajectory | None = None
        self._images: Images | None = None
        self._keyframes: dict[int, Array] = {}
        self._imu_guard = ImuGuard(self._settings, Faults())  # the sensor node reports the faults
        self._predictor = imu_rate.Predictor(self._odom, self._base)

    def _stop(self, listeners: list[Listener]) -> None:
        while listeners:
            self._host.stop_listening(listeners.pop())

    def _on_setup(self, setup: Setup) -> None:
        if self._setup is None or setup.life != self._setup.life:
            self._forget()
            self._stop(self._imu_listeners)
            self._rig = wire.unpack_rig(setup.rig)
        self._setup = setup

    def _on_odometry(self, state: Odometry) -> None:
        if not (np.isfinite(state.T_odom_imu).all() and np.isfinite(state.velocity).all()):
            self._state = None
            self._predictor.start_from(None)
            return
        if self._state and state.session != self._state.session:
            self._keyframes.clear()
        self._state = state
        self._predictor.start_from(state)
        self._odometry.publish(standard.odometry(state, self._odom, self._base))
        if self._tf.get_subscription_count():
            frame = self._map_frame
            T_map_odom = frame.T_map_odom if frame and frame.session == state.session else np.eye(4)
            links = [("map", self._odom, T_map_odom), (self._odom, self._base, state.T_odom_imu)]
            self._tf.publish(standard.transforms(state.t_ns, links))

    def _on_imu(self, data: bytes) -> None:
        samples = self._imu_guard.add(*imu_sample(standard.read(data, "sensor_msgs/msg/Imu")))
        if message := self._predictor.add(samples):
            self._fast_odometry.publish(message)

    def _on_teammates(self, teammates: TeammatePoses) -> None:
        head = standard.header(teammates.t_ns, self._base)
        for n, teammate in enumerate(teammates.ids.tolist()):
            if teammate not in self._teammates:
                name = f"teammates/uav{teammate}"
                self._teammates[teammate] = self._host.node.create_publisher(PoseWithCovarianceStamped, name, 100)
            if self._teammates[teammate].get_subscription_count():
                data = standard.pose_with_covariance(head, teammates.T_imu_teammate[n], teammates.covariances[n])
                self._teammates[teammate].publish(data)

    def _on_map_frame(self, frame: MapFrame) -> None:
        self._map_frame = frame

    def _on_keyframe(self, keyframe: Keyframe) -> None:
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
        head = standard.header(self._state.t_ns if self._state else 0, frame)
        return standard.path(head, [stamps_ns[n] for n in kept], np.asarray(poses)[kept])

    def _on_surface(self, surface: Surface) -> None:
        head = standard.header(surface.t_ns, "map")
        self._dense_cloud.publish(standard.cloud(head, surface.points, ("x", "y", "z", "intensity")))

    def _on_images(self, images: Images) -> None:
        self._images = images

    def _on_tracks(self, tracks: Tracks) -> None:
        """The keyframe's images side by side, with a green dot on each feature."""
        if self._images is None or self._images.t_ns != tracks.t_ns:
            return
        height, panels = max(camera.height for camera in self._rig.cameras), []
        for index, (camera, grey) in enumerate(zip(self._rig.cameras, self._images.images, strict=True)):
            panel, dots = np.zeros((height, camera.width, 3), np.uint8), np.zeros((height, camera.width), np.uint8)
            panel[: camera.height] = 0 if grey is None else grey[..., None]
            x, y = np.rint(camera.lens.project(tracks.bearings[tracks.cameras == index])).astype(int).T
            dots[y.clip(0, height - 1), x.clip(0, camera.width - 1)] = 1
            panel[cv2.dilate(dots, _DOT) > 0] = (0, 255, 0)
            panels.append(panel)
        self._debug_image.publish(standard.image(standard.header(tracks.t_ns, self._base), np.hstack(panels)))

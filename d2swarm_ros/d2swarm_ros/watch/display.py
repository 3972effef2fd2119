"""The swarm for rviz2: every drone's pose and path, and markers that show them all, with the loop edges."""

from typing import Any

import numpy as np
from geometry_msgs.msg import Point, PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from std_msgs.msg import ColorRGBA
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker, MarkerArray

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_ros import standard
from d2swarm_ros.watch.swarm_view import SwarmView, WatchedDrone

_COLOURS = ("1f77b4", "ff7f0e", "2ca02c", "d62728", "9467bd", "8c564b", "e377c2", "bcbd22")  # as in swarm.rviz
_STATE_COLOURS = {"good": "ffffff", "degraded": "ffd000", "lost": "ff4040", "silent": "ff4040", "starting": "a0a0a0"}
_EDGE_COLOUR = "e0e0e0"
_AXES = 0.5 * np.array([[0, 0, 0], [1, 0, 0], [0, 0, 0], [0, 1, 0], [0, 0, 0], [0, 0, 1]])


class Display:
    """Only the first map is in the frame `map`. Each other has a frame of its own, which TF puts beside it."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._markers = node.create_publisher(MarkerArray, "/watch/markers", 1)
        self._tf = node.create_publisher(TFMessage, "/tf", 10)
        self._publishers: dict[int, tuple[Any, Any]] = {}
        self._shown_s: dict[int, float] = {}

    def show(self, view: SwarmView, now_s: float, t_ns: int) -> None:
        """All is stamped `t_ns`, the station's time, since the drones' clocks may differ."""
        markers, links = [Marker(action=Marker.DELETEALL)], []
        for number, (drones, offset_m) in enumerate(zip(view.maps(), view.offsets_m(), strict=True), 1):
            frame = "map" if number == 1 else f"watch/map_{number}"
            if number > 1:
                links.append(("map", frame, lie.pose(np.eye(3), np.array([offset_m, 0.0, 0.0]))))
            for drone in drones:
                self._publish(drone, standard.header(t_ns, frame), t_ns)
                if self._markers.get_subscription_count():
                    markers += _markers_of(drone, frame, drone.state(now_s), number)
        if links:
            self._tf.publish(standard.transforms(t_ns, links))
        self._markers.publish(MarkerArray(markers=markers))

    def _publish(self, drone: WatchedDrone, head: Any, t_ns: int) -> None:
        """A pose goes out once, so that a silent drone's does not look fresh."""
        if drone.id not in self._publishers:
            create, prefix = self._node.create_publisher, f"/watch/uav{drone.id}"
            self._publishers[drone.id] = create(PoseStamped, f"{prefix}/pose", 10), create(Path, f"{prefix}/path", 1)
        pose, path = self._publishers[drone.id]
        if self._shown_s.get(drone.id) != drone.heard_s and drone.has_fresh_pose:
            pose.publish(standard.pose(head, drone.beacon.T_map_imu))
        self._shown_s[drone.id] = drone.heard_s
        if path.get_subscription_count() and len(drone.path):
            path.publish(standard.path(head, [t_ns] * len(drone.path), lie.pose(np.eye(3), drone.path)))


def _markers_of(drone: WatchedDrone, frame: str, state: str, map_number: int) -> list[Marker]:
    def marker(name: str, kind: int, size: float, colour: str, points: Array) -> Marker:
        red, green, blue = (value / 255 for value in bytes.fromhex(colour))
        it = Marker(ns=name, id=drone.id, type=kind, color=ColorRGBA(r=red, g=green, b=blue, a=1.0))
        it.header.frame_id, it.pose.orientation.w = frame, 1.0
        it.points = [Point(x=x, y=y, z=z) for x, y, z in points.reshape(-1, 3).tolist()]
        if kind == Marker.TEXT_VIEW_FACING:
            it.pose.position, it.points, it.scale.z = it.points[0], [], size
        else:
            it.scale.x = size
        return it

    T, colour = drone.beacon.T_map_imu, _COLOURS[(drone.id - 1) % len(_COLOURS)]
    label = marker("labels", Marker.TEXT_VIEW_FACING, 0.4, _STATE_COLOURS[state], T[:3, 3] + [0, 0, 0.8])
    label.text = "\n".join([f"uav{drone.id}", *[state] * (state != "good"), *["unmerged"] * (map_number > 1)])
    markers = [label, marker("poses", Marker.LINE_LIST, 0.06, colour, lie.transform(T, _AXES))]
    if len(drone.path) > 1:
        markers.append(marker("paths", Marker.LINE_STRIP, 0.03, colour, drone.path))
    if drone.edges:
        markers.append(marker("loop_edges", Marker.LINE_LIST, 0.01, _EDGE_COLOUR, np.array(list(drone.edges.values()))))
    return markers

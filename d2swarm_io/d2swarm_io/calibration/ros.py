"""Calibration as ROS has it: CameraInfo, as a message or a file, and TF. Messages come from rosbags or rclpy."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core.arrays import Array
from d2swarm_core.errors import InputError
from d2swarm_core.lie import inverse, pose
from d2swarm_core.rig import Camera, Rig
from d2swarm_io.calibration.description import Calibration
from d2swarm_io.calibration.fields import Fields
from d2swarm_io.calibration.sensors import camera, pinhole


def matches(file: Fields) -> bool:
    return "camera_matrix" in file


def read(file: Fields) -> Calibration:
    """A file of camera_calibration, which knows the lens alone."""
    intrinsics = file.numbers("camera_matrix", 9)[[0, 4, 2, 5]].tolist()
    model, coefficients = file.text("distortion_model", "plumb_bob").lower(), file.numbers("distortion_coefficients")
    lens = pinhole(file, intrinsics, model, coefficients.tolist())
    size = (file.number("image_width"), file.number("image_height"))
    return Calibration(Rig((camera(file, lens, size, np.eye(4)),)), has_extrinsics=False)


class TransformTree:
    """The transforms of /tf_static. A later one replaces an earlier one of the same child."""

    def __init__(self) -> None:
        self.fallback: Array | None = None  # the answer of `between` for frames that nothing joins
        self._parents: dict[str, tuple[str, Array]] = {}

    def add(self, message: Any) -> None:
        """Take a tf2_msgs/TFMessage. Like tf2, ignore a transform that is not finite or not normalised."""
        for stamped in message.transforms:
            p, q = stamped.transform.translation, stamped.transform.rotation
            values = np.array([p.x, p.y, p.z, q.x, q.y, q.z, q.w], float)
            if (np.abs(values) < 1e9).all() and abs(np.linalg.norm(values[3:]) - 1) < 0.01:
                T_parent_child = pose(Rotation.from_quat(values[3:]).as_matrix(), values[:3])
                self._parents[stamped.child_frame_id.lstrip("/")] = stamped.header.frame_id.lstrip("/"), T_parent_child

    def lookup(self, a: str, b: str) -> Array | None:
        """T_a_b, or None where no chain joins the frames."""
        above_a, above_b = self._ancestors(a), self._ancestors(b)
        common = next((frame for frame in above_a if frame in above_b), None)
        return None if common is None else inverse(above_a[common]) @ above_b[common]

    def between(self, a: str, b: str) -> Array | None:
        """T_a_b of two sensors. That they name one frame says nothing of where they are."""
        T_a_b = None if a.lstrip("/") == b.lstrip("/") else self.lookup(a, b)
        return self.fallback if T_a_b is None else T_a_b

    def require(self, imu_frame: str, camera_frame: str) -> Array:
        T_imu_camera = self.between(imu_frame, camera_frame)
        if T_imu_camera is None:
            known = ", ".join(sorted({*self._parents, *(parent for parent, _ in self._parents.values())})) or "none"
            raise InputError(
                f"TF has no transform from the IMU's frame '{imu_frame}' to the camera's optical frame "
                f"'{camera_frame}' (frames known: {known}). Publish it on /tf_static, or give --calib; `d2swarm "
                "calibrate` makes such a file."
            )
        return T_imu_camera

    def _ancestors(self, frame: str) -> dict[str, Array]:
        """The frame's pose in itself and in each frame above it."""
        frame, T = frame.lstrip("/"), np.eye(4)
        poses = {frame: T}
        while frame in self._parents and self._parents[frame][0] not in poses:
            frame, T_parent_child = self._parents[frame]
            poses[frame] = T = T_parent_child @ T
        return poses


def rig_from_ros(
    imu_frame: str,
    camera_infos: Sequence[Any],
    lidar_frame: str | None,
    tree: TransformTree,
    image_topics: Sequence[str] = (),
) -> Calibration:
    """A rig from each camera's CameraInfo and from TF. Images on a topic with "rect" in its name are rectified."""
    topics = list(image_topics) or [f"cam{n}" for n in range(len(camera_infos))]
    infos = [_as_fields(info, topic) for info, topic in zip(camera_infos, topics, strict=True)]
    cameras: list[Camera] = []
    for info, topic in zip(infos, topics, strict=True):
        T_imu_raw = tree.require(imu_frame, info.text("frame"))
        if cameras and info.text("frame") == infos[0].text("frame"):
            T_imu_raw = T_imu_raw @ _pose_in_stereo_pair(infos[0], info)
        cameras.append(_camera(info, T_imu_raw, is_rectified="rect" in topic.lower().replace("unrect", "")))
    calibration = Calibration(Rig(tuple(cameras)))
    return calibration if lidar_frame is None else with_lidar(calibration, imu_frame, lidar_frame, tree)


def with_lidar(calibration: Calibration, imu_frame: str, lidar_frame: str, tree: TransformTree) -> Calibration:
    T_imu_lidar, warnings = tree.between(imu_frame, lidar_frame), calibration.warnings
    if T_imu_lidar is None:
        T_imu_lidar, seen = np.eye(4), f"TF has no transform from the IMU's frame '{imu_frame}' to '{lidar_frame}'"
        if imu_frame.lstrip("/") == lidar_frame.lstrip("/"):
            seen = f"Both name the frame '{imu_frame}', which Livox's driver also does for sensors that are 5 cm apart"
        warnings += (
            f"The LiDAR's place and the IMU's are taken to be the same. {seen}. If they are not, give --calib: "
            "a FAST-LIO config, `mid360` for that LiDAR, or the file that `d2swarm calibrate` writes.",
        )
    return replace(calibration, rig=replace(calibration.rig, T_imu_lidar=T_imu_lidar), warnings=warnings)


def _as_fields(info: Any, topic: str) -> Fields:
    """ROS 1 spells the matrices' names in upper case, and ROS 2 in lower."""
    values: dict[str, Any] = {k: list(getattr(info, k if hasattr(info, k) else k.upper())) for k in "dkrp"}
    roi = info.roi if info.roi.width else None
    values |= {
        "frame": info.header.frame_id,
        "model": info.distortion_model.lower(),
        "corner": [roi.x_offset, roi.y_offset] if roi else [0, 0],
        "size": [roi.width, roi.height] if roi else [info.width, info.height],
        "binning": [max(info.binning_x, 1), max(info.binning_y, 1)],
    }
    fields = Fields(values, Path(f"CameraInfo of {topic}"))
    if not fields.numbers("k", 9)[0]:
        raise fields.error("the camera is not calibrated (its K is zero). Give a calibration with --calib")
    return fields


def _camera(info: Fields, T_imu_raw: Array, is_rectified: bool) -> Camera:
    intrinsics = info.numbers("p", 12)[[0, 5, 2, 6]] if is_rectified else info.numbers("k", 9)[[0, 4, 2, 5]]
    binning = info.numbers("binning")
    centre = (intrinsics[2:] - info.numbers("corner") + 0.5) / binning - 0.5
    model, coefficients = ("none", []) if is_rectified else (info.text("model"), info.numbers("d").tolist())
    lens = pinhole(info, [*intrinsics[:2] / binning, *centre], model, coefficients)
    T_imu_camera = T_imu_raw @ inverse(_rectification(info)) if is_rectified else T_imu_raw
    return camera(info, lens, (info.numbers("size") // binning).tolist(), T_imu_camera)


def _rectification(info: Fields) -> Array:
    R = info.numbers("r", 9).reshape(3, 3)
    return info.checked_pose(R, np.zeros(3), "R") if R.any() else np.eye(4)


def _pose_in_stereo_pair(first: Fields, second: Fields) -> Array:
    """Stereo drivers give both cameras the first one's frame, and put the baseline in the second one's P."""
    P = second.numbers("p", 12)
    if not (P[0] and P[5] and (P[3] or P[7])):
        raise second.error(f"two cameras share the frame '{first.text('frame')}', and P holds no baseline. Use --calib")
    baseline = second.checked_pose(np.eye(3), np.array([-P[3] / P[0], -P[7] / P[5], 0.0]), "P")
    return inverse(_rectification(first)) @ baseline @ _rectification(second)

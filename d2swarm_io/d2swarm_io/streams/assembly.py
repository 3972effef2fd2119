"""Makes a drone's calibration of its topics, of a file if there is one, and of CameraInfo and TF. Both hosts use it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from d2swarm_core.errors import InputError
from d2swarm_core.rig import Rig
from d2swarm_io.calibration.description import Calibration
from d2swarm_io.calibration.ros import TransformTree, rig_from_ros, with_lidar
from d2swarm_io.streams.selection import SensorTopics, camera_info_topic


@dataclass(frozen=True)
class Assembly:
    types: Mapping[str, str]  # by topic
    first: Callable[[str], Any]  # a message of a topic; asked only for what the file does not say
    transforms: Callable[[], TransformTree]

    def calibrate(self, topics: SensorTopics, given: Calibration | None) -> tuple[SensorTopics, Calibration]:
        """The topics that are used, and their calibration. Of two sensors, one that has none is left out."""
        calibration = given or Calibration(Rig())
        if topics.cameras:
            try:
                topics, calibration = self._with_cameras(topics, calibration)
            except InputError as error:
                if not topics.lidar or calibration.rig.cameras or not self._has_lidar_pose(topics, calibration):
                    raise
                topics, calibration = replace(topics, cameras=()), _warned(calibration, f"No camera is used. {error}")
        if topics.cameras and topics.lidar and not self._has_lidar_pose(topics, calibration):
            text = (
                f"The LiDAR on {topics.lidar} is not used: neither the calibration nor TF says where it is. To use it "
                "alone, set inputs.lidar_topic."
            )
            topics, calibration = replace(topics, lidar=""), _warned(calibration, text)
        rig = calibration.rig
        rig = replace(rig, cameras=rig.cameras if topics.cameras else ())
        calibration = replace(calibration, rig=rig if topics.lidar else replace(rig, T_imu_lidar=None))
        if topics.lidar and rig.T_imu_lidar is None:
            calibration = with_lidar(calibration, self._frame(topics.imu), self._frame(topics.lidar), self.transforms())
        return topics, replace(
            calibration, imu_topic=topics.imu, camera_topics=topics.cameras, lidar_topic=topics.lidar
        )

    def _frame(self, topic: str) -> str:
        return self.first(topic).header.frame_id

    def _has_lidar_pose(self, topics: SensorTopics, calibration: Calibration) -> bool:
        if calibration.rig.T_imu_lidar is not None:
            return True
        return self.transforms().between(self._frame(topics.imu), self._frame(topics.lidar)) is not None

    def _with_cameras(self, topics: SensorTopics, given: Calibration) -> tuple[SensorTopics, Calibration]:
        names, cameras = topics.cameras, given.rig.cameras
        if not cameras:
            info_topics = [camera_info_topic(topic, self.types) for topic in names]
            if not all(info_topics):
                raise InputError(f"{names[info_topics.index('')]} has no CameraInfo. Give a calibration with --calib.")
            infos = [self.first(topic) for topic in info_topics]
            cameras = rig_from_ros(self._frame(topics.imu), infos, None, self.transforms(), names).rig.cameras
        elif len(names) > len(cameras):
            raise InputError(f"There are {len(names)} camera topics, and the calibration has {len(cameras)} cameras.")
        elif len(names) > 1:  # a single stream may hold all cameras side by side
            used = [n for n, topic in enumerate(names) if topic]
            if len(used) < len(cameras):
                given = _warned(given, f"There are topics for {len(used)} of the calibration's {len(cameras)} cameras.")
            cameras, names = tuple(cameras[n] for n in used), tuple(names[n] for n in used)
        if not given.has_extrinsics:
            tree, imu_frame = self.transforms(), self._frame(topics.imu)
            poses = [tree.require(imu_frame, self._frame(topic)) for topic in names]
            cameras = tuple(replace(camera, T_imu_camera=T) for camera, T in zip(cameras, poses, strict=False))
        calibration = replace(given, rig=replace(given.rig, cameras=cameras), has_extrinsics=True)
        return replace(topics, cameras=names), calibration


def _warned(calibration: Calibration, text: str) -> Calibration:
    return replace(calibration, warnings=(*calibration.warnings, text))

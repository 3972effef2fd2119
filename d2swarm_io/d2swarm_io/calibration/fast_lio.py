"""FAST-LIO's settings, for ROS 1 or ROS 2. The extrinsic is the LiDAR's pose in the IMU's frame.

FAST-LIO subtracts time_offset_lidar_to_imu from the IMU's stamps, which is to add it to the LiDAR's. Its noise values
are tuned weights, and the unit of the points' times shows in the clouds, so neither is read.
"""

from d2swarm_core.rig import Rig
from d2swarm_io.calibration.description import Calibration
from d2swarm_io.calibration.fields import Fields


def matches(file: Fields) -> bool:
    return "mapping" in _parameters(file)


def read(file: Fields) -> Calibration:
    parameters = _parameters(file)
    mapping = parameters.section("mapping")
    common = parameters.section("common") if "common" in parameters else Fields({}, file.path)
    R, p = mapping.numbers("extrinsic_R", 9).reshape(3, 3), mapping.numbers("extrinsic_T", 3)
    return Calibration(
        Rig(T_imu_lidar=mapping.checked_pose(R, p, "extrinsic_R")),
        imu_topic=common.text("imu_topic", ""),
        lidar_topic=common.text("lid_topic", ""),
        lidar_time_offset_s=common.time_offset_s("time_offset_lidar_to_imu"),
    )


def _parameters(file: Fields) -> Fields:
    """ROS 2 wraps parameters in a node's name."""
    if len(file.names) == 1 and file.has_section(file.names[0]):
        node = file.section(file.names[0])
        if "ros__parameters" in node:
            return node.section("ros__parameters")
    return file

"""Settings under `inputs`."""

from typing import Literal

from d2swarm_core.settings.section import Section


class InputSettings(Section):
    """Which topics and streams of a recording or a drone are used."""

    imu_topic: str = ""
    """The IMU's topic. Empty: the one that the calibration names, or the only one."""

    camera_topics: tuple[str, ...] = ()
    """Image topics, in the order of the calibration's cameras. Empty: those that it names, or the only ones."""

    lidar_topic: str = ""
    """The LiDAR's topic. Empty: the one that the calibration names, or the only one."""

    uwb_topic: str = ""
    """The topic of the range to the other drone, for variable_baseline. Empty: the only Range with "uwb" in it."""

    gyro_unit: Literal["auto", "rad/s", "deg/s"] = "auto"
    """The unit in which the IMU gives its rate of turn."""

    accel_unit: Literal["auto", "m/s2", "g"] = "auto"
    """The unit in which the IMU gives its acceleration."""

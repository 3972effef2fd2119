"""Settings under `inputs`."""

from typing import Literal

from d2swarm_core.settings.section import Section


class InputSettings(Section):
    """Which topics and streams of a recording or a drone are used."""

    imu_topic: str = ""
    """The IMU's topic. Empty: the one that the calibration names, or the only one."""

    accel_topic: str = ""
    """The accelerometer's topic, where imu_topic has only the gyro. Empty: found by what the topics hold."""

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

    infer_point_times: bool = True
    """Take the times of LiDAR points that have none from their order. Turn it off for a simulator's instant scans."""

    checks: Literal["correct", "warn"] = "correct"
    """When the data contradict the calibration: correct it, and stop if that cannot be done; or only warn."""

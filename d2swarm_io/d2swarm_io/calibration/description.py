"""All that a calibration file says."""

from dataclasses import dataclass

from d2swarm_core.arrays import Array
from d2swarm_core.rig import Rig


@dataclass(frozen=True, eq=False)
class Calibration:
    rig: Rig
    imu_topic: str = ""  # topics are empty where the file names none
    camera_topics: tuple[str, ...] = ()
    lidar_topic: str = ""
    lidar_time_offset_s: float = 0.0  # a point stamped t was measured at t + offset on the IMU's clock
    has_extrinsics: bool = True  # False where the file has lenses alone; the cameras' poses must then come from TF
    imu_correction: Array | None = None  # 6x6: true gyro and accelerometer readings from the measured ones
    pairs_strictly: bool = False  # the cameras are not triggered together, so only images of one stamp are paired
    places_are_sought: bool = False  # by `calibrate`, so a sensor whose pose nothing gives is taken to be at the IMU
    warnings: tuple[str, ...] = ()  # what had to be assumed or corrected

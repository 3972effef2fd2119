"""The calibrated sensors of one drone."""

from dataclasses import dataclass, field

from d2swarm_core.arrays import Array
from d2swarm_core.lenses import Lens

GRAVITY = 9.81


@dataclass(frozen=True, eq=False)
class Camera:
    lens: Lens
    width: int
    height: int
    T_imu_camera: Array
    mask: Array | None = None  # uint8, of the image's size; 0 hides a pixel, such as a propeller's


@dataclass(frozen=True)
class ImuNoise:
    """Continuous-time densities, as on a data sheet. Estimators allow for vibration on top of them."""

    gyro: float = 1.7e-4  # rad/s/√Hz
    accel: float = 2.0e-3  # m/s²/√Hz
    gyro_walk: float = 2.0e-5  # rad/s²/√Hz
    accel_walk: float = 3.0e-3  # m/s³/√Hz


@dataclass(frozen=True, eq=False)
class Rig:
    cameras: tuple[Camera, ...] = ()
    imu: ImuNoise = field(default_factory=ImuNoise)
    camera_time_offset_s: float = 0.0  # an image stamped t was exposed at t + offset on the IMU's clock
    T_imu_lidar: Array | None = None  # None without a LiDAR
    camera_readout_s: float = 0.0  # of a rolling shutter, from the top row to the bottom; stamps are the middle row's

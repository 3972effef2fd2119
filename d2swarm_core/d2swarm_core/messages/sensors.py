"""Sensor data, as hosts hand it to components: stamps increase, values are finite and in SI units."""

from dataclasses import dataclass

from d2swarm_core.arrays import Array
from d2swarm_core.messages.health import Health
from d2swarm_core.rig import Rig
from d2swarm_core.topics import Topic


@dataclass(frozen=True, eq=False)
class ImuSamples:
    """One or more consecutive samples."""

    t_ns: Array  # (n,) int64
    gyro: Array  # (n, 3) rad/s
    accel: Array  # (n, 3) m/s², the specific force
    clipped: Array | None = None  # (n,) bool: an axis is at the end of the accelerometer's range; None if none is


@dataclass(frozen=True, eq=False)
class Images:
    """One exposure of every camera, in the rig's order: 8-bit grey and C-contiguous, or None where one is missing."""

    t_ns: int
    images: tuple[Array | None, ...]


@dataclass(frozen=True, eq=False)
class Scan:
    """One LiDAR sweep in the LiDAR's frame, not yet deskewed. It may be empty."""

    t_ns: int  # of its last point
    points: Array  # (n, 3) float32
    offsets_s: Array  # (n,) float32, each point's time after t_ns, so never positive
    reflectivity: Array  # (n,) float32, 0 to 255


IMU = Topic("imu", ImuSamples)
IMAGES = Topic("images", Images)
SCANS = Topic("scans", Scan)
INPUT_HEALTH = Topic("input_health", Health)  # not good while the host's checks find the sensors at odds with the rig
KEYFRAME_IMAGES = Topic("keyframe_images", Images)  # published by the front-end, ahead of their Keyframe
REFINED_RIG = Topic("refined_rig", Rig)  # published by an estimator that refines the calibration, on finish

"""Settings under `vins`."""

from pydantic import Field

from d2swarm_core.settings.section import Section


class VinsSettings(Section):
    """The sliding-window estimator (D²VINS)."""

    window: int = Field(default=10, ge=4, le=40)
    """Keyframes in the sliding window."""

    max_landmarks: int = Field(default=1000, ge=20)
    """The most landmarks that this drone solves for at once."""

    max_sightings: int = Field(default=8000, ge=100)
    """The most sightings of those landmarks, its own and its teammates'."""

    pixel_sigma: float = Field(default=0.5, gt=0)
    """Noise of a tracked feature, in pixels."""

    imu_noise_factor: float = Field(default=10.0, ge=1)
    """How many times noisier the IMU is in flight than its calibration says."""

    calibrate: bool = True
    """Refine the camera-IMU extrinsics and time offset in flight."""

    synchronous: bool = False
    """Each ADMM round waits for the teammate's previous one. Odometry itself never waits."""

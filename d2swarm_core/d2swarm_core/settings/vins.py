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
    """The most observations of those landmarks, its own and its teammates'."""

    pixel_sigma: float = Field(default=0.5, gt=0)
    """Noise of a tracked feature, in pixels."""

    min_gyro_noise: float = Field(default=2.5e-3, gt=0)
    """Gyro noise in flight, in rad/s/√Hz, used where the calibration states less. Rotors shake an IMU."""

    min_accel_noise: float = Field(default=3e-2, gt=0)
    """The same for the accelerometer, in m/s²/√Hz."""

    calibrate: bool = True
    """Refine in flight the cameras' poses, focal lengths, centres, time offset and rolling shutter."""

    synchronous: bool = False
    """Each ADMM round waits for the teammate's previous one. Odometry itself never waits."""

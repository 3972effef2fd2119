"""Settings under `vins`."""

from pydantic import Field, model_validator

from d2swarm_core.settings.section import Section


class VinsSettings(Section):
    """The sliding-window estimator (D²VINS)."""

    window: int = Field(default=10, ge=4, le=40)
    """Keyframes in the sliding window."""

    max_landmarks: int = Field(default=1000, ge=20)
    """The most landmarks that this drone solves for at once."""

    max_sightings: int = Field(default=8000, ge=100)
    """The most observations of those landmarks."""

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

    consensus: bool = True
    """Track features in common with teammates, and agree on poses by ADMM. Else only places and the map locate them."""

    coupled: bool = False
    """Let healthy teammates correct the odometry of a drone without stereo, within bounds. It needs `consensus`."""

    @model_validator(mode="after")
    def _coupling_has_consensus(self) -> "VinsSettings":
        if self.coupled and not self.consensus:
            raise ValueError("coupled is on, and needs consensus. Set vins.consensus=true, or vins.coupled=false")
        return self

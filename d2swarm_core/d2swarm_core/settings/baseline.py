"""Settings under `baseline`."""

from pydantic import Field

from d2swarm_core.settings.section import Section


class BaselineSettings(Section):
    """Variable-baseline stereo."""

    angle_deg: float = Field(default=10.0, ge=0, le=30)
    """The triangulation angle that the formation holds. 0 keeps the baseline fixed at its least."""

    min_baseline_m: float = Field(default=2.0, gt=0)
    """No setpoints bring the two drones closer than this."""

    range_sigma_m: float = Field(default=0.1, gt=0)
    """Noise of a UWB range."""

    antenna_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Where the UWB antenna is, in the IMU's frame."""

"""Settings under `frontend`."""

from pydantic import Field

from d2swarm_core.settings.section import Section


class FrontendSettings(Section):
    """Feature tracking."""

    features: int = Field(default=200, ge=20, le=2000)
    """Features tracked in each way that the rig looks, as a stereo pair does one. More than two share those of two."""

    keyframe_parallax_deg: float = Field(default=1.0, gt=0)
    """A frame becomes a keyframe when features have moved this far since the last one, rotation aside."""

    keyframe_interval_s: float = Field(default=0.5, ge=0.1, le=2.0)
    """The longest time between keyframes."""

"""Settings under `filter`."""

from pydantic import Field

from d2swarm_core.settings.section import Section


class FilterSettings(Section):
    """The cooperative filters (disc and cec). They take their noises, and `calibrate`, from `vins`."""

    clones: int = Field(default=11, ge=4, le=30)
    """Keyframe poses in the state."""

    slam_features: int = Field(default=30, ge=0, le=200)
    """Landmarks that disc keeps in its state for as long as they are tracked. cec keeps none."""

"""Settings under `places`."""

from pydantic import Field

from d2swarm_core.settings.section import Section


class PlacesSettings(Section):
    """Keyframe features, teammate matches and loop edges."""

    features: int = Field(default=300, ge=50, le=800)
    """Features in a keyframe, of 43 bytes each. A rig that looks four ways takes twice as many."""

    near_m: float = Field(default=3.0, ge=0)
    """In compact mode, whole keyframes are sent unasked while a teammate is nearer than this."""

    max_kept: int = Field(default=4000, ge=10)
    """Places kept for loops, of about 17 kB each. Beyond this, the older half is thinned out."""

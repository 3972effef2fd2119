"""Settings under `places`."""

from d2swarm_core.settings.section import Section


class PlacesSettings(Section):
    """Keyframe features, teammate matches and loop edges."""

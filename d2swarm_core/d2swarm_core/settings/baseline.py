"""Settings under `baseline`."""

from d2swarm_core.settings.section import Section


class BaselineSettings(Section):
    """Variable-baseline stereo."""

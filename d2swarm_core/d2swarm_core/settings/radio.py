"""Settings under `radio`."""

from d2swarm_core.settings.section import Section


class RadioSettings(Section):
    """The radio model of replay."""

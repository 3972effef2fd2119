"""Settings under `inputs`."""

from d2swarm_core.settings.section import Section


class InputSettings(Section):
    """Which topics and streams of a recording or a drone are used."""

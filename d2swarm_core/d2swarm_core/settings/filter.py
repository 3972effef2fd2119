"""Settings under `filter`."""

from d2swarm_core.settings.section import Section


class FilterSettings(Section):
    """The cooperative filters (disc and cec)."""

"""Settings under `frontend`."""

from d2swarm_core.settings.section import Section


class FrontendSettings(Section):
    """Feature tracking."""

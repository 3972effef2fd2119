"""Settings under `pgo`."""

from d2swarm_core.settings.section import Section


class PgoSettings(Section):
    """The distributed pose graph (D²PGO)."""

"""Settings under `dense`."""

from d2swarm_core.settings.section import Section


class DenseSettings(Section):
    """The dense map."""

    enabled: bool = False
    """Build a mesh of the surfaces. `--dense` sets it."""

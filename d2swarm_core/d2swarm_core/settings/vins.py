"""Settings under `vins`."""

from d2swarm_core.settings.section import Section


class VinsSettings(Section):
    """The sliding-window estimator (D²VINS)."""

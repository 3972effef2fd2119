"""Settings under `lio`."""

from d2swarm_core.settings.section import Section


class LioSettings(Section):
    """LiDAR-inertial odometry (Swarm-LIO2)."""

"""Settings under `ros`."""

from d2swarm_core.settings.section import Section


class RosSettings(Section):
    """The ROS 2 host."""

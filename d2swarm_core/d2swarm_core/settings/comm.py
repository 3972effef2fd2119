"""Settings under `comm`."""

from typing import Literal

from d2swarm_core.settings.section import Section


class CommSettings(Section):
    """What is sent to teammates."""

    mode: Literal["compact", "greedy"] = "compact"
    """compact sends whole keyframes only when asked, or when a teammate is near or unknown; greedy sends all."""

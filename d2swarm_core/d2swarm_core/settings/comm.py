"""Settings under `comm`."""

from typing import Literal

from pydantic import Field

from d2swarm_core.settings.section import Section


class CommSettings(Section):
    """What is sent to teammates."""

    mode: Literal["compact", "greedy", "fs_vip", "mkcs_vip"] = "compact"
    """compact sends whole keyframes only when asked, or when a teammate is near or unknown; greedy sends all.
    fs_vip and mkcs_vip send map packets, for thin links."""

    bandwidth_kbps: float = Field(default=4000.0, ge=50, le=20000)
    """The most that one drone sends, in kbit/s. States go first, then consensus, then maps, then the rest."""

    key: str = Field(default="", repr=False, exclude=True)
    """A secret that all drones share, which authenticates their packets. It is never shown or saved."""

"""Settings under `pgo`."""

from typing import Literal

from pydantic import Field

from d2swarm_core.settings.section import Section


class PgoSettings(Section):
    """The distributed pose graph (D²PGO)."""

    degrees_of_freedom: Literal[4, 6] = 6
    """6 also corrects roll and pitch, which gravity holds loosely. 4 takes them from the odometry, and is cheaper."""

    edges_to_merge: int = Field(default=4, ge=2, le=30)
    """Two maps merge once this many loop edges between them agree. Raise it where places look alike."""

    load_map: str = ""
    """A saved map to localise in. Its frame becomes `map`."""

    save_map: str = ""
    """The file to save the map to when the run ends. With `load_map`, it gets the loaded map and the new flights."""

"""Settings under `lio`."""

from pydantic import Field

from d2swarm_core.settings.section import Section


class LioSettings(Section):
    """LiDAR-inertial odometry (Swarm-LIO2)."""

    min_range_m: float = Field(default=0.4, ge=0, le=10)
    """Nearer points are taken to be the drone's own body, and dropped."""

    points_per_scan: int = Field(default=3000, ge=300)
    """How many points of each scan are registered and mapped. CPU time grows with it."""

    tape_reflectivity: float = Field(default=160.0, gt=0)
    """Points at least this reflective (0 to 255) may lie on a teammate's tape. Above 255, none does."""

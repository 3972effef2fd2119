"""Settings under `dense`."""

from pydantic import Field

from d2swarm_core.settings.section import Section


class DenseSettings(Section):
    """The dense map."""

    enabled: bool = False
    """Build a mesh of the surfaces. `--dense` sets it."""

    voxel_m: float | None = Field(default=None, ge=0.02, le=1.0)
    """By default 0.1 with a LiDAR, and 0.05 with cameras, which map near things four times finer still."""

    bandwidth_kbps: float = Field(default=80.0, ge=0)
    """What submaps may take of the radio, in kbit/s. With 0, and in the modes for thin links, none is sent."""

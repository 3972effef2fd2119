"""Settings under `radio`."""

from pydantic import Field

from d2swarm_core.settings.section import Section


class Partition(Section):
    """A time in which some drones hear one another, and nobody else."""

    start_s: float = Field(ge=0)
    end_s: float = Field(ge=0)
    drones: tuple[int, ...]


class RadioSettings(Section):
    """The radio model of replay. It has no effect in flight."""

    delay_s: float = Field(default=0.004, ge=0, le=3600)
    """The least time that a packet takes. `--delay` sets it."""

    jitter_s: float = Field(default=0.001, ge=0, le=3600)
    """The mean of a random time on top of the delay. It keeps packets in order."""

    loss: float = Field(default=0.0, ge=0, le=1)
    """The chance that a packet is lost, for each receiver on its own. `--loss` sets it."""

    reorder: float = Field(default=0.0, ge=0, le=1)
    """The chance that a packet is held back for up to 0.1 s, so that later ones overtake it."""

    range_m: float | None = Field(default=None, gt=0)
    """Drones further apart do not hear each other. The distance is taken from the recordings' ground truth."""

    partitions: tuple[Partition, ...] = ()
    """Times, from the start, in which some drones are cut off from the rest: [{start_s: 5, end_s: 9, drones: [3]}]."""

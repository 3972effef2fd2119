"""What each kind of recording gives, before the guards."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from d2swarm_core.calibration import Calibration
from d2swarm_core.streams.faults import Faults
from d2swarm_core.streams.imu import Sample

IMU, LIDAR = -1, -2  # cameras are numbered from 0
BORDER_S = 1e-3  # stamps jitter, and a frame on the border belongs to the slice that starts there


class Raw(NamedTuple):
    sensor: int
    t_ns: int
    content: Any  # an IMU reading, an undecoded image, or a Scan


class Span(NamedTuple):
    """The first and last frame of a stretch of time, and how many it holds."""

    first_ns: int
    last_ns: int
    frames: int


class Source(ABC):
    """It holds no open file, so it can be pickled."""

    calibration: Calibration
    camera_streams: int
    truth_file: Path | None
    warnings: list[str]

    @abstractmethod
    def span(self, start_s: float, end_s: float) -> Span | None:
        """The frames from `start_s` up to but not including `end_s`, in seconds after the first; None if none."""

    @abstractmethod
    def read(self, start_ns: int, end_ns: int, faults: Faults) -> Iterator[Raw]:
        """At least all that is stamped in this stretch, in the order of recording."""

    @abstractmethod
    def imu_survey(self) -> list[Sample]:
        """Unchecked IMU samples from the start, as many as can be had cheaply."""

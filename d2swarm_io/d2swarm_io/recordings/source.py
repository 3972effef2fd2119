"""What each kind of recording gives, before the guards."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import dropwhile
from pathlib import Path
from typing import NamedTuple, TypeVar

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_io.calibration import Calibration
from d2swarm_io.streams.cameras import SYNC_TOLERANCE_NS, pairing_tolerance_ns
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.imu import Sample
from d2swarm_io.streams.reader import Raw
from d2swarm_io.streams.stamps import LONGEST_FIRST_STEP_NS, StampGuard

BORDER_S = 1e-3  # stamps jitter, and a frame on the border belongs to the slice that starts there
OVERRUN_NS = 2 * NS_PER_S  # by which one stream may have been recorded later than another
_OVERRUN_ITEMS = 20

_Stamped = TypeVar("_Stamped")


class Span(NamedTuple):
    """The first and last frame of a stretch of time, and how many it holds."""

    first_ns: int
    last_ns: int
    frames: int


def frames_among(exposures: Iterable[tuple[int, int, int]]) -> Iterator[tuple[int, int]]:
    """From the sensor, stamp and place of every image or scan: the stamp and place of each frame that will pass."""
    guards: dict[int, StampGuard[int]] = defaultdict(lambda: StampGuard("", Faults()))
    first: tuple[int, int] | None = None
    last_ns, last_sensor, has_begun = -(2**62), 0, False
    for sensor, stamp, where in exposures:
        for t_ns, place in guards[sensor].add(stamp, where):
            near_ns = SYNC_TOLERANCE_NS if sensor == last_sensor else pairing_tolerance_ns(guards[sensor].period_ns)
            if not has_begun and abs(t_ns - last_ns) > LONGEST_FIRST_STEP_NS:
                first, last_ns, last_sensor = (t_ns, place), t_ns, sensor
            elif t_ns > last_ns + near_ns:
                yield from [first] if first and not has_begun else []
                last_ns, last_sensor, has_begun = t_ns, sensor, True
                yield t_ns, place
    yield from [first] if first and not has_begun else []


def stretch(
    items: Iterable[_Stamped], t_ns: Callable[[_Stamped], int], start_ns: int, end_ns: int
) -> Iterator[_Stamped]:
    """From the first item in a stretch of time until well past it. Wild stamps in between stay, to be counted."""
    beyond = 0
    for item in dropwhile(lambda item: not start_ns <= t_ns(item) <= end_ns + OVERRUN_NS * 2, items):
        beyond = beyond + 1 if t_ns(item) > end_ns + OVERRUN_NS else 0
        if beyond > _OVERRUN_ITEMS:
            return
        yield item


class Source(ABC):
    """It holds no open file, so it can be pickled."""

    calibration: Calibration
    camera_streams: int
    has_ranges: bool
    truth_file: Path | None
    warnings: list[str]

    def imu_pose_in(self, frame: str) -> Array | None:
        """T_frame_imu, where there is TF."""
        return None

    @abstractmethod
    def span(self, start_s: float, end_s: float) -> Span | None:
        """The frames from `start_s` up to but not including `end_s`, in seconds after the first; None if none."""

    @abstractmethod
    def read(self, start_ns: int, end_ns: int, faults: Faults) -> Iterator[Raw]:
        """At least all that is stamped in this stretch, in the order of recording."""

    @abstractmethod
    def ranges(self, faults: Faults) -> Iterator[tuple[int, float]]:
        """The stamp and distance of each UWB range, unchecked."""

    @abstractmethod
    def imu_survey(self) -> list[Sample]:
        """Unchecked IMU samples from the start, as many as can be had cheaply."""

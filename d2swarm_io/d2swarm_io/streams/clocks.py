"""Aligns sensors whose stamps count from different epochs, by when their messages arrived."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median_low

from d2swarm_core.arrays import NS_PER_S

Arrival = tuple[int, int]  # when a message arrived, and its stamp

FRAMES_COMPARED = 5
NEAR_NS = NS_PER_S // 10  # an IMU sample that arrives this near to a frame shows the IMU's clock at that moment
SAME_EPOCH_NS = 2 * NS_PER_S  # up to this, a difference may be a delay, and is left to the comparison of motion


@dataclass(frozen=True)
class ClockShifts:
    """What to add to the stamps of the IMU, and to those of other topics."""

    imu_ns: int = 0
    frames_ns: Mapping[str, int] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.imu_ns or self.frames_ns)

    def __add__(self, other: "ClockShifts") -> "ClockShifts":
        topics = {**self.frames_ns, **other.frames_ns}
        frames_ns = {topic: self.frames_ns.get(topic, 0) + other.frames_ns.get(topic, 0) for topic in topics}
        return ClockShifts(self.imu_ns + other.imu_ns, frames_ns)

    def __str__(self) -> str:
        shifts = {"the IMU": self.imu_ns, **self.frames_ns}
        moved = " and ".join(f"{name} by {ns / NS_PER_S:+.3f} s" for name, ns in shifts.items() if ns)
        return (
            f"The sensors' clocks share no epoch. By when their messages arrived, the stamps are moved: {moved}. "
            "The motion refines that. To make it needless, set the drivers to stamp with one clock."
        )


def align_clocks(imu: Sequence[Arrival], frames: Mapping[str, Sequence[Arrival]]) -> ClockShifts:
    """`frames` is by topic. The IMU's clock is kept, unless a topic has the receiver's and the IMU has not."""
    behind_ns = {}
    for topic, arrivals in frames.items():
        nearest = [(min(imu, key=lambda each: abs(each[0] - frame[0])), frame) for frame in arrivals if imu]
        lags = [(a[1] - a[0]) - (b[1] - b[0]) for a, b in nearest if abs(a[0] - b[0]) <= NEAR_NS]
        if 2 * len(lags) > len(arrivals) and abs(median_low(lags)) > SAME_EPOCH_NS:
            behind_ns[topic] = median_low(lags)
    on_time = [topic for topic in behind_ns if abs(_age_ns(frames[topic])) <= SAME_EPOCH_NS]
    if not on_time or abs(_age_ns(imu)) <= SAME_EPOCH_NS:
        return ClockShifts(0, behind_ns)
    imu_ns = _age_ns(imu)
    return ClockShifts(imu_ns, {topic: behind_ns.get(topic, 0) + imu_ns for topic in frames if topic not in on_time})


def _age_ns(arrivals: Sequence[Arrival]) -> int:
    return median_low(arrival_ns - t_ns for arrival_ns, t_ns in arrivals)

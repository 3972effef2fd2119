"""Puts IMU samples and frames, which were recorded in any order, into the order of their stamps."""

from bisect import bisect_right, insort
from collections.abc import Iterable, Iterator

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.sensors import Images, ImuSamples, Scan
from d2swarm_io.streams.faults import Faults, seconds
from d2swarm_io.streams.imu import Sample, imu_batch

MAX_WAIT_NS = NS_PER_S  # for a stream that was recorded later than the others
_BATCH_NS = 49_500_000
_IMU_MISSING_NS = 100_000_000


def in_time_order(
    checked: Iterable[Sample | Images | Scan], faults: Faults, kinds: int = 1
) -> Iterator[ImuSamples | Images | Scan]:
    """Hold each frame until the IMU and all `kinds` of frame have reached it, and the IMU until the next frame.

    Nothing is held for ever.
    """
    imu = _ImuQueue(faults)
    frames: list[Images | Scan] = []
    newest_ns: dict[type, int] = {}
    for item in checked:
        if isinstance(item, tuple):
            imu.add(item)
        else:
            insort(frames, item, key=lambda frame: frame.t_ns)
            newest_ns[type(item)] = item.t_ns
        reached_ns = min(imu.newest_ns, *newest_ns.values()) if len(newest_ns) >= max(kinds, 1) else -1
        while frames and (frames[0].t_ns <= reached_ns or frames[-1].t_ns - frames[0].t_ns > MAX_WAIT_NS):
            yield from imu.ahead_of(frames[0].t_ns)
            yield frames.pop(0)
        if imu.held_ns > 3 * MAX_WAIT_NS:
            yield from imu.until(imu.newest_ns - 2 * MAX_WAIT_NS)
    for frame in frames:
        yield from imu.ahead_of(frame.t_ns)
        yield frame
    yield from imu.until(imu.newest_ns)


class _ImuQueue:
    def __init__(self, faults: Faults) -> None:
        self._faults = faults
        self._samples: list[Sample] = []
        self.newest_ns = self._given_ns = self._frame_ns = -1

    @property
    def held_ns(self) -> int:
        return self.newest_ns - self._samples[0][0] if self._samples else 0

    def add(self, sample: Sample) -> None:
        self._samples.append(sample)
        self.newest_ns = sample[0]

    def ahead_of(self, frame_ns: int) -> Iterator[ImuSamples]:
        if frame_ns - self.newest_ns > _IMU_MISSING_NS:
            self._faults.note("imu: missing", f"imu: there are no samples for the frame at {seconds(frame_ns)}.")
        yield from self.until(frame_ns)
        self._frame_ns = frame_ns

    def until(self, t_ns: int) -> Iterator[ImuSamples]:
        """Short batches. The sample that takes the IMU past a frame comes alone, since estimators wait for it."""
        while self._samples and self._samples[0][0] <= t_ns:
            length_ns = 0 if self._given_ns < self._frame_ns else _BATCH_NS
            count = bisect_right(self._samples, min(t_ns, self._samples[0][0] + length_ns), key=lambda each: each[0])
            batch, self._samples = self._samples[:count], self._samples[count:]
            self._given_ns = batch[-1][0]
            yield imu_batch(batch)

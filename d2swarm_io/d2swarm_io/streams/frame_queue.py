"""Live sensor data in the order that components expect, with a bounded delay."""

from bisect import bisect_left, insort
from collections import deque

from d2swarm_core.messages.sensors import Images, ImuSamples, Scan
from d2swarm_io.streams.imu import Sample, imu_batch

_WAITING_FRAMES = 4
_FRAMES_IN_WORK = 3
_WORK_EXPIRES_S = 1.0
_IMU_HELD_NS = 500_000_000


class FrameQueue:
    """A frame leaves after its IMU samples, when the estimator has room. Old frames are dropped; samples never."""

    def __init__(self, frame_offset_ns: int = 0) -> None:
        """An image stamped t was taken at t + `frame_offset_ns` on the IMU's clock. Scans are on that clock."""
        self.passed = self.dropped = 0
        self._offset_ns = frame_offset_ns
        self._samples: list[Sample] = []
        self._imu_ns: int | None = None
        self._sent_imu_ns = -1
        self._has_begun = False
        self._frames: deque[Images | Scan] = deque()
        self._in_work: deque[tuple[int, float]] = deque()  # stamp, and when it left

    @property
    def has_frames(self) -> bool:
        return bool(self._frames)

    @property
    def backlog(self) -> int:
        """Frames in work, and those that wait for nothing else. None count before the estimator has begun."""
        if not self._has_begun:
            return 0
        return len(self._in_work) + sum(self._taken_ns(frame) <= (self._imu_ns or -1) for frame in self._frames)

    def add_samples(self, samples: list[Sample]) -> None:
        if samples:
            self._samples += samples
            self._imu_ns = samples[-1][0]

    def add_frame(self, frame: Images | Scan) -> None:
        insort(self._frames, frame, key=lambda each: each.t_ns)
        if len(self._frames) > _WAITING_FRAMES:
            self._frames.popleft()
            self.dropped += self._has_begun  # until the estimator takes frames, none is missed

    def note_done(self, t_ns: int) -> None:
        self._has_begun = True
        while self._in_work and self._in_work[0][0] <= t_ns:
            self._in_work.popleft()

    def take(self, wall_s: float) -> list[ImuSamples | Images | Scan]:
        """What may go to the components now: at most one frame."""
        if self._imu_ns is None:
            return []
        while self._in_work and wall_s - self._in_work[0][1] > _WORK_EXPIRES_S:
            self._in_work.popleft()
        if self._frames and len(self._in_work) < _FRAMES_IN_WORK:
            taken_ns = self._taken_ns(self._frames[0])
            if taken_ns <= self._imu_ns or len(self._frames) == _WAITING_FRAMES:  # the IMU may have stopped
                self.passed += 1
                self._in_work.append((self._frames[0].t_ns, wall_s))
                return [*self._samples_reaching(taken_ns), self._frames.popleft()]
        if self._samples and self._imu_ns - self._samples[0][0] > _IMU_HELD_NS:
            return [*self._samples_reaching(self._imu_ns - _IMU_HELD_NS // 2)]
        return []

    def _taken_ns(self, frame: Images | Scan) -> int:
        return frame.t_ns + (0 if isinstance(frame, Scan) else self._offset_ns)

    def _samples_reaching(self, t_ns: int) -> list[ImuSamples]:
        """Up to the first one at or after the stamp, so that an estimator need not wait for the next frame."""
        if self._sent_imu_ns >= t_ns or not self._samples:
            return []
        count = bisect_left(self._samples, t_ns, key=lambda sample: sample[0]) + 1
        taken, self._samples = self._samples[:count], self._samples[count:]
        self._sent_imu_ns = taken[-1][0]
        return [imu_batch(taken)]

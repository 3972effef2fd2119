"""One drone's recording, or a slice of it, as a stream of checked messages."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.errors import InputError
from d2swarm_core.messages.sensors import Images, ImuSamples, Scan
from d2swarm_core.rig import Rig
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_core.streams.cameras import SYNC_TOLERANCE_NS, CameraSynchroniser, split_image
from d2swarm_core.streams.faults import Faults, seconds
from d2swarm_core.streams.images import ImageDecoder
from d2swarm_core.streams.imu import ImuGuard, Sample, imu_batch
from d2swarm_core.streams.stamps import StampGuard
from d2swarm_tools.recordings.source import IMU, LIDAR, Source, Span
from d2swarm_tools.recordings.truth import read_poses

_IMU_MARGIN_NS = 100_000_000
_MAX_WAIT_NS = NS_PER_S  # for a stream that was recorded later than the others
_MAX_IMU_BATCH = 20
_FRAMES_TRIED_AT_OPEN = 10


class Recording:
    """It holds no open file, so it can be pickled. `start_ns` and `end_ns` are its first and last frame."""

    def __init__(self, name: str, source: Source, span: Span, is_slice: bool, settings: InputSettings) -> None:
        self.name, self.source, self.is_slice, self._settings = name, source, is_slice, settings
        self.start_ns, self.end_ns, self.frame_count = span
        self.rig: Rig = source.calibration.rig
        self.faults = Faults()  # of the latest call of `messages`
        self._warnings = [*source.calibration.warnings, *source.warnings]
        self._imu_survey = np.array([reading for _, reading in source.imu_survey()]).reshape(-1, 6)
        self._check_start()

    @property
    def skipped(self) -> dict[str, int]:
        """How often each kind of fault has occurred in `messages`."""
        return dict(self.faults.counts)

    @property
    def warnings(self) -> list[str]:
        """What was assumed on opening, and a sentence for each kind of fault so far."""
        return [*self._warnings, *self.faults.summary().values()]

    def ground_truth(self) -> tuple[Array, Array] | None:
        """Stamps in ns and poses (n, 4, 4) of the IMU, over the whole recording. For the report only."""
        return read_poses(self.source.truth_file) if self.source.truth_file else None

    def messages(self, start_ns: int | None = None) -> Iterator[ImuSamples | Images | Scan]:
        """Everything from `start_ns` on, in time order. IMU samples up to a frame's stamp come before that frame.

        The IMU starts a little before the first frame and ends a little after the last.
        """
        self.faults = Faults()
        return _in_time_order(self._checked(max(self.start_ns, start_ns or 0)))

    def _checked(self, start_ns: int) -> Iterator[Sample | Images | Scan]:
        imu, scans = ImuGuard(self._settings, self.faults), StampGuard[Scan]("lidar", self.faults)
        imu.learn_units(self._imu_survey)
        cameras = CameraSynchroniser(self.rig.cameras, self.faults, _MAX_WAIT_NS)
        imu_start_ns, imu_end_ns = self._imu_stretch(start_ns)
        for sensor, t_ns, content in self.source.read(imu_start_ns, imu_end_ns, self.faults):
            if sensor == IMU:
                yield from (sample for sample in imu.add(t_ns, content) if imu_start_ns <= sample[0] <= imu_end_ns)
            elif sensor == LIDAR:
                yield from (scan for _, scan in scans.add(t_ns, content) if start_ns <= scan.t_ns <= self.end_ns)
            elif start_ns - SYNC_TOLERANCE_NS <= t_ns <= self.end_ns + SYNC_TOLERANCE_NS:
                yield from cameras.add(sensor, t_ns, content)
        yield from cameras.finish()

    def _imu_stretch(self, start_ns: int) -> tuple[int, int]:
        offset_ns = round(self.rig.camera_time_offset_s * NS_PER_S)
        return start_ns + min(offset_ns, 0) - _IMU_MARGIN_NS, self.end_ns + max(offset_ns, 0) + _IMU_MARGIN_NS

    def _check_start(self) -> None:
        """Refuse now what would otherwise skip every frame, and leave out cameras that were not recorded."""
        if not np.isfinite(self._imu_survey).all(axis=1).any():
            raise InputError(f"{self.name}: the IMU stream holds no readable sample.")
        faults, seen, tried = Faults(), set(), 0
        cameras = self.rig.cameras
        for sensor, t_ns, content in self.source.read(self.start_ns, self.end_ns, faults) if cameras else ():
            if sensor >= 0:
                tried += 1
                try:
                    seen |= set(split_image(ImageDecoder().decode(content), cameras, sensor))
                except InputError as error:
                    faults.note(f"cam{sensor}", f"cam{sensor}'s image at {seconds(t_ns)} cannot be used: {error}.")
            if len(seen) == len(cameras) or tried >= _FRAMES_TRIED_AT_OPEN * len(cameras):
                break
        if cameras and not seen:
            raise InputError(f"{self.name}: {' '.join(faults.summary().values()) or 'there are no images.'}")
        if seen == {0} and self.source.camera_streams == 1 and len(cameras) > 1:
            self.rig = replace(self.rig, cameras=cameras[:1])
            self._warnings.append(f"The calibration has {len(cameras)} cameras, and the recording has only the first.")


def _in_time_order(checked: Iterable[Sample | Images | Scan]) -> Iterator[ImuSamples | Images | Scan]:
    """Hold each frame until the IMU has reached it, and the IMU until the next frame, but neither for ever."""
    samples: list[Sample] = []
    frames: deque[Images | Scan] = deque()

    def imu_until(t_ns: int) -> Iterator[ImuSamples]:
        while count := min(bisect_right(samples, t_ns, key=lambda sample: sample[0]), _MAX_IMU_BATCH):
            yield imu_batch(samples[:count])
            del samples[:count]

    for item in checked:
        if isinstance(item, tuple):
            samples.append(item)
        else:
            frames.append(item)
        imu_ns = samples[-1][0] if samples else -1
        while frames and (frames[0].t_ns <= imu_ns or frames[-1].t_ns - frames[0].t_ns > _MAX_WAIT_NS):
            yield from imu_until(frames[0].t_ns)
            yield frames.popleft()
        if samples and imu_ns - samples[0][0] > 3 * _MAX_WAIT_NS:
            yield from imu_until(samples[0][0] + _IMU_MARGIN_NS)
    for frame in frames:
        yield from imu_until(frame.t_ns)
        yield frame
    yield from imu_until(2**62)

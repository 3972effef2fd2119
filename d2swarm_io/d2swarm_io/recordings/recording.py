"""One drone's recording, or a slice of it, as a stream of checked messages."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import islice

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.errors import InputError
from d2swarm_core.messages.sensors import Images, ImuSamples, Scan
from d2swarm_core.rig import Rig
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.calibration import Calibration
from d2swarm_io.recordings.ordering import MAX_WAIT_NS, in_time_order
from d2swarm_io.recordings.source import OVERRUN_NS, Source, Span
from d2swarm_io.recordings.truth import read_poses
from d2swarm_io.streams.cameras import CameraSynchroniser, pairing_tolerance_ns, scaled_to, split_image
from d2swarm_io.streams.faults import PERMANENT, Faults, seconds
from d2swarm_io.streams.images import ImageDecoder
from d2swarm_io.streams.imu import ImuGuard, Sample
from d2swarm_io.streams.reader import IMU, LIDAR
from d2swarm_io.streams.stamps import StampGuard

_IMU_MARGIN_NS = 100_000_000
_FRAMES_TRIED_AT_OPEN = 10
_LONGEST_MEAN_STEP_S = 2


class Recording:
    """It holds no open file, so it can be pickled. `start_ns` and `end_ns` are its first and last frame."""

    def __init__(self, name: str, source: Source, span: Span, is_slice: bool, settings: InputSettings) -> None:
        self.name, self.source, self.is_slice, self._settings = name, source, is_slice, settings
        self.start_ns, self.end_ns, self.frame_count = span
        self.calibration = source.calibration
        self.has_ranges = source.has_ranges
        self.faults = Faults()  # of the latest call of `messages`
        self._warnings = [*source.calibration.warnings, *source.warnings]
        survey = source.imu_survey()
        self._imu_survey = np.array([reading for _, reading in survey]).reshape(-1, 6)
        self._check_length()
        self._check_imu(survey)
        self._check_cameras()

    @property
    def rig(self) -> Rig:
        return self.calibration.rig

    def recalibrated(self, calibration: Calibration) -> "Recording":
        """The same frames under another calibration of the same sensors."""
        other, moved_s = copy(self), calibration.lidar_time_offset_s - self.calibration.lidar_time_offset_s
        other.source = copy(self.source)
        other.calibration = other.source.calibration = calibration
        if not self.rig.cameras:  # scans are stamped on the IMU's clock
            moved_ns = round(moved_s * NS_PER_S)
            other.start_ns, other.end_ns = self.start_ns + moved_ns - 1, self.end_ns + moved_ns + 1
        return other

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

    def imu_pose_in(self, frame: str) -> Array | None:
        """T_frame_imu, if the recording's TF joins the two."""
        return self.source.imu_pose_in(frame)

    def messages(self, start_ns: int | None = None) -> Iterator[ImuSamples | Images | Scan]:
        """Everything from `start_ns` on, in time order. IMU samples up to a frame's stamp come before that frame.

        The IMU starts a little before the first frame and ends a little after the last.
        """
        self.faults, kinds = Faults(), bool(self.rig.cameras) + (self.rig.T_imu_lidar is not None)
        return in_time_order(self._checked(max(self.start_ns, start_ns or 0)), self.faults, kinds)

    def ranges(self, start_ns: int | None = None) -> Iterator[tuple[int, float]]:
        """The stamp and the distance in metres of each UWB range to the other drone, in time order."""
        guard, first_ns = StampGuard[float]("uwb", self.faults), max(self.start_ns, start_ns or 0)
        for t_ns, distance_m in self.source.ranges(self.faults):
            if 0 < distance_m < math.inf:
                yield from (each for each in guard.add(t_ns, distance_m) if first_ns <= each[0] <= self.end_ns)
            elif first_ns <= t_ns <= self.end_ns:
                self.faults.note("uwb: no distance", f"uwb: the range at {seconds(t_ns)} is {distance_m}; skipped.")

    def _checked(self, start_ns: int) -> Iterator[Sample | Images | Scan]:
        imu = ImuGuard(self._settings, self.faults, self.calibration.imu_correction)
        imu.learn_units(self._imu_survey)
        cameras = CameraSynchroniser(self.rig.cameras, self.faults, MAX_WAIT_NS, self.calibration.pairs_strictly)
        imu_start_ns, imu_end_ns = self._imu_stretch(start_ns)
        near_ns = pairing_tolerance_ns((self.end_ns - self.start_ns) // max(self.frame_count - 1, 1))
        for sensor, t_ns, content in self.source.read(imu_start_ns, imu_end_ns, self.faults):
            if sensor == IMU:
                yield from (sample for sample in imu.add(t_ns, content) if imu_start_ns <= sample[0] <= imu_end_ns)
            elif sensor == LIDAR:
                yield from [content] if start_ns <= t_ns <= self.end_ns else []
            elif start_ns - near_ns <= t_ns <= self.end_ns + near_ns:
                yield from cameras.add(sensor, t_ns, content)
            elif not start_ns - 3 * OVERRUN_NS < t_ns < self.end_ns + 3 * OVERRUN_NS:
                text = f"cam{sensor}: the stamp {seconds(t_ns)} is far from the others; skipped."
                self.faults.note(f"cam{sensor}: wild stamp", text)
        yield from cameras.finish()

    def _imu_stretch(self, start_ns: int) -> tuple[int, int]:
        offset_ns = round(self.rig.camera_time_offset_s * NS_PER_S)
        return start_ns + min(offset_ns, 0) - _IMU_MARGIN_NS, self.end_ns + max(offset_ns, 0) + _IMU_MARGIN_NS

    def _check_length(self) -> None:
        length_s = (self.end_ns - self.start_ns) / NS_PER_S
        if length_s > max(_LONGEST_MEAN_STEP_S * self.frame_count, 3600):
            raise InputError(
                f"{self.name}: {self.frame_count} frames are stamped over {length_s / 3600:.1f} hours, so the clock "
                "was set meanwhile. Give the part before that, as REC@:3600, or the part after, as REC@3600:."
            )

    def _check_imu(self, survey: list[Sample]) -> None:
        if not np.isfinite(self._imu_survey).all(axis=1).any():
            raise InputError(f"{self.name}: the IMU stream holds no readable sample.")
        stamps = sorted(t_ns for t_ns, _ in survey)
        start_ns, end_ns = self._imu_stretch(self.start_ns)
        if len(set(stamps)) < min(len(stamps), 3):
            raise InputError(f"{self.name}: the IMU's stamps stay at {seconds(stamps[0])}. Have its driver stamp them.")
        if any(start_ns <= t_ns <= end_ns for t_ns in stamps):
            return
        if stamps[0] > end_ns or not any(
            raw.sensor == IMU and start_ns <= raw.t_ns <= end_ns
            for raw in islice(self.source.read(start_ns, end_ns, Faults()), 500)
        ):
            raise InputError(
                f"{self.name}: there is no IMU sample for the frames, which start at {seconds(self.start_ns)}; the IMU "
                f"starts at {seconds(stamps[0])}. If the sensors are on different clocks, set the drivers to one."
            )

    def _check_cameras(self) -> None:
        """Refuse what would otherwise skip every frame, fit the cameras to scaled images, and leave out absent ones."""
        faults, seen, tried = Faults(), set(), 0
        cameras = self.rig.cameras
        for sensor, t_ns, content in self.source.read(self.start_ns, self.end_ns, faults) if cameras else ():
            if sensor >= 0:
                tried += 1
                try:
                    image = ImageDecoder().decode(content)
                    if sensor not in seen:
                        cameras, note = scaled_to(image, cameras, sensor)
                        self._warnings += [f"{note} {PERMANENT}"] if note else []
                    seen |= set(split_image(image, cameras, sensor))
                except InputError as error:
                    faults.note(f"cam{sensor}", f"cam{sensor}'s image at {seconds(t_ns)} cannot be used: {error}.")
            if len(seen) == len(cameras) or tried >= _FRAMES_TRIED_AT_OPEN * len(cameras):
                break
        if cameras and not seen:
            raise InputError(f"{self.name}: {' '.join(faults.summary().values()) or 'there are no images.'}")
        if seen == {0} and self.source.camera_streams == 1 and len(cameras) > 1:
            self._warnings.append(f"The calibration has {len(cameras)} cameras, and the recording has only the first.")
            cameras = cameras[:1]
        self.calibration = replace(self.calibration, rig=replace(self.rig, cameras=cameras))

"""EuRoC and TUM-VI folders."""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice, pairwise
from operator import itemgetter
from pathlib import Path, PureWindowsPath

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.errors import InputError
from d2swarm_core.files import find
from d2swarm_io.calibration import Calibration, euroc, load_calibration, require_extrinsics
from d2swarm_io.recordings.source import BORDER_S, OVERRUN_NS, Source, Span, frames_among, stretch
from d2swarm_io.recordings.tables import Table, to_float
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.imu import Sample
from d2swarm_io.streams.reader import IMU, Raw

_GYRO_NAMES = [rf"^(w|g|.*gyr|.*omega|.*angular_vel)[a-z_. ]*?{axis}\b" for axis in "xyz"]
_ACCEL_NAMES = [rf"^(a(?!ng)|.*acc)[a-z_. ]*?{axis}\b" for axis in "xyz"]
_TRUTH_FILES = ("../groundtruth.tum", "groundtruth.tum", "state_groundtruth_estimate0/data.csv", "mocap0/data.csv")
_SURVEY_SAMPLES = 6000


def sensor_folder(folder: Path) -> Path | None:
    """The folder that holds `cam0` and `imu0`, if this is such a recording."""
    mav0 = find(folder, "mav0") or folder
    return mav0 if find(mav0, "cam0") or find(mav0, "imu0") else None


class FolderSource(Source):
    def __init__(
        self, mav0: Path, calib: Path | Calibration | None, read_file: Callable[[Path], bytes] = Path.read_bytes
    ) -> None:
        self._read_file = read_file
        self._cameras = euroc.camera_folders(mav0)
        if not self._cameras:
            raise InputError(f"{mav0} has no camera: there is no folder cam0 in it.")
        imu_file = find(mav0, "imu0/data.csv")
        if imu_file is None:
            raise InputError(f"{mav0} has no IMU stream: imu0/data.csv is missing, and every estimator needs it.")
        self._imu = Table(imu_file, shortest_step_s=2e-4)
        self._imu_columns = self._imu.columns(_GYRO_NAMES + _ACCEL_NAMES)
        self.warnings = []
        self._load_calibration(mav0, calib)
        self._listing_faults = Faults()
        self._listings = [self._listing(folder) for folder in self._cameras.values()]
        self.camera_streams = len(self._listings)
        exposures = [(index, t_ns, 0) for index, listing in enumerate(self._listings) for t_ns, _ in listing]
        self._frames_ns = np.array([t_ns for t_ns, _ in frames_among(sorted(exposures, key=itemgetter(1)))], np.int64)
        self._range_file = find(mav0, "uwb0/data.csv")
        self.has_ranges = self._range_file is not None
        self.truth_file = next((path for name in _TRUTH_FILES if (path := find(mav0, name))), None)

    def span(self, start_s: float, end_s: float) -> Span | None:
        after_first_s = (self._frames_ns - self._frames_ns[:1]) / NS_PER_S + BORDER_S
        frames = self._frames_ns[(after_first_s >= start_s) & (after_first_s < end_s)]
        return Span(int(frames[0]), int(frames[-1]), len(frames)) if len(frames) else None

    def read(self, start_ns: int, end_ns: int, faults: Faults) -> Iterator[Raw]:
        faults.include(self._listing_faults)
        imu = (Raw(IMU, t_ns, reading) for t_ns, reading in self._imu_samples(start_ns, end_ns, faults))
        cameras = [self._images(index, start_ns, end_ns, faults) for index in range(len(self._listings))]
        # A wild stamp must not hold up its stream: it takes its place by the stamp of the next.
        paced = ((min(raw.t_ns, after.t_ns), raw) for raw, after in pairwise(chain(imu, [Raw(IMU, 2**63, None)])))
        return (raw for _, raw in heapq.merge(paced, *cameras, key=itemgetter(0)))

    def ranges(self, faults: Faults) -> Iterator[tuple[int, float]]:
        if self._range_file:
            table = Table(self._range_file, shortest_step_s=1e-3)
            (column,) = table.columns(["range|dist"])
            yield from ((t_ns, to_float(cells[column])) for t_ns, cells in table.rows(faults))

    def imu_survey(self) -> list[Sample]:
        samples = list(islice(self._imu_samples(-(2**62), 2**62, Faults()), _SURVEY_SAMPLES))
        if samples and not any(np.isfinite(reading).all() for _, reading in samples):
            _, cells = next(self._imu.rows(Faults()))
            raise InputError(f"{self._imu.path} has no row of six plain numbers after its stamp. The first is {cells}.")
        return samples

    def _load_calibration(self, mav0: Path, calib: Path | Calibration | None) -> None:
        """Pair each camera's folder with its calibration. A camera that only one side has is left out."""
        numbers = sorted(self._cameras)
        given, is_sought = None, isinstance(calib, Calibration) and calib.places_are_sought
        if isinstance(calib, Calibration):
            given, calib = (calib, Path("the calibration")) if calib.rig.cameras else (None, None)
        path = calib or (mav0 if euroc.matches(mav0) else find(mav0, "../dso/camchain.yaml"))
        if path is None:
            raise InputError(f"{mav0} has no calibration: cam0/sensor.yaml is missing. Give one with --calib.")
        given = given or load_calibration(path)
        self.calibration = replace(given, has_extrinsics=True) if is_sought else require_extrinsics(given, path)
        rig = replace(self.calibration.rig, T_imu_lidar=None)
        if not rig.cameras:
            raise InputError(f"{path} describes no camera, and {mav0} is a camera recording. Give another --calib.")
        calibrated = dict(zip(numbers, rig.cameras, strict=False) if path == mav0 else enumerate(rig.cameras))
        used = [number for number in numbers if number in calibrated]
        if not used:
            raise InputError(f"{path} describes none of the cameras in {mav0}, which are numbered {numbers}.")
        if len(used) < len(numbers):
            self.warnings.append(f"{path} describes {len(used)} of the {len(numbers)} cameras; only those are used.")
        self._cameras = {number: self._cameras[number] for number in used}
        if used != [0]:  # a single stream may hold all cameras side by side
            rig = replace(rig, cameras=tuple(calibrated[number] for number in used))
        self.calibration = replace(self.calibration, rig=rig)

    def _listing(self, folder: Path) -> list[tuple[int, str]]:
        """Stamp and file name of each image, in time order."""
        table = Table(find(folder, "data.csv") or folder / "data.csv", shortest_step_s=2e-3)
        (column,) = table.columns(["file|name|image"])
        return sorted((t_ns, PureWindowsPath(cells[column]).name) for t_ns, cells in table.rows(self._listing_faults))

    def _imu_samples(self, start_ns: int, end_ns: int, faults: Faults) -> Iterator[Sample]:
        for t_ns, cells in stretch(self._imu.rows(faults), itemgetter(0), start_ns, end_ns):
            yield t_ns, [to_float(cells[column]) for column in self._imu_columns]

    def _images(self, index: int, start_ns: int, end_ns: int, faults: Faults) -> Iterator[tuple[int, Raw]]:
        camera = list(self._cameras.values())[index]
        folder = find(camera, "data") or camera / "data"
        for t_ns, name in self._listings[index]:
            if not self._frames_ns[0] - OVERRUN_NS < t_ns < self._frames_ns[-1] + OVERRUN_NS:
                faults.note(
                    f"cam{index}: wild stamp", f"cam{index}: the stamp of {name} is far from the others; skipped."
                )
            elif start_ns <= t_ns <= end_ns:
                try:
                    yield t_ns, Raw(index, t_ns, self._read_file(folder / name))
                except (OSError, ValueError) as error:
                    reason = getattr(error, "strerror", None) or error
                    faults.note(f"cam{index}: unreadable image", f"cam{index}: {folder / name} is skipped: {reason}.")

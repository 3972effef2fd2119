"""A live drone's input: the guards, and the checks that correct its calibration as the data come."""

from collections import deque
from dataclasses import replace
from typing import Any

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.errors import InputError
from d2swarm_core.messages.health import Health, HealthState
from d2swarm_core.messages.sensors import Images, Scan
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.calibration import Calibration
from d2swarm_io.checks.examination import Examination
from d2swarm_io.checks.findings import MOST_CORRECTIONS, NOT_CURED, OVERRULE, Finding, Severity, as_corrected
from d2swarm_io.streams.cameras import CameraSynchroniser, scaled_to
from d2swarm_io.streams.clocks import FRAMES_COMPARED, Arrival, ClockShifts, align_clocks
from d2swarm_io.streams.faults import PERMANENT, Faults
from d2swarm_io.streams.images import ImageDecoder
from d2swarm_io.streams.imu import ImuGuard, Sample, imu_batch
from d2swarm_io.streams.reader import IMU, LIDAR, Raw, TopicReader, joining_note, sensors_by_topic
from d2swarm_io.streams.selection import SensorTopics

_RENEWAL_NS = 120 * NS_PER_S  # an examination that is not settled starts anew, as it holds all samples
_IMU_ARRIVALS = 2000
_DEFERRED_FRAMES = 10

Checked = Sample | Images | Scan


class LiveInput:
    """When `life` changes, the calibration or the clocks have been corrected, and the drone must start anew."""

    def __init__(
        self, topics: SensorTopics, calibration: Calibration, settings: InputSettings, is_thorough: bool = False
    ) -> None:
        self.topics, self.calibration, self.life = topics, calibration, 0
        self.faults, self.shifts = Faults(), ClockShifts()
        self._settings, self._is_thorough, self._sensors = settings, is_thorough, sensors_by_topic(topics)
        self._news = [Finding("assumption", text) for text in (*calibration.warnings, *joining_note(topics, settings))]
        self._told: set[str] = set()
        self._sized: set[int] = set()
        self._fatal: Finding | None = None
        self._unexamined: list[Checked] = []
        self._corrections = self._examined_from_ns = 0
        self.restart()

    @property
    def health(self) -> Health:
        """Of the calibration, with no stamp."""
        if self._fatal:
            return Health(0, int(HealthState.LOST), "calibration", str(self._fatal))
        if self.examination and self.examination.contradicted and self._settings.checks == "correct":
            reason = (
                f"The gyro does not turn as {self.examination.contradicted[0]} does, under the calibration. Turn the "
                "drone about two axes for a few seconds, so that it can be corrected."
            )
            return Health(0, int(HealthState.DEGRADED), "calibration", reason)
        return Health(0, int(HealthState.GOOD))

    def restart(self) -> None:
        """Forget the streams, but not the corrections."""
        calibration, settings, faults = self.calibration, self._settings, self.faults
        self.life += 1
        self._reader = TopicReader(self.topics, settings, self.shifts, calibration.lidar_time_offset_s, faults)
        self._imu = ImuGuard(settings, faults, calibration.imu_correction)
        self._cameras = CameraSynchroniser(calibration.rig.cameras, faults, is_strict=calibration.pairs_strictly)
        self._imu_arrivals: deque[Arrival] = deque(maxlen=_IMU_ARRIVALS)
        self._arrivals: dict[str, list[Arrival]] = {topic: [] for topic, n in self._sensors.items() if n != IMU}
        self._begin_examination()

    def add(self, topic: str, message: Any, arrival_ns: int) -> list[Checked]:
        """What may pass now."""
        life, checked = self.life, []
        for raw in self._reader.read(topic, message):
            if self._arrivals:
                self._compare_clocks(topic, raw, arrival_ns)
            if raw.sensor >= 0 and raw.sensor not in self._sized:
                self._fit_size(raw)
            checked += self._guarded(raw) if life == self.life else []
        if life != self.life:
            return []
        self._unexamined += checked if self.examination else []
        return checked

    def has_unexamined(self, is_busy: bool = False) -> bool:
        """While odometry `is_busy`, some frames are left to wait."""
        frames = len(self._frame_rows())
        return frames > _DEFERRED_FRAMES * is_busy if frames else len(self._unexamined) >= 200

    def examine(self) -> None:
        """Check what has passed. A frame takes some milliseconds, so in flight a call takes only the next one."""
        if not (self.examination and self.has_unexamined()):
            return
        frames = self._frame_rows()
        count = frames[1] if len(frames) > 1 and not self._is_thorough else len(self._unexamined)
        examination, messages, self._unexamined = self.examination, self._unexamined[:count], self._unexamined[count:]
        if samples := [each for each in messages if isinstance(each, tuple)]:
            examination.add(imu_batch(samples))
            self._examined_from_ns = self._examined_from_ns or samples[0][0]
        for frame in (each for each in messages if not isinstance(each, tuple)):
            examination.add(frame)
        if self._is_thorough:
            return
        if examination.is_settled:
            self._act(examination)
        elif samples and samples[-1][0] - self._examined_from_ns > _RENEWAL_NS and not examination.contradicted:
            self._begin_examination()

    def take_findings(self) -> list[Finding]:
        """What was found or assumed since the last call."""
        news, self._news = self._news, []
        return news

    def _frame_rows(self) -> list[int]:
        return [row for row, each in enumerate(self._unexamined) if not isinstance(each, tuple)]

    def _begin_examination(self) -> None:
        is_thorough = self._is_thorough
        self.examination: Examination | None = Examination(self.calibration, self.faults, is_thorough, not is_thorough)
        self._unexamined, self._examined_from_ns = [], 0

    def _act(self, examination: Examination) -> None:
        diagnosis, corrects = examination.diagnosis, self._settings.checks == "correct"
        corrected = diagnosis.corrected(self.calibration)
        if corrected is not self.calibration and self._corrections == MOST_CORRECTIONS:
            diagnosis.findings = [NOT_CURED]
        self._fatal = diagnosis.fatal[0] if diagnosis.fatal and corrects else None
        is_correcting = corrects and not self._fatal and corrected is not self.calibration
        for finding in diagnosis.findings:
            if is_correcting and finding.correct:
                self._news.append(as_corrected(finding))
            elif finding.kind not in self._told:
                self._told.add(finding.kind)
                is_held = corrects and finding.severity == Severity.FATAL
                fix = f"{finding.fix} Until then no pose is good. {OVERRULE}" if is_held else finding.fix
                self._news.append(replace(finding, fix=fix))
        if is_correcting:
            self.calibration, self._corrections = corrected, self._corrections + 1
            self.restart()
        elif self._fatal:
            self._begin_examination()
        else:
            self.examination, self._unexamined = None, []

    def _guarded(self, raw: Raw) -> list[Checked]:
        if raw.sensor == IMU:
            return [*self._imu.add(raw.t_ns, raw.content)]
        return [raw.content] if raw.sensor == LIDAR else [*self._cameras.add(*raw)]

    def _fit_size(self, raw: Raw) -> None:
        try:
            image = ImageDecoder().decode(raw.content)
        except InputError:
            return  # the synchroniser says why
        self._sized.add(raw.sensor)
        cameras, note = scaled_to(image, self.calibration.rig.cameras, raw.sensor)
        if note:
            self._news.append(Finding("assumption", f"{note} {PERMANENT}"))
            self.calibration = replace(self.calibration, rig=replace(self.calibration.rig, cameras=cameras))
            self.restart()

    def _compare_clocks(self, topic: str, raw: Raw, arrival_ns: int) -> None:
        if raw.sensor == IMU:
            self._imu_arrivals.append((arrival_ns, raw.t_ns))
        elif self._imu_arrivals:
            offset_ns = round(self.calibration.lidar_time_offset_s * NS_PER_S) if raw.sensor == LIDAR else 0
            self._arrivals[topic].append((arrival_ns, raw.t_ns - offset_ns))
        counts = [len(each) for each in self._arrivals.values()]
        if min(counts) < FRAMES_COMPARED and max(counts) < 10 * FRAMES_COMPARED:  # a topic may be silent
            return
        shifts = align_clocks(self._imu_arrivals, {name: it[-FRAMES_COMPARED:] for name, it in self._arrivals.items()})
        self._arrivals = {}
        if shifts:
            self._news.append(Finding("clocks", str(shifts)))
            self.shifts += shifts
            self.restart()

"""What the checks tell the user, and the fix for each fault that the stream guards count."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

from d2swarm_io.calibration import Calibration
from d2swarm_io.streams.faults import Faults

OVERRULE = "To go on all the same, set inputs.checks=warn."
_STAMP_FIX = "Have the driver stamp with the sensor's own clock, and do not step the system clock while it runs."
_LOSS_FIX = "Look for an overloaded USB bus, CPU or disk, and record on the drone itself."
_FIXES = {
    "repeated stamp": f"Check that only one program publishes the topic. {_STAMP_FIX}",
    "backward stamp": _STAMP_FIX,
    "wild stamp": _STAMP_FIX,
    "gap": _LOSS_FIX,
    "missing": "Keep the IMU running, and on the same clock, for as long as the cameras or the LiDAR.",
    "missing image": _LOSS_FIX,
    "late image": _LOSS_FIX,
    "dropout": "Check that camera's cable, power and driver log.",
    "out of step": "Trigger the cameras together, and have the driver give their images one stamp.",
    "stamps differ": "Have the driver give the images of one exposure one stamp.",
    "unreadable image": "Check the image files or the driver's encoding, and that the calibration is for this size.",
    "unreadable row": "Mend or delete the row.",
    "not a number": "Check the IMU's driver and wiring.",
    "impossible value": "Check the IMU's driver and wiring.",
    "saturated": "Raise the IMU's range in its driver, and mount it on dampers.",
    "gyro unit": "Better, have the driver send rad/s.",
    "accel unit": "Better, have the driver send m/s².",
    "damaged": "Copy the bag again from the drone.",
    "damaged message": "Copy the bag again from the drone.",
    "truncated scans": _LOSS_FIX,
    "empty scans": "Check that nothing covers the LiDAR.",
}


class Severity(IntEnum):
    WARNING = 0
    ERROR = 1  # the poses will be wrong or missing until it is fixed or corrected
    FATAL = 2  # they would be wrong, and nothing corrects it, so a run stops


@dataclass(frozen=True)
class Finding:
    kind: str
    text: str
    fix: str = ""  # empty where the text holds it
    severity: Severity = Severity.WARNING
    correct: Callable[[Calibration], Calibration] | None = None

    @property
    def is_error(self) -> bool:
        return self.severity > Severity.WARNING

    def __str__(self) -> str:
        return f"{self.text} {self.fix}".strip()


@dataclass
class Diagnosis:
    facts: list[tuple[str, str]] = field(default_factory=list)  # a subject, and what was measured or left unchecked
    findings: list[Finding] = field(default_factory=list)
    calibration: Calibration | None = None  # with all corrections, where the sensors make up a drone

    @property
    def fatal(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.severity == Severity.FATAL]

    def corrected(self, calibration: Calibration) -> Calibration:
        """The very same object if there is nothing to correct."""
        for finding in self.findings:
            calibration = finding.correct(calibration) if finding.correct else calibration
        return calibration


MOST_CORRECTIONS = 4
NOT_CURED = Finding(
    "not cured",
    f"The calibration still contradicts the data after {MOST_CORRECTIONS} corrections.",
    "Make a new one with `d2swarm calibrate`.",
    Severity.FATAL,
)


def as_corrected(finding: Finding) -> Finding:
    """The finding as it is told once its correction has been applied."""
    return Finding(finding.kind, f"{finding.text} A run corrects that, and goes on.", finding.fix, finding.severity)


def fault_findings(faults: Faults) -> list[Finding]:
    return [Finding(kind, text, _FIXES.get(kind.rpartition(": ")[2], "")) for kind, text in faults.summary().items()]

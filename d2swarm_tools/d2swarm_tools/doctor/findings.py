"""What the doctor tells the user, and the fix for each fault that the stream guards count."""

from dataclasses import dataclass, field

from d2swarm_io.streams.faults import Faults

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


@dataclass(frozen=True)
class Finding:
    kind: str
    text: str
    fix: str = ""  # empty where the text holds it
    is_error: bool = False  # the poses will be wrong or missing until it is fixed

    def __str__(self) -> str:
        return f"{self.text} {self.fix}".strip()


@dataclass
class Diagnosis:
    facts: list[tuple[str, str]] = field(default_factory=list)  # a subject, and what was measured or left unchecked
    findings: list[Finding] = field(default_factory=list)


def fault_findings(faults: Faults) -> list[Finding]:
    return [Finding(kind, text, _FIXES.get(kind.rpartition(": ")[2], "")) for kind, text in faults.summary().items()]

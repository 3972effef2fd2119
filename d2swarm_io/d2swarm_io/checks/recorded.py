"""The checks on a recording: a pass before the flight, which reads no further than it must."""

from copy import copy

from d2swarm_io.checks.examination import Examination
from d2swarm_io.checks.findings import MOST_CORRECTIONS, NOT_CURED, Diagnosis, Finding, as_corrected
from d2swarm_io.recordings import Recording


def check_recording(
    recording: Recording, corrects: bool = True, is_thorough: bool = False
) -> tuple[Recording, Diagnosis]:
    """The recording under its corrected calibration, and all findings. Another pass checks each correction."""
    corrected: list[Finding] = []
    for _ in range(MOST_CORRECTIONS + 1):
        diagnosis = _examine(recording, is_thorough)
        calibration = diagnosis.corrected(recording.calibration) if corrects else recording.calibration
        if calibration is recording.calibration or diagnosis.fatal:
            break
        corrected += [as_corrected(finding) for finding in diagnosis.findings if finding.correct]
        recording = recording.recalibrated(calibration)
    else:
        corrected, diagnosis.findings = [], [NOT_CURED]
    return recording, Diagnosis(diagnosis.facts, corrected + diagnosis.findings, recording.calibration)


def _examine(recording: Recording, is_thorough: bool) -> Diagnosis:
    reader = recording if is_thorough else copy(recording)  # a run counts the faults itself, as it reads
    messages = reader.messages()
    examination = Examination(reader.calibration, reader.faults, is_thorough)
    for message in messages:
        examination.add(message)
        if examination.is_settled:
            return examination.diagnosis
    return examination.judge()

"""Finds what is wrong with a drone's sensors and calibration, and says how to fix it."""

from copy import copy
from itertools import takewhile
from pathlib import Path

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.settings import Settings
from d2swarm_io.recordings import Recording, open_recording
from d2swarm_io.recordings.bag_source import UnusableBagError
from d2swarm_io.recordings.bags import Bag
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.selection import sensor_kind
from d2swarm_tools.doctor.examination import Examination
from d2swarm_tools.doctor.findings import Diagnosis, Finding, fault_findings
from d2swarm_tools.doctor.topics import TopicWatch

__all__ = ["Diagnosis", "Finding", "examine_recording", "quick_findings"]

_QUICK_NS = 2 * NS_PER_S


def examine_recording(spec: str, calib: Path | None, settings: Settings) -> Diagnosis:
    diagnosis = Diagnosis()
    try:
        recording = open_recording(spec, calib, settings)
    except UnusableBagError as error:
        _examine_topics(error.bag, settings, diagnosis)
        diagnosis.findings.insert(0, Finding("unusable", str(error), is_error=True))
        return diagnosis
    diagnosis.facts.append(("recording", f"{recording.name}, {(recording.end_ns - recording.start_ns) / 1e9:.1f} s"))
    diagnosis.findings += [Finding("assumption", text) for text in recording.warnings]
    examination = Examination(recording.rig)
    for message in recording.messages():
        examination.add(message)
    examination.conclude(diagnosis)
    diagnosis.findings += fault_findings(recording.faults)
    return diagnosis


def quick_findings(recording: Recording) -> list[Finding]:
    """What the first seconds show, apart from the faults that the recording reports by itself as it is read."""
    diagnosis, examination, end_ns = Diagnosis(), Examination(recording.rig), recording.start_ns + _QUICK_NS
    for message in takewhile(lambda message: np.max(message.t_ns) < end_ns, copy(recording).messages()):
        examination.add(message)
    examination.conclude(diagnosis)
    return diagnosis.findings


def _examine_topics(bag: Bag, settings: Settings, diagnosis: Diagnosis) -> None:
    kinds = {topic: kind for topic, name in sorted(bag.types.items()) if (kind := sensor_kind(name))}
    watches, faults = {topic: TopicWatch(topic, kind, settings.inputs) for topic, kind in kinds.items()}, Faults()
    for record in bag.records(watches, faults):
        if (message := bag.message(record, faults)) is not None:
            watches[record.topic].add(message)
    for watch in watches.values():
        watch.conclude(diagnosis)
    diagnosis.findings += [*(Finding("assumption", text) for text in bag.warnings), *fault_findings(faults)]

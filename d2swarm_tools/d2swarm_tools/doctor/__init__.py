"""Finds what is wrong with a drone's sensors and calibration, and says how to fix it."""

from pathlib import Path

from d2swarm_core.settings import Settings
from d2swarm_io.checks.findings import Diagnosis, Finding, Severity, fault_findings
from d2swarm_io.checks.recorded import check_recording
from d2swarm_io.checks.topics import TopicWatch
from d2swarm_io.recordings import open_recording
from d2swarm_io.recordings.bag_source import UnusableBagError
from d2swarm_io.recordings.bags import Bag
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.selection import sensor_kind
from d2swarm_tools.doctor.radio import RadioWatch

__all__ = ["Diagnosis", "Finding", "examine_drone", "examine_recording"]


def examine_recording(spec: str, calib: Path | None, settings: Settings) -> Diagnosis:
    diagnosis = Diagnosis()
    try:
        recording = open_recording(spec, calib, settings)
    except UnusableBagError as error:
        _examine_topics(error.bag, settings, diagnosis)
        diagnosis.findings.insert(0, Finding("unusable", str(error), severity=Severity.FATAL))
        return diagnosis
    assumptions = [Finding("assumption", text) for text in recording.warnings]
    recording, diagnosis = check_recording(recording, is_thorough=True)
    diagnosis.facts.insert(0, ("recording", f"{recording.name}, {(recording.end_ns - recording.start_ns) / 1e9:.1f} s"))
    diagnosis.findings = assumptions + diagnosis.findings + fault_findings(recording.faults)
    return diagnosis


def examine_drone(drone_id: int, calib: Path | None, settings: Settings, seconds: float) -> Diagnosis:
    from d2swarm_ros.inspection import listen_to_drone  # needs ROS 2

    radio = RadioWatch(drone_id, settings)
    diagnosis, domain = listen_to_drone(drone_id, calib, settings, seconds, radio.add)
    radio.conclude(diagnosis, domain)
    return diagnosis


def _examine_topics(bag: Bag, settings: Settings, diagnosis: Diagnosis) -> None:
    kinds = {topic: kind for topic, name in sorted(bag.types.items()) if (kind := sensor_kind(name))}
    watches, faults = {topic: TopicWatch(topic, kind, settings.inputs) for topic, kind in kinds.items()}, Faults()
    for record in bag.records(watches, faults):
        if (message := bag.message(record, faults)) is not None:
            watches[record.topic].add(message)
    for watch in watches.values():
        watch.conclude(diagnosis)
    diagnosis.findings += [*(Finding("assumption", text) for text in bag.warnings), *fault_findings(faults)]

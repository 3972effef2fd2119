"""What can be said of sensor topics one by one, when they do not make up a drone."""

from typing import Any

from d2swarm_core.errors import InputError
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.checks.findings import Diagnosis, fault_findings
from d2swarm_io.streams.clouds import CloudDecoder, decode_cloud
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.images import ImageDecoder
from d2swarm_io.streams.imu import ImuGuard, imu_sample
from d2swarm_io.streams.stamps import StampGuard, stamp_ns


class TopicWatch:
    def __init__(self, topic: str, kind: str, settings: InputSettings) -> None:
        """`kind` is what `selection.sensor_kind` gives."""
        self._topic, self._kind, self._faults = topic, kind, Faults()
        self._imu, self._stamps = ImuGuard(settings, self._faults), StampGuard[None](topic, self._faults)
        self._count, self._first_ns, self._last_ns, self._content = 0, 0, 0, ""

    def add(self, message: Any) -> None:
        self._last_ns = stamp_ns(message)
        self._first_ns = self._first_ns if self._count else self._last_ns
        self._count += 1
        if self._kind == "IMU":
            self._imu.add(*imu_sample(message))
            return
        self._stamps.add(self._last_ns, None)
        if self._count == 1:
            try:
                self._content = self._describe(message)
            except InputError as error:
                self._faults.note(
                    f"{self._topic}: unreadable {self._kind}", f"{self._topic}: {str(error).rstrip('.')}."
                )

    def conclude(self, diagnosis: Diagnosis) -> None:
        length_s = (self._last_ns - self._first_ns) / 1e9
        rate = f" at {(self._count - 1) / length_s:.1f} Hz" if length_s > 0 else ""
        diagnosis.facts.append((self._topic, f"{self._kind}: {self._count}{rate}{self._content}"))
        diagnosis.findings += fault_findings(self._faults)

    def _describe(self, message: Any) -> str:
        if self._kind == "image":
            height, width = ImageDecoder().decode(message).shape
            return f"; {width}x{height}, {message.format if hasattr(message, 'format') else message.encoding}"
        decoder = CloudDecoder()
        scan = decode_cloud(decoder, message, self._faults)
        return f"; {len(scan.points)} points, timed by {decoder.timing}" if scan else ""

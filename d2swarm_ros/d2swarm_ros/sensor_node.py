"""The node of a drone's first component. It also takes in the sensors, checks them, and passes them to the others."""

import functools
import time
from collections.abc import Callable
from typing import Any

from std_srvs.srv import Trigger

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.nodes import FRAMES_DONE, SETUP, Setup
from d2swarm_core.messages.sensors import IMAGES, IMU, SCANS, Images, ImuSamples, Scan
from d2swarm_core.messages.status import Level
from d2swarm_core.rig import Rig
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_core.topics import Topic
from d2swarm_io.calibration import Calibration
from d2swarm_io.streams.cameras import CameraSynchroniser
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.frame_queue import FrameQueue
from d2swarm_io.streams.imu import ImuGuard, imu_sample
from d2swarm_io.streams.stamps import StampGuard, stamp_ns
from d2swarm_ros import silence, standard, wire
from d2swarm_ros.host import Host, Listener
from d2swarm_ros.part_node import Builder, PartNode
from d2swarm_ros.sensor_search import SensorSearch, import_type, matching_qos

_TOPICS: dict[type, Topic[Any]] = {ImuSamples: IMU, Images: IMAGES, Scan: SCANS}
_IMU_DEPTH, _FRAME_DEPTH = 4000, 10
_SEARCH_PERIOD_S = 0.2
_CLOCK_SAMPLES = 10
_CLOCKS_APART_NS = NS_PER_S

CloudReader = Callable[[Any, Faults], Scan | None]


class SensorNode(PartNode):
    def __init__(
        self,
        host: Host,
        build: Builder,
        settings: InputSettings,
        calibration: Calibration | None,
        make_cloud_reader: Callable[[float], CloudReader],
    ) -> None:
        """`make_cloud_reader` is given the time offset of the LiDAR."""
        super().__init__(host, build)
        self._settings, self._make_cloud_reader = settings, make_cloud_reader
        self._search = SensorSearch(host, settings, calibration)
        self._sensors: dict[str, Listener] = {}
        self._searched_s = self._started_s = time.monotonic()
        self._queue = FrameQueue()
        self._counts_before = (0, 0)
        self._told_lost: dict[str, int] = {}
        for topic in (SETUP, *_TOPICS.values()):
            host.advertise(topic)
        host.listen(FRAMES_DONE, lambda done: self._queue.note_done(done.t_ns))
        host.serve(Trigger, "reset", self._on_reset)
        if calibration:
            self._begin_life()

    def work(self) -> float:
        if not self._sensors and time.monotonic() - self._searched_s > _SEARCH_PERIOD_S:
            self._searched_s = time.monotonic()
            if self._search.proceed():
                self._subscribe_to_sensors()
        if self.component and self.now_ns() < self._now_ns - _CLOCKS_APART_NS:
            self.report("reset", "The clock has gone back, as when a bag starts over. Starting anew.", Level.WARNING)
            self._begin_life()
        messages = self._queue.take(time.monotonic())
        for message in messages:
            self.host.guarded(self._pass_on, _TOPICS[type(message)], message)
        if imu := self._sensors.get(self._search.topics.imu):  # waking for each sample would cost as much as tracking
            imu.wakes = self._queue.has_frames or len(self._stamp_leads_ns) < _CLOCK_SAMPLES
        rest_s = super().work()
        return 0.0 if messages else rest_s

    def each_second(self) -> None:
        if self._sensors:
            self._report_faults()
            self._follow_publishers()
        super().each_second()

    def silent_inputs(self) -> list[str]:
        if not self._sensors:
            return self._reasons_before_start()
        return [silence.explain(listener) for listener in self._sensors.values() if silence.is_silent(listener)]

    def frame_counts(self) -> tuple[int, int]:
        lost = max((it.lost for topic, it in self._sensors.items() if topic != self._search.topics.imu), default=0)
        return self._counts_before[0] + self._queue.passed, self._counts_before[1] + self._queue.dropped + lost

    def listens_to(self, topic: Topic[Any]) -> bool:
        return topic not in _TOPICS.values()

    def _wait_for_setup(self) -> None:
        self._setup_is_new = False

    def _reasons_before_start(self) -> list[str]:
        return self._search.reasons if time.monotonic() - self._started_s > silence.SILENT_AFTER_S else []

    # A life: from a start or a reset to the next.

    def _begin_life(self) -> None:
        calibration = self._search.calibration
        assert calibration is not None
        self._rig: Rig = calibration.rig
        self._faults = Faults()
        self._imu = ImuGuard(self._settings, self._faults)
        self._cameras = CameraSynchroniser(self._rig.cameras, self._faults)
        self._cloud_stamps = StampGuard[Any]("lidar", self._faults)
        self._read_cloud = self._make_cloud_reader(calibration.lidar_time_offset_s)
        self._counts_before = (
            self._counts_before[0] + self._queue.passed,
            self._counts_before[1] + self._queue.dropped,
        )
        self._queue, self._told_dropped = FrameQueue(round(self._rig.camera_time_offset_s * NS_PER_S)), 0
        self._stamp_leads_ns: list[int] = []
        self._life, self.clock_offset_ns = time.time_ns(), 0
        self._send_setup()
        for warning in calibration.warnings if self.component is None else ():
            self.report("calibration", warning, Level.WARNING)
        self.start(self._rig)

    def _send_setup(self) -> None:
        self.host.send(
            SETUP, Setup(self._life, self.clock_offset_ns, self._search.topics.imu, wire.pack_rig(self._rig))
        )

    def _on_reset(self, _: Any, response: Any) -> Any:
        response.success = self.component is not None
        response.message = "Starting anew, with a new odom frame and map." if response.success else "Not started yet."
        if response.success:
            self.report("reset", response.message)
            self._begin_life()
        return response

    def _compare_clocks(self, t_ns: int) -> None:
        """Teammates' stamps are moved by the offset between the nodes' clocks, so those must be the sensors' clocks."""
        self._stamp_leads_ns.append(t_ns - self.host.clock_ns())
        if len(self._stamp_leads_ns) == _CLOCK_SAMPLES:
            lead_ns = sorted(self._stamp_leads_ns)[-2]  # among the least delayed, but no lone wild stamp
            if abs(lead_ns) > _CLOCKS_APART_NS:
                self.clock_offset_ns = lead_ns
                text = (
                    f"The IMU's stamps are {lead_ns / NS_PER_S:+.1f} s from the node's clock, so the nodes follow them."
                )
                self.report("clock", f"{text} If this is a bag, set use_sim_time.", Level.WARNING)
                self._send_setup()
                self.start(self._rig)

    # Sensors.

    def _subscribe_to_sensors(self) -> None:
        topics = self._search.topics
        self._begin_life() if self.component is None else self._send_setup()
        self._handlers: dict[str, Callable[[Any], None]] = {topics.imu: self._on_imu, topics.lidar: self._on_cloud}
        self._handlers |= {topic: functools.partial(self._on_image, n) for n, topic in enumerate(topics.cameras)}
        for topic in filter(None, self._handlers):
            self._subscribe(topic)
        self.report("sensors", f"Using {', '.join(self._sensors)}.")

    def _subscribe(self, topic: str) -> None:
        type_name, handle = self._search.types[topic], self._handlers[topic]
        qos = matching_qos(self.host, topic, _IMU_DEPTH if topic == self._search.topics.imu else _FRAME_DEPTH)
        is_standard = type_name.startswith("sensor_msgs/")
        if is_standard:
            standard.prepare(type_name)
        handler = (lambda data: handle(standard.read(data, type_name))) if is_standard else handle
        self._sensors[topic] = self.host.listen_raw(import_type(type_name), topic, qos, handler, as_bytes=is_standard)

    def _follow_publishers(self) -> None:
        """A driver may come back with another reliability."""
        for topic, listener in list(self._sensors.items()):
            wanted = matching_qos(self.host, topic, 1).reliability
            is_offered = self.host.node.count_publishers(topic) > 0
            if silence.is_silent(listener) and is_offered and wanted != listener.subscription.qos_profile.reliability:
                self.host.stop_listening(listener)
                self._subscribe(topic)

    def _on_imu(self, message: Any) -> None:
        if not self.host.clock_ns():
            return
        t_ns, reading = imu_sample(message)
        if len(self._stamp_leads_ns) < _CLOCK_SAMPLES:
            self._compare_clocks(t_ns)
        self._queue.add_samples(self._imu.add(t_ns, reading))

    def _on_image(self, index: int, message: Any) -> None:
        for images in self._cameras.add(index, stamp_ns(message), message):
            self._queue.add_frame(images)

    def _on_cloud(self, message: Any) -> None:
        for _, cloud in self._cloud_stamps.add(stamp_ns(message), message):
            if scan := self._read_cloud(cloud, self._faults):
                self._queue.add_frame(scan)

    def _pass_on(self, topic: Topic[Any], message: Any) -> None:
        if self.host.is_wanted(topic):
            self.host.send(topic, message)
        if self.component and topic in self.component.subscriptions:
            self.deliver(topic, message)

    def _report_faults(self) -> None:
        for _ in range(self._queue.dropped - self._told_dropped):
            self._faults.note("behind", "The computer has fallen behind, so a frame was dropped. No IMU sample is.")
        self._told_dropped = self._queue.dropped
        for topic, listener in self._sensors.items():
            if listener.lost > self._told_lost.get(topic, 0):
                self._faults.note(f"{topic}: lost", f"{listener.lost} messages of {topic} were lost on the way here.")
            self._told_lost[topic] = listener.lost
        for _, text in self._faults.take_news():
            self.report("input", text, Level.WARNING)

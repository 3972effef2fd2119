"""The node of a drone's first component. It also takes in the sensors, checks them, and passes them to the others."""

import functools
import time
from dataclasses import replace
from typing import Any

from sensor_msgs.msg import Imu
from std_srvs.srv import Trigger

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.drone import sensors_used
from d2swarm_core.messages.health import Health, HealthState
from d2swarm_core.messages.nodes import FRAMES_DONE, SETUP, Setup
from d2swarm_core.messages.sensors import IMAGES, IMU, INPUT_HEALTH, SCANS, Images, ImuSamples, Scan
from d2swarm_core.messages.status import Level
from d2swarm_core.rig import Rig
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_core.topics import Topic
from d2swarm_io.calibration import Calibration
from d2swarm_io.checks.findings import Severity
from d2swarm_io.checks.live import LiveInput
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.frame_queue import FrameQueue
from d2swarm_io.streams.imu_messages import PX4_FRAME, PX4_TYPE, Sample
from d2swarm_io.streams.reader import sensors_by_topic
from d2swarm_io.streams.selection import sensor_kind
from d2swarm_ros import silence, standard, wire
from d2swarm_ros.drone_node import IDLE_S
from d2swarm_ros.effort import BEHIND_FRAMES
from d2swarm_ros.host import Host, Listener
from d2swarm_ros.part_node import Builder, PartNode
from d2swarm_ros.sensor_search import RELAYED_IMU, SensorSearch, listen_to_sensor, matching_qos

_TOPICS: dict[type, Topic[Any]] = {ImuSamples: IMU, Images: IMAGES, Scan: SCANS}
_IMU_DEPTH, _FRAME_DEPTH = 4000, 10
_SEARCH_PERIOD_S = 0.2
_CLOCK_SAMPLES = 10
_CLOCKS_APART_NS = NS_PER_S
_GOOD = Health(0, int(HealthState.GOOD))


class SensorNode(PartNode):
    def __init__(
        self,
        host: Host,
        build: Builder,
        settings: InputSettings,
        calibration: Calibration | None,
        estimator: str | None = None,
    ) -> None:
        super().__init__(host, build)
        self._settings, self._search = settings, SensorSearch(host, settings, calibration, estimator)
        self._input: LiveInput | None = None
        self._input_life, self._health = 0, _GOOD
        self._sensors: dict[str, Listener] = {}
        self._relay: Any = None
        self._imu_frame: str | None = None
        self._wall_to_clock_ns: int | None = None
        self._searched_s = self._started_s = time.monotonic()
        self._queue = FrameQueue()
        self._counts_before = (0, 0)
        self._told_lost: dict[str, int] = {}
        published: list[Topic[Any]] = [SETUP, INPUT_HEALTH, *_TOPICS.values()]
        for topic in published:
            host.advertise(topic)
        self._frames_done = host.listen(FRAMES_DONE, lambda done: self._queue.note_done(done.t_ns))
        host.serve(Trigger, "reset", self._on_reset)
        needs_both = estimator is not None and all(sensors_used(estimator))  # of which TF may give one
        if calibration and not needs_both:
            self._begin_life(calibration.rig)

    def work(self) -> float:
        if not self._sensors and time.monotonic() - self._searched_s > _SEARCH_PERIOD_S:
            self._searched_s = time.monotonic()
            if self._search.proceed():
                self._subscribe_to_sensors()
        if self.component and self.now_ns() < self._now_ns - _CLOCKS_APART_NS:
            self.report("reset", "The clock has gone back, as when a bag starts over. Starting anew.", Level.WARNING)
            self._reset()
        messages = self._queue.take(time.monotonic())
        for message in messages:
            self.host.guarded(self._pass_on, _TOPICS[type(message)], message)
        self.adapt_effort(self._queue.backlog)
        examines = bool(self._input and self._input.has_unexamined(is_busy=self._queue.backlog >= BEHIND_FRAMES))
        if self._input and not messages:
            if examines:
                self.host.guarded(self._input.examine)
            self._follow_input(self._input)
        for topic in self._imu_topics():  # waking for each sample would cost as much as tracking
            is_learning = len(self._stamp_leads_ns) < _CLOCK_SAMPLES
            self._sensors[topic].wakes = self._queue.has_frames or is_learning or self._is_relay_heard()
        self._frames_done.wakes = self._queue.has_frames
        rest_s = min(super().work(), IDLE_S)
        return 0.0 if messages or examines else rest_s

    def each_second(self) -> None:
        if self._input:
            self._report_faults(self._input.faults)
            self._follow_publishers()
        super().each_second()

    def silent_inputs(self) -> list[str]:
        if not self._sensors:
            return self._reasons_before_start()
        silent = [silence.explain(listener) for listener in self._sensors.values() if silence.is_silent(listener)]
        return silent or ([self._health.reason] if self._health.reason else [])

    def frame_counts(self) -> tuple[int, int]:
        lost = max((it.lost for topic, it in self._sensors.items() if topic not in self._imu_topics()), default=0)
        return self._counts_before[0] + self._queue.passed, self._counts_before[1] + self._queue.dropped + lost

    def listens_to(self, topic: Topic[Any]) -> bool:
        return topic not in (INPUT_HEALTH, *_TOPICS.values())

    def _wait_for_setup(self) -> None:
        self._setup_is_new = False

    def _reasons_before_start(self) -> list[str]:
        return self._search.reasons if time.monotonic() - self._started_s > silence.SILENT_AFTER_S else []

    # A life: from a start, a reset or a correction to the next.

    def _begin_life(self, rig: Rig) -> None:
        self._rig = rig
        self._counts_before = (
            self._counts_before[0] + self._queue.passed,
            self._counts_before[1] + self._queue.dropped,
        )
        self._queue, self._told_dropped = FrameQueue(round(rig.camera_time_offset_s * NS_PER_S)), 0
        self._stamp_leads_ns: list[int] = []
        self._life, self.clock_offset_ns, self._wall_to_clock_ns = time.time_ns(), 0, None
        self._send_setup()
        self.start(rig)
        self._send_health(self._health)

    def _reset(self) -> None:
        if self._input:
            self._input.restart()
            self._input_life = self._input.life
        self._begin_life(self._rig)

    def _follow_input(self, live: LiveInput) -> None:
        for finding in live.take_findings():
            level = Level.ERROR if finding.severity == Severity.FATAL else Level.WARNING
            self.report("calibration", str(finding), level)
        if live.life != self._input_life:
            self._input_life, self._health = live.life, live.health
            self.report("reset", "Starting anew with that correction, in a new odom frame.", Level.WARNING)
            self._begin_life(live.calibration.rig)
        elif live.health != self._health:
            self._send_health(live.health)

    def _send_health(self, health: Health) -> None:
        self._health = health
        self.host.send(INPUT_HEALTH, stamped := replace(health, t_ns=self.now_ns()))
        if self.component and INPUT_HEALTH in self.component.subscriptions:
            self.deliver(INPUT_HEALTH, stamped)

    def _send_setup(self) -> None:
        live, imu_topic = self._input, self._search.topics.imu
        if live and (
            live.topics.accel
            or live.shifts.imu_ns
            or live.calibration.imu_correction is not None
            or self._search.types[imu_topic] == PX4_TYPE
        ):
            self._relay = self._relay or self.host.node.create_publisher(Imu, RELAYED_IMU, wire.best_effort(200))
            imu_topic = self._relay.topic_name
        self.host.send(SETUP, Setup(self._life, self.clock_offset_ns, imu_topic, wire.pack_rig(self._rig)))

    def _on_reset(self, _: Any, response: Any) -> Any:
        response.success = self.component is not None
        response.message = "Starting anew, with a new odom frame and map." if response.success else "Not started yet."
        if response.success:
            self.report("reset", response.message)
            self._reset()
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
        calibration = self._search.calibration
        assert calibration is not None
        standard.prepare("sensor_msgs/msg/Imu")
        self._input = LiveInput(self._search.topics, calibration, self._settings)
        self._input_life = self._input.life
        is_same = self.component is not None and self._rig.cameras == calibration.rig.cameras
        if is_same and self._rig.T_imu_lidar is calibration.rig.T_imu_lidar:
            self._send_setup()
        else:
            self._begin_life(calibration.rig)
        for topic in sensors_by_topic(self._search.topics):
            self._subscribe(topic)
        self.report("sensors", f"Using {', '.join(self._sensors)}.")

    def _subscribe(self, topic: str) -> None:
        type_name = self._search.types[topic]
        qos = matching_qos(self.host, topic, _IMU_DEPTH if sensor_kind(type_name) == "IMU" else _FRAME_DEPTH)
        if type_name == "sensor_msgs/msg/Imu":
            self._sensors[topic] = self.host.listen_raw(Imu, topic, qos, functools.partial(self._take_imu, topic))
        else:
            self._imu_frame = PX4_FRAME if type_name == PX4_TYPE else self._imu_frame
            take = functools.partial(self._take, topic)
            self._sensors[topic] = listen_to_sensor(self.host, topic, type_name, qos, take)

    def _imu_topics(self) -> list[str]:
        return [topic for topic in (self._search.topics.imu, self._search.topics.accel) if topic in self._sensors]

    def _is_relay_heard(self) -> bool:
        return bool(self._relay and self._relay.get_subscription_count())

    def _follow_publishers(self) -> None:
        """A driver may come back with another reliability."""
        for topic, listener in list(self._sensors.items()):
            wanted = matching_qos(self.host, topic, 1).reliability
            is_offered = self.host.node.count_publishers(topic) > 0
            if silence.is_silent(listener) and is_offered and wanted != listener.subscription.qos_profile.reliability:
                self.host.stop_listening(listener)
                self._subscribe(topic)

    def _take_imu(self, topic: str, data: bytes) -> None:
        if self._imu_frame is None and topic == self._search.topics.imu:
            self._imu_frame = standard.read(data, "sensor_msgs/msg/Imu").header.frame_id
        self._take(topic, standard.imu_sample(data))

    def _take(self, topic: str, message: Any) -> None:
        assert self._input is not None
        if self._wall_to_clock_ns is None:
            if not self.host.clock_ns():
                return
            self._wall_to_clock_ns = self.host.clock_ns() - time.time_ns()  # they differ under simulated time
        for checked in self._input.add(topic, message, self._sensors[topic].received_ns + self._wall_to_clock_ns):
            if isinstance(checked, tuple):
                self._take_sample(checked)
            else:
                self._queue.add_frame(checked)
        if self._input.life != self._input_life:
            self._follow_input(self._input)

    def _take_sample(self, sample: Sample) -> None:
        t_ns, reading = sample
        if len(self._stamp_leads_ns) < _CLOCK_SAMPLES:
            self._compare_clocks(t_ns)
        self._queue.add_samples([sample])
        if self._is_relay_heard():
            self._relay.publish(standard.imu(standard.header(t_ns, self._imu_frame or ""), reading[:3], reading[3:]))

    def _pass_on(self, topic: Topic[Any], message: Any) -> None:
        if self.host.is_wanted(topic):
            self.host.send(topic, message)
        if self.component and topic in self.component.subscriptions:
            self.deliver(topic, message)

    def _report_faults(self, faults: Faults) -> None:
        for _ in range(self._queue.dropped - self._told_dropped):
            faults.note("behind", "The computer has fallen behind, so a frame was dropped. No IMU sample is.")
        self._told_dropped = self._queue.dropped
        for topic, listener in self._sensors.items():
            if listener.lost > self._told_lost.get(topic, 0):
                faults.note(f"{topic}: lost", f"{listener.lost} messages of {topic} were lost on the way here.")
            self._told_lost[topic] = listener.lost
        for _, text in faults.take_news():
            self.report("input", text, Level.WARNING)

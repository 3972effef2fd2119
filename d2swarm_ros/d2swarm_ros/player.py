"""Publishes recordings as drivers would, and /clock."""

import heapq
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Image, Imu, PointCloud2, Range

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.nodes import FRAMES_DONE, NODE_STATUS, FrameDone, NodeStatus
from d2swarm_core.messages.sensors import Images, ImuSamples, Scan
from d2swarm_core.rig import Rig
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.recordings import Recording
from d2swarm_ros import standard
from d2swarm_ros.host import Host
from d2swarm_ros.plan import OUTPUTS

_CLOCK_STEP_NS = 20_000_000
_LEAD_NS = 100_000_000  # a recording's IMU starts so long before its first frame
_SETTLE_NS = 5 * NS_PER_S // 2  # the clock runs on after the end, so that the drones' maps come to agree
_OVERDUE_NS = 30_000_000  # a frame as old as this should be done before the next one is sent
_SHORT_PATIENCE_S = 0.5
_PATIENCE_S = 10.0

_Publication = tuple[int, Any, bytes]  # when, by which publisher, and what


def inputs(namespace: str, rig: Rig) -> InputSettings:
    """The topics on which a drone with this rig is fed."""
    return InputSettings(
        imu_topic=f"{namespace}/imu0",
        camera_topics=tuple(f"{namespace}/cam{n}/image_raw" for n in range(len(rig.cameras))),
        lidar_topic="" if rig.T_imu_lidar is None else f"{namespace}/points",
        uwb_topic=f"{namespace}/uwb/range",
        gyro_unit="rad/s",
        accel_unit="m/s2",
    )


class Feed:
    """The sensors of one drone. It follows how far that drone's estimator has got."""

    def __init__(self, host: Host, drone_id: int, recording: Recording, node: Node | None = None) -> None:
        self.name, self._recording, node = f"uav{drone_id}", recording, node or host.node
        topics = inputs(f"/{self.name}", recording.rig)
        self._imu = node.create_publisher(Imu, topics.imu_topic, 1000)
        self._frames = [node.create_publisher(Image, topic, 10) for topic in topics.camera_topics]
        self._frames += [node.create_publisher(PointCloud2, topics.lidar_topic, 10)] if topics.lidar_topic else []
        self._ranges = node.create_publisher(Range, topics.uwb_topic, 100) if recording.has_ranges else None
        self.is_running = False
        self.next: _Publication | None = None
        self._unconfirmed: deque[int] = deque(maxlen=3)
        host.listen(NODE_STATUS, self._on_status, node, f"/{self.name}/")
        host.listen(FRAMES_DONE, self._on_done, node, f"/{self.name}/")

    def cue(self, offset_ns: int, messages: Iterable[ImuSamples | Images | Scan] | None = None) -> None:
        """`offset_ns` is added to every stamp."""
        sensors = self._serialised(messages or self._recording.messages(), offset_ns)
        ranges = (
            (t_ns + offset_ns, self._ranges, standard.distance(standard.header(t_ns + offset_ns, ""), distance_m))
            for t_ns, distance_m in (self._recording.ranges() if self._ranges else ())
        )
        self._publications = heapq.merge(sensors, ranges, key=lambda publication: publication[0])
        self.next = next(self._publications, None)

    @property
    def is_ready(self) -> bool:
        return self.is_running and all(it.get_subscription_count() for it in (self._imu, *self._frames))

    @property
    def next_is_frame(self) -> bool:
        return self.next is not None and self.next[1] is self._frames[0]

    def overdue_frames(self, now_ns: int) -> int:
        return sum(now_ns - t_ns >= _OVERDUE_NS for t_ns in self._unconfirmed)

    def forgive(self) -> None:
        """Stop waiting for the frames that were sent."""
        self._unconfirmed.clear()

    def publish_next(self) -> None:
        assert self.next is not None
        t_ns, publisher, data = self.next
        publisher.publish(data)
        if publisher is self._frames[0]:
            self._unconfirmed.append(t_ns)
        self.next = next(self._publications, None)

    def _on_status(self, status: NodeStatus) -> None:
        if status.node == OUTPUTS:
            self.is_running = status.phase == "running"

    def _on_done(self, done: FrameDone) -> None:
        while self._unconfirmed and self._unconfirmed[0] <= done.t_ns + 1000:  # a scan's end is found anew, in floats
            self._unconfirmed.popleft()

    def _serialised(self, messages: Iterable[ImuSamples | Images | Scan], offset_ns: int) -> Iterator[_Publication]:
        # The recording has moved scans onto the IMU's clock, and the drone will do so again.
        lidar_offset_ns = round(self._recording.calibration.lidar_time_offset_s * NS_PER_S)
        for message in messages:
            if isinstance(message, ImuSamples):
                rows = zip(
                    (message.t_ns + offset_ns).tolist(), message.gyro.tolist(), message.accel.tolist(), strict=True
                )
                for t_ns, gyro, accel in rows:
                    yield t_ns, self._imu, standard.imu(standard.header(t_ns, f"{self.name}/base_link"), gyro, accel)
                continue
            t_ns = message.t_ns + offset_ns
            if isinstance(message, Scan):
                columns = np.column_stack([message.points, message.reflectivity, message.offsets_s])
                head = standard.header(t_ns - lidar_offset_ns, f"{self.name}/lidar")
                yield t_ns, self._frames[-1], standard.cloud(head, columns, ("x", "y", "z", "intensity", "time"))
                continue
            for n, pixels in enumerate(message.images):
                if pixels is not None:
                    yield t_ns, self._frames[n], standard.image(standard.header(t_ns, f"{self.name}/cam{n}"), pixels)


class Player:
    """Plays feeds on one clock. That clock never runs faster than `rate`, and stands while a drone is behind."""

    def __init__(self, host: Host, feeds: Sequence[Feed], start_ns: int, is_stopping: Callable[[], bool]) -> None:
        self.now_ns = start_ns - _LEAD_NS
        self._host, self._feeds, self._is_stopping = host, feeds, is_stopping
        self._clock = host.node.create_publisher(Clock, "/clock", 1)
        self._clock_ns = 0

    def wait_for_drones(self) -> None:
        told_s = time.monotonic()
        while not self._is_stopping() and (absent := [feed.name for feed in self._feeds if not feed.is_ready]):
            self._clock.publish(standard.clock(self.now_ns))
            self._host.step(0.1)
            if time.monotonic() - told_s > _PATIENCE_S:
                told_s = time.monotonic()
                self._host.log.info(f"Waiting for {', '.join(absent)} to start, and to subscribe to the sensors.")

    def play(self, rate: float, waits: bool) -> None:
        origin_s = time.monotonic() - self.now_ns / NS_PER_S / rate
        end_ns = self.now_ns + _SETTLE_NS
        while not self._is_stopping() and self.now_ns < end_ns:
            due = min(((feed.next[0], n) for n, feed in enumerate(self._feeds) if feed.next), default=None)
            end_ns = due[0] + _SETTLE_NS if due else end_ns
            self.now_ns = max(self.now_ns, min(self.now_ns + _CLOCK_STEP_NS, due[0] if due else end_ns))
            early_s = origin_s + self.now_ns / NS_PER_S / rate - time.monotonic()
            time.sleep(max(early_s, 0.0))
            origin_s -= min(early_s + 0.05, 0.0) if waits else 0.0  # time lost in waiting is not made up
            if self.now_ns - self._clock_ns >= _CLOCK_STEP_NS and self._clock.get_subscription_count():
                self._clock_ns = self.now_ns
                self._clock.publish(standard.clock(self.now_ns))
            if due and due[0] <= self.now_ns:
                if waits and self._feeds[due[1]].next_is_frame:
                    wait_for_estimators(self._host, dict.fromkeys(self._feeds, self.now_ns), self._is_stopping)
                self._feeds[due[1]].publish_next()


def wait_for_estimators(host: Host, now_ns: Mapping[Feed, int], is_stopping: Callable[[], bool]) -> None:
    """Until they have taken their last frames. One may be held back until the next comes, as after a gap."""
    start_s = time.monotonic()
    host.step(0.0)
    while not is_stopping():
        waited_s = time.monotonic() - start_s
        allowed = 0 if waited_s < _SHORT_PATIENCE_S else 1
        behind = [feed for feed in now_ns if feed.overdue_frames(now_ns[feed]) > allowed]
        if not behind:
            return
        if waited_s > _PATIENCE_S:
            host.log.warning(f"{behind[0].name} has taken no frame for {_PATIENCE_S:.0f} s. Going on.")
            behind[0].forgive()
        host.step(0.05)

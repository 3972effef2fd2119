"""Swarm-LIO2 as a component: it pairs scans with IMU samples, starts and restarts sessions, and tells the user.

The algorithm's step is `Session.step`. docs/methods/lio.md maps the paper to the code.
"""

import contextlib
import math
from collections import deque
from dataclasses import replace

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.component import Component
from d2swarm_core.messages.effort import EFFORT, Effort
from d2swarm_core.messages.graph import LOOP_EDGES
from d2swarm_core.messages.health import HEALTH, HealthState
from d2swarm_core.messages.lidar import LIDAR_FRAMES, LIDAR_STATES, LidarFrames, LidarState
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.messages.radio import NEIGHBOURS, Neighbours
from d2swarm_core.messages.sensors import IMU, SCANS, ImuSamples, Scan
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.teammates import MAP_FRAME, MapFrame
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.health import Fault, HealthMonitor
from d2swarm_estimation.imu import ImuBuffer
from d2swarm_estimation.imu_checks import reading_faults
from d2swarm_estimation.teammates import TeammateTracker
from d2swarm_lio.notices import Notices
from d2swarm_lio.odometry import startup
from d2swarm_lio.odometry.diagnosis import EMPTY_SCANS, FROZEN_SCANS, MISMATCH, NO_SCANS
from d2swarm_lio.odometry.startup import STARTUP_SCANS, Measurement
from d2swarm_lio.odometry.state import GYRO_BIAS
from d2swarm_lio.odometry.sweep import Sweep, select
from d2swarm_lio.session import Session
from d2swarm_lio.warm_up import warm_up

_FEWEST_POINTS = 30
_MOST_WAITING = 5  # scans and frames, for IMU samples; beyond it, they go ahead without them
_LONGEST_GAP_NS = 3 * NS_PER_S  # on the IMU alone; after more, the pose is too far off to find the map again
_IMU_NEAR_NS, _OVERDUE_NS = NS_PER_S // 5, NS_PER_S // 2
_STILL_RATE, _STILL_SPEED = 0.02, 0.02  # rad/s, m/s


class SwarmLio(Component):
    publishes = (
        ODOMETRY,
        HEALTH,
        KEYFRAMES,
        LOOP_EDGES,
        LIDAR_STATES.outgoing,
        LIDAR_FRAMES.outgoing,
        *TeammateTracker.publishes,
    )

    def __init__(self, drone_id: int, rig: Rig, settings: Settings, *, uses_cameras: bool = False) -> None:
        super().__init__(drone_id, rig if uses_cameras else replace(rig, cameras=()), settings)
        self.session: Session | None = None
        self._health, self._notices = HealthMonitor(self), Notices(self)
        self._tracker = TeammateTracker(self, on_demand=True)  # for teammates without a LiDAR
        self._imu = ImuBuffer()
        self._waiting: deque[Measurement] = deque()  # for the IMU to reach them
        self._first: list[Measurement] = []
        self._last_sweep: Sweep | None = None
        self._T_odom_last: Array | None = None  # where the last session ended
        self._neighbours: list[int] = []
        self._scan_fault: Fault | None = None  # why the last scan was skipped
        self._effort = 1.0
        self.subscribe(EFFORT, self._on_effort)
        self.subscribe(IMU, self._on_imu)
        self.subscribe(SCANS, self._on_scan)
        self.subscribe(NEIGHBOURS, self._on_neighbours)
        self.subscribe(MAP_FRAME, self._on_map_frame)
        self.subscribe(LIDAR_STATES.incoming, self._on_state)
        self.subscribe(LIDAR_FRAMES.incoming, self._on_frames)

    def warm_up(self) -> None:
        warm_up()

    def waiting_for(self) -> list[str]:
        if self._scan_fault:
            return [f"Scans are skipped: {self._scan_fault.reason}."]
        if self.session is None:
            if not len(self._imu):
                return ["No IMU sample has arrived."]
            count = sum(isinstance(measurement, Sweep) for measurement in self._first)
            return [f"{count} of the first {STARTUP_SCANS} LiDAR scans have arrived."]
        return [*self._notices.obstacles(self.session), *self._tracker.waiting_for()]

    def on_finish(self) -> None:
        """A recording may end before the start-up does, and then gives all of its poses now."""
        self._use_waiting(keep=0)
        if self._first:
            self._start(unpublished=0)

    def _on_imu(self, samples: ImuSamples) -> None:
        if len(samples.t_ns) == 0:
            return
        if len(self._imu) and samples.t_ns[0] <= self._imu.newest_ns - _LONGEST_GAP_NS:
            self._imu = ImuBuffer()
            self._restart(Fault("clock", "the IMU's clock went back"))
        self._imu.add(samples)
        self._use_waiting(keep=_MOST_WAITING)
        self._note_silence(self._imu.newest_ns - _OVERDUE_NS)

    def _on_scan(self, scan: Scan) -> None:
        sweep, last = select(scan, self.settings.lio, self._effort), self._last_sweep
        if len(sweep.surface) < _FEWEST_POINTS:
            self._skip(EMPTY_SCANS)
        elif last and np.array_equal(sweep.surface[:_FEWEST_POINTS], last.surface[:_FEWEST_POINTS]) and self._moves():
            self._skip(FROZEN_SCANS)
        elif last is None or not 0 <= last.t_ns - scan.t_ns <= _LONGEST_GAP_NS:
            if last and scan.t_ns < last.t_ns:
                self._restart(Fault("clock", "the LiDAR's clock went back"))
            self._last_sweep = sweep
            self._offer(sweep)

    def _moves(self) -> bool:
        """A simulator without noise repeats its scan at rest, and that is no fault."""
        if self._scan_fault is FROZEN_SCANS or self.session is None:
            return self._scan_fault is FROZEN_SCANS
        state = self.session.own.state
        turn_rate = self._imu.mean(state.t_ns - _IMU_NEAR_NS, state.t_ns)[:3] - state.vector[GYRO_BIAS]
        return math.hypot(*turn_rate) > _STILL_RATE or math.hypot(*state.velocity) > _STILL_SPEED

    def _offer(self, measurement: Measurement) -> None:
        self._waiting.append(measurement)
        self._use_waiting(keep=_MOST_WAITING)

    def _use_waiting(self, keep: int) -> None:
        while self._waiting:
            lag_ns = self._waiting[0].t_ns - self._imu.newest_ns if len(self._imu) else None
            if (lag_ns is None or lag_ns > 0) and len(self._waiting) <= keep:
                break
            measurement = self._waiting.popleft()
            if lag_ns is None:
                self._skip(Fault("no_imu", "LiDAR scans arrive, but no IMU sample does"))
            elif lag_ns > (_LONGEST_GAP_NS if self.session else _IMU_NEAR_NS):
                reason = "the IMU's stamps are behind the LiDAR's; it has stopped, or the two need one clock"
                self._skip(Fault("no_imu", reason))
                self._note_silence(measurement.t_ns)
            elif measurement.t_ns < self._imu.oldest_ns - _IMU_NEAR_NS:
                reason = "the LiDAR's stamps are behind the IMU's; unless the IMU starts later, they need one clock"
                self._skip(Fault("clock", reason))
            else:
                self._use(measurement)
        if self.session and self._neighbours and self._imu.newest_ns - self.session.own.state.t_ns < _LONGEST_GAP_NS:
            t_ns = max(self._imu.newest_ns, self.session.own.state.t_ns)
            self.session.link.broadcast(t_ns, len(self._neighbours), self.session.keyframes.newest)

    def _use(self, measurement: Measurement) -> None:
        if self.session and measurement.t_ns - self.session.fixed_ns > _LONGEST_GAP_NS:
            self._restart(self.session.diagnosis.lidar_fault(measurement.t_ns))
        if isinstance(measurement, Sweep) and (self.session or self._scan_fault is not MISMATCH):
            self._scan_fault = None
        if self.session:
            if self.session.own.state.t_ns - measurement.t_ns < _OVERDUE_NS:
                self._step(measurement)
        elif isinstance(measurement, Sweep) or len(measurement.ids) >= _FEWEST_POINTS:
            if self._first and measurement.t_ns - self._first[-1].t_ns > NS_PER_S:
                self._first.clear()
            if not any(fault.cause == "imu_gap" for fault in reading_faults(self._imu, measurement.t_ns)):
                self._first.append(measurement)
            if self._first and startup.is_enough(self._first):
                self._start(unpublished=len(self._first) - 1)

    def _step(self, measurement: Measurement) -> None:
        if self.session:
            try:
                if isinstance(measurement, Sweep):
                    self.session.step(measurement)
                else:
                    self.session.step_frame(measurement)
                self._notices.follow(self.session)
            except np.linalg.LinAlgError:
                self._restart(Fault("diverged", "the estimate has diverged; check the IMU and the LiDAR's mount"))

    def _start(self, unpublished: int) -> None:
        first, self._first = self._first, []
        with contextlib.suppress(np.linalg.LinAlgError):
            if start := startup.started(first, self._imu, self.rig, self._T_odom_last):
                session, speed = (
                    Session(self, *start, self._health, self._tracker),
                    math.hypot(*start[0].state.velocity),
                )
                startup.run_over(first[:unpublished], *start)
                self.session, self._scan_fault = session, None
                self._notices.started(speed)
        if self.session is None:
            self._skip(MISMATCH)
        for measurement in first[unpublished:]:
            self._step(measurement)

    def _restart(self, fault: Fault) -> None:
        if self.session:
            self._T_odom_last = self.session.T_published
            self._health.update(self.session.own.state.t_ns + 1, [replace(fault, state=HealthState.LOST)])
            self.report(
                "restart", f"Odometry is lost: {fault.reason}. It starts again from the last pose.", Level.ERROR
            )
        self.session, self._first = None, []
        if fault.cause == "clock":
            self._last_sweep = None
            self._waiting.clear()

    def _skip(self, fault: Fault) -> None:
        if fault != self._scan_fault:
            self.report("skipped", f"Scans are skipped: {fault.reason}.", Level.WARNING)
        self._scan_fault = fault
        if self.session:
            self.session.diagnosis.note_skipped(fault)

    def _note_silence(self, t_ns: int) -> None:
        """No pose comes, so health says why."""
        if self.session and not self._waiting and (silent_ns := t_ns - self.session.own.state.t_ns) > 0:
            state = HealthState.LOST if silent_ns > _LONGEST_GAP_NS else HealthState.DEGRADED
            self._health.update(t_ns, [replace(self._scan_fault or NO_SCANS, state=state)])

    def _on_effort(self, effort: Effort) -> None:
        self._effort = effort.share

    def _on_neighbours(self, neighbours: Neighbours) -> None:
        self._neighbours = neighbours.ids.tolist()

    def _on_map_frame(self, frame: MapFrame) -> None:
        self._tracker.set_map_frame(frame)
        if self.session and frame.session == self.session.id:
            self.session.frames.map_frame = frame

    def _on_state(self, state: LidarState) -> None:
        self._tracker.exclude.add(state.sender)
        if self.session:
            self.session.link.hear_state(state)

    def _on_frames(self, frames: LidarFrames) -> None:
        if self.session:
            self.session.link.hear_frames(frames)

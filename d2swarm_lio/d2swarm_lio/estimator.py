"""Swarm-LIO2 as a component: it pairs scans with IMU samples, starts and restarts sessions, and tells the user.

The algorithm's step is `Session.step`. docs/methods/lio.md maps the paper to the code.
"""

from collections import deque

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.component import Component
from d2swarm_core.messages.graph import LOOP_EDGES
from d2swarm_core.messages.lidar import LIDAR_FRAMES, LIDAR_STATES, UNAIDED, LidarFrames, LidarState
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.messages.radio import NEIGHBOURS, Neighbours
from d2swarm_core.messages.sensors import IMU, SCANS, ImuSamples, Scan
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.teammates import MAP_FRAME, TEAMMATE_POSES, MapFrame
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.imu import ImuBuffer
from d2swarm_lio.odometry.filter import LidarFilter
from d2swarm_lio.odometry.startup import STARTUP_SCANS, first_state
from d2swarm_lio.odometry.sweep import Sweep, select
from d2swarm_lio.session import Session
from d2swarm_lio.warm_up import warm_up

_FEWEST_POINTS = 30
_MOST_WAITING_SCANS = 5  # for IMU samples; beyond it, scans go ahead without them
_LONGEST_GAP_NS = 3 * NS_PER_S  # without scans; after more, the pose is too far off to find the map again
_IMU_NEAR_NS = NS_PER_S // 5
_STEADY_SCANS = 5  # a change of footing is reported once it has lasted so long
_FOOTINGS = {
    "firm": "The LiDAR fixes the pose again.",
    "held": "The scene is too plain to fix the pose, as in a smooth corridor. Teammates hold it in place.",
    "adrift": "The scene is too plain to fix the pose, as in a smooth corridor, and no teammate holds it. It drifts.",
}


class SwarmLio(Component):
    publishes = (ODOMETRY, KEYFRAMES, TEAMMATE_POSES, LOOP_EDGES, LIDAR_STATES.outgoing, LIDAR_FRAMES.outgoing)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        self.session: Session | None = None
        self._imu = ImuBuffer()
        self._waiting: deque[Sweep] = deque()  # for the IMU to reach their end
        self._first_sweeps: list[Sweep] = []
        self._last_scan_ns: int | None = None
        self._neighbours: list[int] = []
        self._skip_reason = ""  # with the last scan
        self._footing, self._unsteady_scans = "firm", 0
        self.subscribe(IMU, self._on_imu)
        self.subscribe(SCANS, self._on_scan)
        self.subscribe(NEIGHBOURS, self._on_neighbours)
        self.subscribe(MAP_FRAME, self._on_map_frame)
        self.subscribe(LIDAR_STATES.incoming, self._on_state)
        self.subscribe(LIDAR_FRAMES.incoming, self._on_frames)

    def warm_up(self) -> None:
        warm_up()

    def waiting_for(self) -> list[str]:
        if self._skip_reason:
            return [self._skip_reason]
        if self.session is None:
            if not len(self._imu):
                return ["No IMU sample has arrived."]
            return [f"{len(self._first_sweeps)} of the first {STARTUP_SCANS} LiDAR scans have arrived."]
        reasons = [_FOOTINGS["adrift"]] if self._footing == "adrift" else []
        team, known = self.session.observer.team, self.session.observer.extrinsics.known
        missing = [str(i) for i in self._neighbours if i not in team.slots or not known[team.slots[i]]]
        if missing:
            reasons.append(
                f"Drones that are heard but not calibrated: {', '.join(missing)}. One drone must fly a curve of a few "
                "metres where the others' LiDARs see its reflective tape, on a path that no other drone copies."
            )
        return reasons

    def on_finish(self) -> None:
        """A recording may end before the start-up does, and then gives all of its poses now."""
        self._use_waiting(keep=0)
        if self._first_sweeps:
            self._start(unpublished=0)

    def _on_imu(self, samples: ImuSamples) -> None:
        if len(samples.t_ns) == 0:
            return
        if len(self._imu) and samples.t_ns[0] <= self._imu.newest_ns - _LONGEST_GAP_NS:
            self._imu = ImuBuffer()
            self._restart("The IMU's clock went back.")
        self._imu.add(samples)
        self._use_waiting(keep=_MOST_WAITING_SCANS)
        self._broadcast()

    def _on_scan(self, scan: Scan) -> None:
        sweep = select(scan, self.settings.lio)
        if len(sweep.surface) < _FEWEST_POINTS:
            self._skip(f"LiDAR scans have under {_FEWEST_POINTS} points beyond lio.min_range_m, and are skipped.")
            return
        if self._last_scan_ns is not None:
            gap_ns = scan.t_ns - self._last_scan_ns
            if abs(gap_ns) > _LONGEST_GAP_NS:
                self._restart(f"This LiDAR scan is {gap_ns / NS_PER_S:+.1f} s from the last.")
            elif gap_ns <= 0:
                return
        self._last_scan_ns = scan.t_ns
        self._waiting.append(sweep)
        self._use_waiting(keep=_MOST_WAITING_SCANS)
        self._broadcast()

    def _use_waiting(self, keep: int) -> None:
        while self._waiting:
            lag_ns = self._waiting[0].t_ns - self._imu.newest_ns if len(self._imu) else None
            if (lag_ns is None or lag_ns > 0) and len(self._waiting) <= keep:
                return
            sweep = self._waiting.popleft()
            if lag_ns is None:
                self._skip("LiDAR scans arrive, but no IMU sample does.")
            elif lag_ns > (_LONGEST_GAP_NS if self.session else _IMU_NEAR_NS):
                self._skip("The IMU's stamps are behind the LiDAR's. It has stopped, or the two need one clock.")
            elif sweep.t_ns < self._imu.oldest_ns - _IMU_NEAR_NS:
                self._skip("The LiDAR's stamps are behind the IMU's. Unless the IMU starts later, they need one clock.")
            else:
                self._use(sweep)

    def _use(self, sweep: Sweep) -> None:
        self._skip_reason = ""
        if self.session and sweep.t_ns - self.session.own.state.t_ns > _LONGEST_GAP_NS:
            self._restart("No scan could be used for several seconds.")
        if self.session:
            self.session.step(sweep)
            self._watch_footing(self.session.observer.hops)
            return
        self._first_sweeps.append(sweep)
        if len(self._first_sweeps) == STARTUP_SCANS:
            self._start(unpublished=STARTUP_SCANS - 1)

    def _start(self, unpublished: int) -> None:
        sweeps, self._first_sweeps = self._first_sweeps, []
        own = LidarFilter(first_state(sweeps, self._imu, self.rig), self.rig)
        speed = np.linalg.norm(own.state.velocity)
        self.session = Session(self.drone_id, own, self._imu, self.publish, self.report)
        for sweep in sweeps[:unpublished]:
            own.map_alone(sweep, self._imu)
        self.report("initialised", f"LiDAR-inertial odometry has started, at {speed:.1f} m/s.")
        for sweep in sweeps[unpublished:]:
            self.session.step(sweep)

    def _restart(self, cause: str) -> None:
        if self.session:
            self.report("restart", f"{cause} Odometry starts again in a new odom frame.", Level.ERROR)
        self.session, self._first_sweeps, self._last_scan_ns, self._footing = None, [], None, "firm"
        self._waiting.clear()

    def _skip(self, reason: str) -> None:
        if reason != self._skip_reason:
            self.report("skipped", reason, Level.WARNING)
        self._skip_reason = reason

    def _watch_footing(self, hops: int) -> None:
        footing = {0: "firm", UNAIDED: "adrift"}.get(hops, "held")
        self._unsteady_scans = 0 if footing == self._footing else self._unsteady_scans + 1
        if self._unsteady_scans >= _STEADY_SCANS:
            self._footing, self._unsteady_scans = footing, 0
            self.report("degenerate", _FOOTINGS[footing], Level.WARNING if footing == "adrift" else Level.INFO)

    def _broadcast(self) -> None:
        if self.session and self._neighbours:
            scan_ns = self.session.own.state.t_ns
            if self._imu.newest_ns - scan_ns < _LONGEST_GAP_NS:
                self.session.broadcast(max(self._imu.newest_ns, scan_ns), len(self._neighbours))

    def _on_neighbours(self, neighbours: Neighbours) -> None:
        self._neighbours = neighbours.ids.tolist()

    def _on_map_frame(self, frame: MapFrame) -> None:
        if self.session and frame.session == self.session.id:
            self.session.frames.map_frame = frame

    def _on_state(self, state: LidarState) -> None:
        if self.session:
            self.session.hear_state(state)

    def _on_frames(self, frames: LidarFrames) -> None:
        if self.session:
            self.session.hear_frames(frames)

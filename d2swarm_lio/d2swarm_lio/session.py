"""One life of an odom frame: Swarm-LIO2's step at each scan, and what it tells teammates."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.messages.graph import LOOP_EDGES
from d2swarm_core.messages.lidar import LIDAR_FRAMES, LIDAR_STATES, LidarFrames, LidarState
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.messages.teammates import TEAMMATE_POSES
from d2swarm_core.topics import Topic
from d2swarm_estimation.imu import ImuBuffer
from d2swarm_lio.odometry.clusters import Clusters
from d2swarm_lio.odometry.filter import LidarFilter
from d2swarm_lio.odometry.outputs import Easing, Keyframes, odometry_of, rates
from d2swarm_lio.odometry.state import integrate
from d2swarm_lio.odometry.sweep import Sweep
from d2swarm_lio.swarm.frames import FrameSharing
from d2swarm_lio.swarm.observer import Observer
from d2swarm_lio.swarm.team import SILENT_S

# A large swarm speaks less often, so that each drone receives about as many messages as in a small one.
_STATES_HEARD_PER_S, _SHORTEST_STATE_PERIOD_S = 120, 0.045
_LOSSY_GAP_PERIODS, _LOSSY_FOR_S = 3.5, 10.0  # after such a gap in a teammate's states, own ones are sent twice
_SAME_STATE_S = 0.002  # a repeat's stamp may differ by the change in the clock's offset
_FRAMES_HEARD_PER_S, _SHORTEST_FRAMES_PERIOD_S = 16, 0.45


class Session:
    def __init__(
        self,
        drone_id: int,
        own: LidarFilter,
        imu: ImuBuffer,
        publish: Callable[[Topic[Any], Any], None],
        report: Callable[[str, str], None],
    ) -> None:
        self.id, self.own = own.state.t_ns, own
        self.observer = Observer(drone_id, own)
        self.frames = FrameSharing(drone_id, self.id, self.observer)
        self._drone_id, self._imu, self._publish, self._report = drone_id, imu, publish, report
        self._team, self._keyframes, self._easing = self.observer.team, Keyframes(self.id), Easing(self.id)
        self._next_state_s = self._next_frames_s = 0.0
        self._state_period_s, self._lossy_until_s = _SHORTEST_STATE_PERIOD_S, -np.inf
        self._has_new_detections = False

    def step(self, sweep: Sweep) -> None:
        own, t, was_degenerate = self.own, self._team.seconds(sweep.t_ns), self.own.degenerate
        clusters = own.register(sweep, self._imu.steps(own.state.t_ns, sweep.t_ns))
        turn_rate, acceleration = rates(own.state, self._imu)
        drones = self._observe_teammates(clusters, acceleration, t)
        own.extend_map(drones)
        if was_degenerate:
            self._easing.hold_back(own.state.position - own.predicted.position)
        self._publish(ODOMETRY, self._easing.eased(odometry_of(own, self.id, turn_rate, acceleration)))
        if keyframe := self._keyframes.take(own):
            self._publish(KEYFRAMES, keyframe)
            if edge := self.frames.detection_edge(keyframe, t):
                self._publish(LOOP_EDGES, edge)

    def hear_state(self, state: LidarState) -> None:
        slot = self._team.slot_of(state.sender, state.session)
        if slot is None:
            slot = self._team.slot_for(state.sender)
            if self._team.ids[slot] == state.sender and self._team.seconds(state.t_ns) < self._team.heard_s[slot]:
                return  # from before its restart, and overtaken
            self.frames.vacate(slot)
            self.observer.extrinsics.forget(slot)
            self._team.admit(slot, state.sender, state.session)
        t = self._team.seconds(state.t_ns)
        gap_s = t - self._team.heard_s[slot]
        if _LOSSY_GAP_PERIODS * self._state_period_s < gap_s < SILENT_S:
            self._lossy_until_s = t + _LOSSY_FOR_S
        if abs(gap_s) > _SAME_STATE_S:
            self.observer.hear(slot, state)

    def hear_frames(self, frames: LidarFrames) -> None:
        slot = self._team.slot_of(frames.sender, frames.session)
        if slot is not None:
            self.frames.hear(slot, frames)

    def broadcast(self, t_ns: int, listeners: int) -> None:
        """Send what is due (Sect. V-F). The state is brought forward to `t_ns` by the IMU."""
        t = self._team.seconds(t_ns)
        if t >= self._next_state_s:
            self._state_period_s = max(_SHORTEST_STATE_PERIOD_S, listeners / _STATES_HEARD_PER_S - 0.025)
            self._next_state_s, state = t + self._state_period_s, self._state_at(t_ns)
            self._publish(LIDAR_STATES.outgoing, state)
            if t < self._lossy_until_s:
                self._publish(LIDAR_STATES.outgoing, state)
        if t >= self._next_frames_s and self._keyframes.newest:
            self._next_frames_s = t + max(_SHORTEST_FRAMES_PERIOD_S, listeners / _FRAMES_HEARD_PER_S)
            self._publish(LIDAR_FRAMES.outgoing, self.frames.message(self._keyframes.newest, t))

    def _observe_teammates(self, clusters: Clusters, acceleration: Array, t: float) -> Array:
        """Returns, in the IMU's frame, the centres of all that may be drones."""
        if not self._team.slots:
            self.observer.note_alone()
            return clusters.centroids
        for slot in self.frames.calibrate_unobserved(self.own.state.position, t):
            self._report("calibrated", f"Drone {self._team.ids[slot]} is calibrated through what teammates have seen.")
        identified = self.observer.observe(clusters, acceleration)
        if identified is not None:
            self._report("calibrated", f"Drone {self._team.ids[identified]} is identified by its trajectory.")
            self._next_frames_s = t
        self._has_new_detections = True
        poses = self.observer.teammate_poses()
        self._publish(TEAMMATE_POSES, poses)
        return np.concatenate([clusters.centroids, poses.T_imu_teammate[:, :3, 3]])

    def _state_at(self, t_ns: int) -> LidarState:
        own, state = self.own, self.own.state
        if t_ns > state.t_ns:
            path, vector = integrate(state.R, state.vector, self._imu.steps(state.t_ns, t_ns))
            state = replace(state, t_ns=t_ns, R=path[-1, :, :3], vector=vector)
        count = len(self.observer.detected_slots) if self._has_new_detections else 0
        self._has_new_detections = False
        times, positions, variances = (field[:count] for field in self.observer.detections)
        turn_rate, acceleration = rates(state, self._imu)
        return LidarState(
            sender=self._drone_id,
            session=self.id,
            t_ns=state.t_ns,
            T_odom_imu=state.T_odom_imu,
            velocity=state.velocity,
            angular_velocity=turn_rate,
            acceleration=acceleration,
            drift_m2=own.drift_m2,
            doubt_m2=own.open_loop_m2,
            hops=self.observer.hops,
            sighted_ids=self._team.ids[self.observer.detected_slots[:count]],
            sightings=np.column_stack([positions, times - self._team.seconds(state.t_ns), np.sqrt(variances)]),
        )

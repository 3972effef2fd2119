"""What a LiDAR drone tells its LiDAR teammates, and hears from them."""

import math

import numpy as np

from d2swarm_core.component import Component
from d2swarm_core.messages.lidar import LIDAR_FRAMES, LIDAR_STATES, LidarFrames, LidarState
from d2swarm_core.messages.odometry import Keyframe
from d2swarm_lio.odometry.filter import LidarFilter
from d2swarm_lio.odometry.outputs import rates, turn_rate_at
from d2swarm_lio.swarm.frames import FrameSharing
from d2swarm_lio.swarm.observer import Observer
from d2swarm_lio.swarm.team import SILENT_S

# A large swarm speaks less often, so that each drone receives about as many messages as in a small one.
_STATES_HEARD_PER_S, _SHORTEST_STATE_PERIOD_S = 120, 0.045
_LOSSY_GAP_PERIODS, _LOSSY_FOR_S = 3.5, 10.0  # after such a gap in a teammate's states, own ones are sent twice
_LONGEST_GAP_NS, _NOTABLE_TURN_RATE = 90_000_000, 0.15  # rad/s
_SAME_STATE_S = 0.002  # a repeat's stamp may differ by the change in the clock's offset
_FRAMES_HEARD_PER_S, _SHORTEST_FRAMES_PERIOD_S = 16, 0.45


class Link:
    def __init__(
        self, host: Component, session: int, own: LidarFilter, observer: Observer, frames: FrameSharing
    ) -> None:
        self.has_new_detections = False
        self._host, self._session, self._own = host, session, own
        self._observer, self._team, self._frames = observer, observer.team, frames
        self._sent: LidarState | None = None
        self._next_state_s = self._next_frames_s = 0.0
        self._state_period_s, self._lossy_until_s = _SHORTEST_STATE_PERIOD_S, -np.inf

    def hear_state(self, state: LidarState) -> None:
        slot = self._team.slot_of(state.sender, state.session)
        if slot is None:
            slot = self._team.slot_for(state.sender)
            if self._team.ids[slot] == state.sender and self._team.seconds(state.t_ns) < self._team.heard_s[slot]:
                return  # from before its restart, and overtaken
            self._frames.vacate(slot)
            self._observer.extrinsics.forget(slot)
            self._team.admit(slot, state.sender, state.session)
        t = self._team.seconds(state.t_ns)
        gap_s = t - self._team.heard_s[slot]
        if _LOSSY_GAP_PERIODS * self._state_period_s < gap_s < SILENT_S:
            self._lossy_until_s = t + _LOSSY_FOR_S
        if abs(gap_s) > _SAME_STATE_S:
            self._observer.hear(slot, state)

    def hear_frames(self, frames: LidarFrames) -> None:
        slot = self._team.slot_of(frames.sender, frames.session)
        if slot is not None:
            self._frames.hear(slot, frames)

    def broadcast(self, t_ns: int, listeners: int, keyframe: Keyframe | None) -> None:
        """Send what is due (Sect. V-F). The state is brought forward to `t_ns` by the IMU."""
        t = self._team.seconds(t_ns)
        if t >= self._next_state_s and self._is_news(t_ns, t):
            self._state_period_s = max(_SHORTEST_STATE_PERIOD_S, listeners / _STATES_HEARD_PER_S - 0.025)
            self._next_state_s, state = t + self._state_period_s, self._state_at(t_ns)
            self._host.publish(LIDAR_STATES.outgoing, state)
            self._sent = state
            if t < self._lossy_until_s:
                self._host.publish(LIDAR_STATES.outgoing, state)
        if t >= self._next_frames_s and keyframe:
            self._next_frames_s = t + max(_SHORTEST_FRAMES_PERIOD_S, listeners / _FRAMES_HEARD_PER_S)
            self._host.publish(LIDAR_FRAMES.outgoing, self._frames.message(keyframe, t))

    def send_frames_soon(self) -> None:
        self._next_frames_s = 0.0

    def _is_news(self, t_ns: int, t: float) -> bool:
        """Between scans, a state is sent only if teammates could not extrapolate it from the last."""
        sent, own = self._sent, self._own
        if sent is None or self.has_new_detections or t < self._lossy_until_s or t_ns - sent.t_ns > _LONGEST_GAP_NS:
            return True
        turn_rate = turn_rate_at(t_ns, own.state, own.imu.samples)
        return math.dist(turn_rate.tolist(), sent.angular_velocity.tolist()) > _NOTABLE_TURN_RATE

    def _state_at(self, t_ns: int) -> LidarState:
        own, imu = self._own, self._own.imu.samples
        state = own.state.at(t_ns, imu)
        count = len(self._observer.detected_slots) if self.has_new_detections else 0
        self.has_new_detections = False
        times, positions, variances = (field[:count] for field in self._observer.detections)
        turn_rate, acceleration = rates(state, imu)
        return LidarState(
            sender=self._host.drone_id,
            session=self._session,
            t_ns=state.t_ns,
            T_odom_imu=state.T_odom_imu,
            velocity=state.velocity,
            angular_velocity=turn_rate,
            acceleration=acceleration,
            drift_m2=own.drift_m2,
            doubt_m2=own.open_loop_m2,
            hops=self._observer.hops,
            sighted_ids=self._team.ids[self._observer.detected_slots[:count]],
            sightings=np.column_stack([positions, times - self._team.seconds(state.t_ns), np.sqrt(variances)]),
        )

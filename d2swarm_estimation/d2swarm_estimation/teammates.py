"""Where teammates are now, from their broadcast odometry and what is known of how their odom frames lie in ours."""

from dataclasses import dataclass

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array, kernel
from d2swarm_core.component import Component
from d2swarm_core.lie import hat, matmul, matvec, so3_exp
from d2swarm_core.messages.odometry import Odometry
from d2swarm_core.messages.teammates import (
    ALIGNMENTS,
    DRONE_STATES,
    MAP_FRAME,
    TEAMMATE_POSES,
    Alignment,
    DroneState,
    MapFrame,
    TeammatePoses,
)
from d2swarm_estimation.alignment import UncertainPose, around, is_moderate

SILENT_NS = 2 * NS_PER_S  # a state as old as this counts for nothing
_OVERDUE_NS = 2 * NS_PER_S // 5  # with no new state for this long, extrapolation is off by decimetres, and stops
_REVIEW_NS = NS_PER_S // 4
_REPEAT_NS = NS_PER_S // 2  # one alignment is broadcast this often, so that a lost one is made good
_THIN_STATE_NS, _THIN_REPEAT_NS = 190_000_000, 2 * NS_PER_S  # the periods on a thin link, where every byte counts
_DRIFT_PER_METRE = np.array([1e-4, 1e-4, 4e-4, 3e-3, 3e-3, 3e-3]) ** 2  # variances that odometry gains
_MAP_SHAPE = np.array([0.1, 0.1, 0.1, 1.0, 1.0, 1.0]) ** 2  # variances of a pose in the map, per sigma_m²
_CONTRADICTION = 6.0  # Mahalanobis distance
_STEADY_S = 0.25  # how long an acceleration or a turn rate is taken to last
_TURN_CHANGE, _JERK = 3.0, 5.0  # rad/s², m/s³: how quickly an extrapolation goes wrong


@dataclass(frozen=True, eq=False)
class _Measured:
    """An alignment between two drones' sessions, and how far each had travelled when it was good."""

    pose: UncertainPose
    sessions: tuple[int, int]
    travelled_m: tuple[float, float]


class TeammateTracker:
    """Lives in an estimator, and subscribes and publishes through it.

    An alignment comes from the estimator (`align`), from the teammate itself, through a third drone, or through the
    map. Each ages as the two drones travel.
    """

    publishes = (DRONE_STATES.outgoing, ALIGNMENTS.outgoing, TEAMMATE_POSES)

    def __init__(self, host: Component) -> None:
        self._host, self._id = host, host.drone_id
        self._states: dict[int, DroneState] = {}  # the own one too
        self._arrived_ns: dict[int, int] = {}
        self._measured: dict[tuple[int, int], _Measured] = {}
        self._best: dict[int, UncertainPose] = {}
        self._map: MapFrame | None = None
        self._unsent: list[int] = []
        self._review_ns = self._repeat_ns = self._state_ns = 0
        self._is_thin = host.settings.comm.mode.endswith("_vip")
        host.subscribe(DRONE_STATES.incoming, self._on_state)
        host.subscribe(ALIGNMENTS.incoming, self._on_alignment)
        host.subscribe(MAP_FRAME, self._on_map_frame)

    def update(self, odometry: Odometry) -> None:
        """Broadcast the own state, and publish every localised teammate's pose at that instant."""
        self._broadcast_state(odometry)
        heard = self._heard(odometry.t_ns)
        if not heard:
            return
        if odometry.t_ns >= self._review_ns:
            self._review_ns = odometry.t_ns + _REVIEW_NS
            self._review(heard)
        if odometry.t_ns >= self._repeat_ns:
            self._repeat_ns = odometry.t_ns + (_THIN_REPEAT_NS if self._is_thin else _REPEAT_NS)
            self._broadcast_alignment(heard)
        since_ns = self._host.now_ns - _OVERDUE_NS - (2 * _THIN_STATE_NS if self._is_thin else 0)
        if ids := [teammate for teammate in heard if teammate in self._best and self._arrived_ns[teammate] > since_ns]:
            T_imu_odom = lie.inverse(odometry.T_odom_imu)
            poses, covariances = zip(*(self._locate(i, odometry.t_ns, T_imu_odom) for i in ids), strict=True)
            message = TeammatePoses(odometry.t_ns, np.array(ids, np.uint16), np.array(poses), np.array(covariances))
            self._host.publish(TEAMMATE_POSES, message)

    def align(self, teammate: int, session: int, T_odom_teammate_odom: UncertainPose) -> None:
        """Take the estimator's present belief of where a teammate's odom frame is."""
        if self._id in self._states and teammate in self._states and self._states[teammate].session == session:
            self._fuse(teammate, T_odom_teammate_odom)

    def alignment(self, teammate: int) -> UncertainPose | None:
        """The best belief of where a teammate's odom frame is, if it is localised."""
        return self._best.get(teammate)

    def waiting_for(self) -> list[str]:
        if self._id not in self._states:
            return []
        return [
            f"uav{teammate} is heard but not localised: we have seen nothing in common yet, and our maps are not merged"
            for teammate in self._heard(self._states[self._id].t_ns)
            if teammate not in self._best
        ]

    def _on_state(self, state: DroneState) -> None:
        fields = state.T_odom_imu, state.velocity, state.acceleration, state.angular_velocity, state.T_map_odom
        if not is_moderate(*fields, state.travelled_m, state.map_sigma_m):
            return
        known = self._states.get(state.sender)
        if known is None or known.session != state.session:
            self._best.pop(state.sender, None)
        elif state.t_ns <= known.t_ns < state.t_ns + SILENT_NS:
            return  # overtaken on the way
        self._states[state.sender], self._arrived_ns[state.sender] = state, self._host.now_ns

    def _on_alignment(self, message: Alignment) -> None:
        pose = UncertainPose(message.T_odom_teammate_odom, (message.covariance + message.covariance.T) / 2)
        lengths = message.travelled_m, message.teammate_travelled_m
        if message.sender == message.teammate or not (pose.is_sound() and is_moderate(*lengths)):
            return
        pair = message.sender, message.teammate
        self._measured[pair] = _Measured(pose, (message.session, message.teammate_session), lengths)
        if message.teammate == self._id and (theirs := self._aged(*pair)):
            self._fuse(message.sender, theirs.inverse())

    def _on_map_frame(self, frame: MapFrame) -> None:
        self._map = frame

    def _heard(self, t_ns: int) -> list[int]:
        return sorted(i for i, state in self._states.items() if i != self._id and abs(t_ns - state.t_ns) < SILENT_NS)

    def _broadcast_state(self, odometry: Odometry) -> None:
        last, travelled_m = self._states.get(self._id), 0.0
        if last is not None and last.session == odometry.session:
            travelled_m = last.travelled_m + float(np.linalg.norm(odometry.T_odom_imu[:3, 3] - last.T_odom_imu[:3, 3]))
        else:
            self._best.clear()
        if self._map is None or self._map.session != odometry.session:
            self._map = MapFrame(odometry.session, 0, np.eye(4), 0.0)
        self._states[self._id] = state = DroneState(
            sender=self._id,
            session=odometry.session,
            t_ns=odometry.t_ns,
            T_odom_imu=odometry.T_odom_imu,
            velocity=odometry.velocity,
            angular_velocity=odometry.angular_velocity,
            acceleration=odometry.acceleration,
            travelled_m=travelled_m,
            map_id=self._map.map_id,
            T_map_odom=self._map.T_map_odom,
            map_sigma_m=self._map.sigma_m,
        )
        if odometry.t_ns >= self._state_ns:
            self._state_ns = odometry.t_ns + (_THIN_STATE_NS if self._is_thin else 0)
            self._host.publish(DRONE_STATES.outgoing, state)

    def _broadcast_alignment(self, heard: list[int]) -> None:
        self._unsent = self._unsent or [teammate for teammate in heard if (self._id, teammate) in self._measured]
        if self._unsent:
            teammate = self._unsent.pop()
            measured = self._measured[self._id, teammate]
            (session, teammate_session), pose = measured.sessions, measured.pose
            message = Alignment(
                self._id, session, teammate, teammate_session, pose.T, pose.covariance, *measured.travelled_m
            )
            self._host.publish(ALIGNMENTS.outgoing, message)

    def _fuse(self, teammate: int, new: UncertainPose) -> None:
        if not new.is_sound():
            return
        old = self._aged(self._id, teammate)
        if old is not None and old.is_sound() and old.distance(new) < _CONTRADICTION:
            new = old.intersect(new)
        own, other = self._states[self._id], self._states[teammate]
        self._measured[self._id, teammate] = _Measured(
            new, (own.session, other.session), (own.travelled_m, other.travelled_m)
        )
        if teammate not in self._best:
            self._review_ns = self._repeat_ns = 0
            self._unsent.append(teammate)

    def _aged(self, a: int, b: int) -> UncertainPose | None:
        """What drone a measured of b's odom frame, widened by the drift of both since."""
        measured, first, second = self._measured.get((a, b)), self._states.get(a), self._states.get(b)
        if measured is None or first is None or second is None or measured.sessions != (first.session, second.session):
            return None
        places = first.T_odom_imu[:3, 3], lie.transform(measured.pose.T, second.T_odom_imu[:3, 3])
        lengths = first.travelled_m - measured.travelled_m[0], second.travelled_m - measured.travelled_m[1]
        drifts = [around(place, max(m, 0.0) * _DRIFT_PER_METRE) for place, m in zip(places, lengths, strict=True)]
        return measured.pose.widened(drifts[0] + drifts[1])

    def _review(self, heard: list[int]) -> None:
        """Choose each teammate's best alignment."""
        for teammate in heard:
            direct, mapped = self._aged(self._id, teammate), self._through_map(teammate)
            sound = [source for source in (direct, mapped) if source is not None and source.is_sound()]
            if len(sound) == 2:
                sound = [sound[0].intersect(sound[1], share=0.5)]
            best = sound[0] if sound else self._through_third(teammate, heard)
            if best is not None and best.is_sound():
                if teammate not in self._best:
                    self._host.report("teammate", f"Localised uav{teammate}.")
                self._best[teammate] = best

    def _through_map(self, teammate: int) -> UncertainPose | None:
        own, other = self._states[self._id], self._states[teammate]
        if own.map_id == 0 or own.map_id != other.map_id:
            return None
        T = lie.inverse(own.T_map_odom) @ other.T_map_odom
        return UncertainPose(
            T,
            around(own.T_odom_imu[:3, 3], _MAP_SHAPE * max(own.map_sigma_m, 1e-3) ** 2)
            + around(lie.transform(T, other.T_odom_imu[:3, 3]), _MAP_SHAPE * max(other.map_sigma_m, 1e-3) ** 2),
        )

    def _through_third(self, teammate: int, heard: list[int]) -> UncertainPose | None:
        for third in heard:
            if (onward := self._aged(third, teammate)) and (first := self._aged(self._id, third)):
                return first @ onward
        return None

    def _locate(self, teammate: int, t_ns: int, T_imu_odom: Array) -> tuple[Array, Array]:
        state, best = self._states[teammate], self._best[teammate]
        motion = np.array([state.velocity, state.acceleration, state.angular_velocity], float)
        T = best.T @ state.T_odom_imu
        return _extrapolate(
            T, best.T.copy(), best.covariance.copy(), motion, (t_ns - state.t_ns) / NS_PER_S, T_imu_odom
        )


@kernel
def _extrapolate(
    T_odom_teammate: Array, T_odom_theirs: Array, covariance: Array, motion: Array, dt: float, T_imu_odom: Array
) -> tuple[Array, Array]:
    """A teammate's pose in the own IMU frame, dt later, and its covariance. `motion` is in the teammate's frames."""
    steady = min(max(dt, -_STEADY_S), _STEADY_S)
    shift, turn, step = np.zeros(4), np.empty(3), np.eye(4)
    for k in range(3):
        shift[k] = motion[0, k] * dt + motion[1, k] * steady * (dt - 0.5 * steady)
        turn[k] = motion[2, k] * min(max(dt, -2 * _STEADY_S), 2 * _STEADY_S)
    rotation, shift = so3_exp(turn), matvec(T_odom_theirs, shift)
    for i in range(3):
        for j in range(3):
            step[i, j] = rotation[i, j]
    T, position = matmul(T_odom_teammate, step), np.empty(3)
    for k in range(3):
        T[k, 3] += shift[k]
        position[k] = T[k, 3]
    lever, J = hat(position), np.zeros((6, 6))
    for i in range(3):
        for j in range(3):
            J[i, j] = J[3 + i, 3 + j] = T_imu_odom[i, j]
            for k in range(3):
                J[3 + i, j] -= T_imu_odom[i, k] * lever[k, j]
    covariance = matmul(matmul(J, covariance), J.T.copy())
    for k in range(3):
        covariance[k, k] += (_TURN_CHANGE * dt**2 / 2) ** 2
        covariance[3 + k, 3 + k] += (_JERK * dt**3 / 6) ** 2 + (0.02 * dt) ** 2
    return matmul(T_imu_odom, T), covariance


def warm_up() -> None:
    lie.warm_up()
    _extrapolate(np.eye(4), np.eye(4), np.eye(6), np.zeros((3, 3)), 0.0, np.eye(4))

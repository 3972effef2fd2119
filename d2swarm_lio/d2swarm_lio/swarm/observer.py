"""One drone's view of the swarm at each scan: mutual observations (Sect. V-C) and new teammates (Alg. 1)."""

from collections import deque
from typing import NamedTuple

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.messages.lidar import UNAIDED, LidarState
from d2swarm_core.messages.teammates import TeammatePoses
from d2swarm_lio.odometry.clusters import Clusters
from d2swarm_lio.odometry.filter import LidarFilter
from d2swarm_lio.swarm.aiding import aid
from d2swarm_lio.swarm.detections import WIDEST_SIGMA_M, Detections, DroneShape, associate
from d2swarm_lio.swarm.extrinsics import LOST_M2, Extrinsics, Observations
from d2swarm_lio.swarm.matching import FEWEST_DETECTIONS, LEAST_EXCITATION_M, excitation_m, match_trajectory
from d2swarm_lio.swarm.team import SLOTS, Team
from d2swarm_lio.swarm.trackers import NO_CANDIDATE, Trackers

_RECENT_S = 1.0
_OLDEST_PASSIVE_S, _SUREST_DETECTION_M = 0.5, 0.01
_RANDOM_WALK_M2_PER_S = 0.002**2  # keeps an extrinsic from settling on the bias of one view
_MOST_MISSES = 30  # after so many scans in a row whose observations all disagree, an extrinsic is wrong
_LOST_TURN = 0.3  # rad; an extrinsic that has loosened so far must be found again
_TRACKERS_PER_SCAN = 2
_CONFIRMING_DETECTIONS = 10
_TURN_SIGMA = 2.0  # rad/s², of a teammate since its last state
_LEAST_VARIANCES = np.diag(np.repeat([0.005, 0.012], 3) ** 2)
_STEP_S = 0.1
_EYE = np.eye(3)


class Expected(NamedTuple):
    """Where the calibrated teammates are, in odom, at the end of the scan."""

    slots: Array
    positions: Array
    covariances: Array


class Observer:
    def __init__(self, drone_id: int, own: LidarFilter) -> None:
        self.team, self.extrinsics = Team(own.state.t_ns), Extrinsics()
        self.expected = Expected(np.empty(0, np.int64), np.empty((0, 3)), np.empty((0, 3, 3)))
        self.detected_slots = np.empty(0, np.int64)  # in the last scan
        self.detections = Detections(np.empty(0), np.empty((0, 3)), np.empty(0))  # of those
        self.hops = 0
        self._drone_id, self._own = drone_id, own
        self._shape, self._trackers = DroneShape(), Trackers()
        self._passive: deque[tuple[float, ...]] = deque(maxlen=4 * SLOTS)  # slot, time, position, sigma
        self._detected_s = np.full(SLOTS, -np.inf)
        self._allowed_drifts_m2 = np.zeros((SLOTS, 2))  # own and teammate's, as far as the covariance has them
        self._tracker_turn = 0
        self._aided_s = self._t = 0.0

    def hear(self, slot: int, state: LidarState) -> None:
        self.team.add(slot, state)
        detected = state.sighted_ids.tolist()
        if self._drone_id in detected:
            x, y, z, offset_s, sigma = state.sightings[detected.index(self._drone_id)].tolist()
            self._passive.append((slot, self.team.seconds(state.t_ns) + offset_s, x, y, z, sigma))

    def observe(self, clusters: Clusters, acceleration: Array) -> int | None:
        """Use the scan that the own filter has just registered. Returns the slot of a teammate that it identified."""
        self._t = self.team.seconds(self._own.state.t_ns)
        heard = self.team.heard(self._t)
        detections = self._shape.centres(clusters, self._own.state.T_odom_imu, self._t)
        self._expect(heard[self.extrinsics.known[heard]])
        unidentified = self._recognise(clusters, detections)
        observations = Observations(
            *map(np.concatenate, zip(self._active(), self._passives(acceleration), strict=True))
        )
        if self._own.degenerate:
            self._be_aided(observations)
        else:
            self.hops = 0
            self._refine(observations.where(self.team.hops[observations.slots] == 0))
        self._trackers.follow(unidentified, self._t)
        return self._identify(heard) if self.hops != UNAIDED else None

    def note_alone(self) -> None:
        """In place of `observe`, while no teammate has been heard."""
        self.hops = UNAIDED if self._own.degenerate else 0

    def predict_teammates(self) -> TeammatePoses:
        """In place of `observe` and `teammate_poses`, at an instant between scans."""
        self._t = self.team.seconds(self._own.state.t_ns)
        heard = self.team.heard(self._t)
        self._expect(heard[self.extrinsics.known[heard]])
        return self.teammate_poses()

    def calibrate(self, slot: int, T: Array, covariance: Array) -> None:
        self.extrinsics.set(slot, T, covariance)
        self._allowed_drifts_m2[slot] = self._own.drift_m2, self.team.drift_m2[slot]

    def teammate_poses(self) -> TeammatePoses:
        """Mutual state estimation (Eq. 3). A detection in this scan makes up for a teammate's late state."""
        state, (slots, positions, covariances) = self._own.state, self.expected
        T = np.zeros((len(slots), 4, 4))
        T[:, :3, :3] = state.R.T @ self.extrinsics.T[slots, :3, :3] @ self.team.rotations(slots, self._t)
        T[:, :3, 3], T[:, 3, 3] = (positions - state.position) @ state.R, 1.0
        turn_variances = (_TURN_SIGMA * (self._t - self.team.heard_s[slots]) ** 2 / 2) ** 2
        turns = self.extrinsics.covariances[slots, :3, :3] + turn_variances[:, None, None] * _EYE
        joint = np.zeros((len(slots), 6, 6))
        joint[:, :3, :3], joint[:, 3:, 3:] = state.R.T @ turns @ state.R, state.R.T @ covariances @ state.R
        return TeammatePoses(state.t_ns, self.team.ids[slots], T, joint + _LEAST_VARIANCES)

    def _expect(self, slots: Array) -> None:
        theirs, lateness = self.team.positions(slots, np.full(len(slots), self._t))
        positions, covariances = self.extrinsics.project(slots, theirs)
        drifts = np.empty((len(slots), 2))
        drifts[:, 0], drifts[:, 1] = self._own.drift_m2, self.team.drift_m2[slots]
        gained = np.maximum(drifts - self._allowed_drifts_m2[slots], 0).T.copy()
        self._allowed_drifts_m2[slots] = drifts
        self.extrinsics.add_drift(slots, np.tile(self._own.state.position, (len(slots), 1)), gained[0])
        self.extrinsics.add_drift(slots, positions, gained[1] + _RANDOM_WALK_M2_PER_S * _STEP_S)
        covariances += (lateness + self._own.open_loop_m2 + self.team.open_loop_m2[slots])[:, None, None] * _EYE
        placed = covariances.trace(axis1=1, axis2=2) + gained.sum(axis=0) < LOST_M2
        self.expected = Expected(slots[placed], positions[placed], covariances[placed])
        for slot in slots[self.extrinsics.covariances[slots, 0, 0] > _LOST_TURN**2].tolist():
            self.extrinsics.forget(slot)

    def _recognise(self, clusters: Clusters, detections: Detections) -> Detections:
        """Note which detections are of expected teammates, and return those that cannot be."""
        slots, positions, covariances = self.expected
        if not len(detections.times):
            self.detected_slots, self.detections = slots[:0], detections
            return detections
        earlier = self.extrinsics.project(slots, self.team.positions(slots, np.full(len(slots), self._t - _STEP_S))[0])
        velocities = (positions - earlier[0]) / _STEP_S
        owners, claimed = associate(
            detections.positions, detections.variances, clusters.offsets_s, positions, velocities, covariances
        )
        seen = np.flatnonzero(owners >= 0)
        rows = owners[seen]
        self.detected_slots, self.detections = slots[rows], detections.where(seen)
        self._detected_s[self.detected_slots] = self._t
        self._shape.learn(clusters, seen)
        variances = covariances[rows].trace(axis1=1, axis2=2) / 3
        gains = variances / (variances + self.detections.variances)
        at_end = self.detections.positions - clusters.offsets_s[seen, None] * velocities[rows]
        positions[rows] += gains[:, None] * (at_end - positions[rows])
        covariances[rows] *= (1 - gains)[:, None, None]
        return detections.where(~claimed)

    def _active(self) -> Observations:
        theirs, lateness = self.team.positions(self.detected_slots, self.detections.times)
        return Observations(
            self.detected_slots, self.detections.positions, theirs, self.detections.variances + lateness
        )

    def _passives(self, acceleration: Array) -> Observations:
        """Teammates' detections of this drone, each against the own position at its time."""
        rows = np.array(self._passive).reshape(-1, 6)
        self._passive.clear()
        slots, dt, state = rows[:, 0].astype(np.int64), rows[:, 1:2] - self._t, self._own.state
        ours = state.position + dt * (state.velocity + dt / 2 * acceleration)
        variances = np.maximum(rows[:, 5], _SUREST_DETECTION_M) ** 2 + dt[:, 0] ** 4 / 8
        observations = Observations(slots, ours, rows[:, 2:5], variances)
        return observations.where(self.extrinsics.known[slots] & (np.abs(dt[:, 0]) < _OLDEST_PASSIVE_S))

    def _refine(self, observations: Observations) -> None:
        self.extrinsics.refine(observations, self._t)
        for slot in np.flatnonzero(self.extrinsics.misses >= _MOST_MISSES).tolist():
            self.extrinsics.forget(slot)

    def _be_aided(self, observations: Observations) -> None:
        if self.hops == 0 or self._t - self._aided_s > _RECENT_S:
            self.hops = UNAIDED
        hops = aid(self._own, observations, self.team, self.extrinsics, self.hops)
        if hops != UNAIDED:
            self.hops, self._aided_s = hops, self._t

    def _identify(self, heard: Array) -> int | None:
        """Match a few trackers, in turn, against the teammates that are not in sight under their own names.

        Among many drones, two seconds of one path may fit another's by chance. So a match must hold for a second more.
        """
        trackers = self._trackers
        ready = np.flatnonzero(trackers.counts >= np.maximum(trackers.due_counts, FEWEST_DETECTIONS))
        candidates = heard[self._detected_s[heard] < self._t - _RECENT_S]
        for _ in range(min(len(ready), _TRACKERS_PER_SCAN) if len(candidates) else 0):
            self._tracker_turn += 1
            tracker = ready[self._tracker_turn % len(ready)]
            trajectory = trackers.trajectory(tracker)
            excitation = excitation_m(trajectory)
            match = match_trajectory(trajectory, self.team, candidates) if excitation >= LEAST_EXCITATION_M else None
            if not match or self.team.hops[match.slot] == UNAIDED or self._is_elsewhere(match.slot, excitation):
                trackers.candidates[tracker] = NO_CANDIDATE
            elif trackers.candidates[tracker] != match.slot:
                trackers.candidates[tracker] = match.slot
                trackers.due_counts[tracker] = trackers.counts[tracker] + _CONFIRMING_DETECTIONS
            else:
                self.calibrate(match.slot, match.T_odom_teammate_odom, match.prior)
                self.extrinsics.refine(match.observations, self._t)
                trackers.drop(tracker)
                return match.slot
        return None

    def _is_elsewhere(self, slot: int, excitation: float) -> bool:
        """A teammate that is expected in another place is moved only by a very distinct trajectory."""
        variances = self.expected.covariances[self.expected.slots == slot].trace(axis1=1, axis2=2)
        if not (variances < 3 * WIDEST_SIGMA_M**2).any():
            return False
        return self.extrinsics.observed_s[slot] > self._t - _RECENT_S or excitation < 3 * LEAST_EXCITATION_M

"""Sharing frames with teammates: extrinsics for the factor graph, the merged map, and keyframes for detection edges."""

import math

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.graph import LoopEdge
from d2swarm_core.messages.lidar import LidarFrames
from d2swarm_core.messages.odometry import Keyframe
from d2swarm_core.messages.teammates import MapFrame
from d2swarm_estimation.alignment import UncertainPose
from d2swarm_lio.swarm.extrinsics import LOST_M2, about
from d2swarm_lio.swarm.graph import Edge, FrameGraph, edges_of
from d2swarm_lio.swarm.observer import Observer
from d2swarm_lio.swarm.team import SLOTS

_LEAST_SUPPORT = 15  # own observations, before an extrinsic is offered to others
_SURE_SUPPORT, _REFUTING_M = 60, 1.0
_EDGES_PER_MESSAGE = 6
_OVERCONFIDENCE = 4.0  # of an extrinsic's variance, since its observations share their bias
_UNOBSERVED_S = 3.0
_SOLVE_PERIOD_S, _RESOLVE_PERIOD_S = 1.0, 6.0  # while a teammate is not calibrated, and otherwise
_MAP_TURN_SIGMA, _MAP_SIGMA_PER_M, _MAP_LEAST_SIGMA_M = 0.005, 0.001, 0.02
_MAP_GATE = 5.0  # Mahalanobis distance
_MAP_TOLERANCE = np.repeat([0.02, 0.05], 3)  # what a map may be bent by, and not be wrong
_MAP_LEVEL_COSINE = np.cos(np.radians(5))
_FIRST_EDGES, _EDGE_PERIOD_S = 4, 5.0  # the first merge maps; later ones repeat them, and each costs a solve
_EDGE_VARIANCES = np.diag(np.repeat([0.005, 0.03], 3) ** 2)


class FrameSharing:
    def __init__(self, drone_id: int, session: int, observer: Observer) -> None:
        self.map_frame = MapFrame(session, 0, np.eye(4), 0.0)
        self._own, self._observer = (drone_id, session), observer
        self._team, self._extrinsics = observer.team, observer.extrinsics
        self._graph = FrameGraph(self._own)
        self._heard: dict[int, LidarFrames] = {}  # the newest, by slot
        self._sent_s: dict[int, float] = {}  # when the extrinsic of each slot was last sent
        self._on_probation: dict[int, UncertainPose] = {}  # the map's last offer for a slot that is not known
        self._is_mapped = np.zeros(SLOTS, bool)  # the extrinsic rests on the map alone
        self._solved_s = self._resolved_s = self._linked_s = -np.inf
        self._links = 0

    def vacate(self, slot: int) -> None:
        """Forget a teammate that has restarted or given up its slot."""
        self._graph.forget(self._frame(slot))
        self._heard.pop(slot, None)
        self._sent_s.pop(slot, None)
        self._on_probation.pop(slot, None)

    def hear(self, slot: int, frames: LidarFrames) -> None:
        self._heard[slot] = frames
        ends = zip(frames.teammates.tolist(), frames.teammate_sessions.tolist(), strict=True)
        for end, edge in zip(ends, edges_of(frames.T_odom_teammate_odom, frames.covariance_roots), strict=True):
            if end == self._own or self._team.slot_of(*end) not in (None, slot):
                self._graph.edges[(frames.sender, frames.session), end] = edge

    def message(self, keyframe: Keyframe, t: float) -> LidarFrames:
        """With a few of the own extrinsics: new ones first, then the others in turn."""
        supported = np.flatnonzero(self._extrinsics.support >= _LEAST_SUPPORT).tolist()
        slots = sorted(supported, key=lambda slot: self._sent_s.get(slot, -np.inf))[:_EDGES_PER_MESSAGE]
        self._sent_s.update(dict.fromkeys(slots, t))
        poses, roots = self._own_edges(np.array(slots, np.int64))
        return LidarFrames(
            sender=self._own[0],
            session=self._own[1],
            keyframe_id=keyframe.id,
            T_odom_keyframe=keyframe.T_odom_imu,
            map_id=self.map_frame.map_id,
            T_map_odom=self.map_frame.T_map_odom,
            map_sigma_m=self.map_frame.sigma_m,
            teammates=self._team.ids[slots],
            teammate_sessions=self._team.sessions[slots],
            T_odom_teammate_odom=poses,
            covariance_roots=roots,
        )

    def calibrate_unobserved(self, position: Array, t: float) -> list[int]:
        """Take extrinsics from the graph or the merged map where these know better. Returns the new slots."""
        if t - self._solved_s < _SOLVE_PERIOD_S:
            return []
        self._solved_s, heard, extrinsics = t, self._team.heard(t), self._extrinsics
        self._is_mapped &= extrinsics.known & (extrinsics.support == 0)
        slots = heard[extrinsics.observed_s[heard] < t - _UNOBSERVED_S]
        if t - self._resolved_s < _RESOLVE_PERIOD_S:
            slots = slots[~extrinsics.known[slots] | self._is_mapped[slots]]
        else:
            self._resolved_s = t
        if not len(slots):
            return []
        was_known, solved = extrinsics.known[slots], self._solve(slots)
        for slot, theirs in zip(slots.tolist(), self._team.positions(slots, np.full(len(slots), t))[0], strict=True):
            offer = solved.get(self._frame(slot))
            if offer and self._is_refuted(slot, theirs, *offer):
                extrinsics.forget(slot)  # the next solution is then free of its edge
            elif offer and self._is_better(slot, theirs, *offer):
                self._observer.calibrate(slot, *offer)
                self._is_mapped[slot] = False
            self._follow_map(slot, theirs, position)
        return slots[extrinsics.known[slots] & ~was_known].tolist()

    def measured_alignments(self, t: float) -> list[tuple[int, int, UncertainPose]]:
        """Of the teammates under observation, with their ids and sessions."""
        extrinsics = self._extrinsics
        return [
            (
                *self._frame(slot),
                UncertainPose(extrinsics.T[slot].copy(), _OVERCONFIDENCE * extrinsics.covariances[slot]),
            )
            for slot in self._observed(t)
        ]

    def detection_edge(self, keyframe: Keyframe, t: float) -> LoopEdge | None:
        """A pose-graph edge to a teammate under observation.

        It goes to the next lower and the next higher id by turns. That links a large swarm with few partners each.
        """
        slots = [slot for slot in self._observed(t) if slot in self._heard]
        if not slots or (self._links >= _FIRST_EDGES and t - self._linked_s < _EDGE_PERIOD_S):
            return None
        self._links, self._linked_s = self._links + 1, t
        direction = 1 if self._links % 2 else -1
        slot = min(slots, key=lambda slot: direction * int(self._team.ids[slot] - self._own[0]) % (1 << 16))
        frames = self._heard[slot]
        T_odom_b = self._extrinsics.T[slot] @ frames.T_odom_keyframe
        to_b = lie.adjoint(lie.inverse(T_odom_b))
        covariance = _OVERCONFIDENCE * to_b @ self._extrinsics.covariances[slot] @ to_b.T + _EDGE_VARIANCES
        T_a_b = lie.inverse(keyframe.T_odom_imu) @ T_odom_b
        return LoopEdge(self._own[0], keyframe.id, frames.sender, frames.keyframe_id, T_a_b, covariance)

    def _observed(self, t: float) -> list[int]:
        fresh = (self._extrinsics.observed_s > t - 1.0) & (self._extrinsics.support >= _LEAST_SUPPORT)
        return np.flatnonzero(fresh).tolist()

    def _frame(self, slot: int) -> tuple[int, int]:
        return int(self._team.ids[slot]), int(self._team.sessions[slot])

    def _own_edges(self, slots: Array) -> tuple[Array, Array]:
        variances, axes = np.linalg.eigh(_OVERCONFIDENCE * self._extrinsics.covariances[slots])
        return self._extrinsics.T[slots], axes * np.sqrt(np.maximum(variances, 0))[:, None]

    def _solve(self, slots: Array) -> dict[tuple[int, int], tuple[Array, Array]]:
        supported = np.flatnonzero(self._extrinsics.support >= _LEAST_SUPPORT)
        own: dict[int, Edge] = dict(zip(supported.tolist(), edges_of(*self._own_edges(supported)), strict=True))
        for slot in self._team.slots.values():
            if slot in own:
                self._graph.edges[self._own, self._frame(slot)] = own[slot]
            else:
                self._graph.edges.pop((self._own, self._frame(slot)), None)
        return self._graph.solve([self._frame(slot) for slot in slots]) if self._graph.edges else {}

    def _follow_map(self, slot: int, theirs: Array, position: Array) -> None:
        """A merge may be wrong, or be undone. The rules are those of `MapGate`, for extrinsics that are kept in arrays.

        The map counts while it agrees with what was measured. Where nothing was, it must agree with itself twice.
        """
        extrinsics, offer = self._extrinsics, self._from_map(slot, theirs, position)
        known = UncertainPose(extrinsics.T[slot], extrinsics.covariances[slot]) if extrinsics.known[slot] else None
        reference = known or self._on_probation.pop(slot, None)
        if offer and reference and reference.is_sound():
            tolerant = offer.widened(about(lie.transform(offer.T, theirs), _MAP_TOLERANCE))
            if reference.distance(tolerant) < _MAP_GATE:
                self._is_mapped[slot] |= known is None
                if self._is_mapped[slot] or self._is_better(slot, theirs, offer.T, offer.covariance):
                    self._observer.calibrate(slot, offer.T, offer.covariance)
                return
        if self._is_mapped[slot]:
            extrinsics.forget(slot)
        if offer and not extrinsics.known[slot]:
            self._on_probation[slot] = offer

    def _from_map(self, slot: int, theirs: Array, position: Array) -> UncertainPose | None:
        frames = self._heard.get(slot)
        if frames is None or not frames.map_id or frames.map_id != self.map_frame.map_id:
            return None
        T = lie.inverse(self.map_frame.T_map_odom) @ frames.T_map_odom
        there = lie.transform(T, theirs)
        apart_m = math.dist(there, position)
        sigma_m = math.hypot(self.map_frame.sigma_m, frames.map_sigma_m, _MAP_SIGMA_PER_M * apart_m, _MAP_LEAST_SIGMA_M)
        offer = UncertainPose(T, about(there, np.repeat([_MAP_TURN_SIGMA, sigma_m], 3)))
        return offer if T[2, 2] > _MAP_LEVEL_COSINE and sigma_m**2 < LOST_M2 and offer.is_sound() else None

    def _is_refuted(self, slot: int, theirs: Array, T: Array, covariance: Array) -> bool:
        """Whether teammates put a drone elsewhere, which this one has identified and hardly seen since."""
        extrinsics = self._extrinsics
        if not 0 < extrinsics.support[slot] < _SURE_SUPPORT:
            return False
        there = lie.transform(T, theirs)
        sigma_m = np.sqrt(UncertainPose(T, covariance + extrinsics.covariances[slot]).position_variance(there))
        return math.dist(there, lie.transform(extrinsics.T[slot], theirs)) > max(_REFUTING_M, _MAP_GATE * sigma_m)

    def _is_better(self, slot: int, theirs: Array, T: Array, covariance: Array) -> bool:
        """Whether an offer is clearly surer of where the teammate is now."""
        there, present = lie.transform(T, theirs), UncertainPose(T, self._extrinsics.covariances[slot])
        most_m2 = present.position_variance(there) / 2 if self._extrinsics.known[slot] else LOST_M2
        return 0 < UncertainPose(T, covariance).position_variance(there) < most_m2

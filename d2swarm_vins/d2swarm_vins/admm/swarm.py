"""This drone's links to its teammates: which poses they share, and the rounds of Algorithm 1."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.consensus import Consensus
from d2swarm_core.messages.matches import TeammateMatch
from d2swarm_core.settings.vins import VinsSettings
from d2swarm_estimation.alignment import UncertainPose, is_moderate
from d2swarm_estimation.linear import cholesky, solve_factored
from d2swarm_estimation.match_gate import upright
from d2swarm_vins.admm.joint import JointWindow
from d2swarm_vins.admm.link import LINK_SIZE, Link
from d2swarm_vins.window import solver
from d2swarm_vins.window.odometer import Odometer

_SILENT_NS = NS_PER_S
_MAX_COPIES, _MAX_LINKS = 8, 4  # in a large swarm, the others are reached through these
_SETTLING_ROUNDS = 2
_KEPT_SHARE = 0.7  # of a copy's observations. With fewer, its pose would rest on one part of the view
_SURE_DEPTH = 0.15  # its sigma, as a share of the range
_DAMPING = 1e-6  # keeps a pose solvable when nothing sees it any more
_MAX_SURPRISE_M = 1.0  # a teammate that puts a shared pose further off than this is not believed


@dataclass(frozen=True, eq=False)
class _Evidence:
    """One match that is in the window, and what it says of the alignment."""

    keyframe: int
    copy: int
    information: Array
    observations: int  # that the copy had then


class Swarm:
    """The joint window and its consensus penalty, with one Link for each teammate that shares a pose."""

    def __init__(self, drone_id: int, session: int, odometer: Odometer, settings: VinsSettings) -> None:
        self._id, self._session = drone_id, session
        self._synchronous, self.window = settings.synchronous, JointWindow(odometer)
        self._is_solved = True
        self.links: dict[int, Link] = {}
        self._evidence: dict[int, list[_Evidence]] = defaultdict(list)
        self._round = 0

    def run_round(self, now_ns: int) -> list[Consensus]:
        """One iteration of Algorithm 1. Returns what to send."""
        self._follow_own()
        has_news = self._update_targets()
        self._prune(now_ns)
        if self.links and (has_news or not self._is_solved):
            self.solve()
            self.window.keep_observations(~(self.window.find_outliers() & self.window.is_shared()))
            self._is_solved = True
        return self._messages()

    def add_match(self, match: TeammateMatch, T_odom_keyframe: Array, alignment: UncertainPose, now_ns: int) -> None:
        """Bring a teammate's pose, and its observations of own landmarks, into the window."""
        if not len(match.track_ids) or np.median(match.inverse_depth_sigmas - _SURE_DEPTH * match.inverse_depths) > 0:
            return  # it rests on the teammate's depths, which the window does not have
        self._follow_own()
        if match.teammate in self.links and self.links[match.teammate].session != match.teammate_session:
            self.forget(match.teammate)
        link = self.links.get(match.teammate)
        if link is None:
            if len(self.links) >= _MAX_LINKS:
                return
            pivot = match.T_odom_teammate_keyframe[:3, 3]
            T_odom_link = np.eye(4) if self._id < match.teammate else upright(alignment.T, pivot)
            link = self.links[match.teammate] = Link(self.window, T_odom_link, match.teammate_session, now_ns)
        if (row := link.row(match.teammate, match.teammate_keyframe)) is not None:
            copy = int(link.shared["frame"][row])
        elif len(self.window.copies) < _MAX_COPIES:
            copy = self.window.add_copy(T_odom_keyframe @ match.T_imu_teammate, match.T_teammate_camera)
            link.share(match.teammate, match.teammate_keyframe, copy)
        else:
            return
        self.window.add_match(match, copy)
        self._is_solved = False
        information, count = np.linalg.inv(alignment.covariance), self.window.observed_by(copy)
        self._evidence[match.teammate].append(_Evidence(match.keyframe, copy, information, count))

    def receive(self, message: Consensus, now_ns: int) -> None:
        if message.receiver_session != self._session or not is_moderate(message.T_odom_link, message.T_link_imu):
            return
        if message.sender in self.links and self.links[message.sender].session != message.session:
            self.forget(message.sender)
        link = self.links.get(message.sender) or self._answer_first_call(message, now_ns)
        if link is None or (link.received is not None and message.round <= link.received.round):
            return
        link.heard_ns = now_ns
        if not (self._synchronous and link.sent is not None and message.round < link.sent.round):
            link.received, link.is_fresh = message, True

    def _update_targets(self) -> bool:
        """Eq. 10 and 11, with what each teammate sent last. Returns whether any had news."""
        fresh = {teammate: link for teammate, link in self.links.items() if link.is_fresh}
        for teammate, link in fresh.items():
            assert link.received is not None
            self._follow_window(link, link.received)
            before = link.shared["target"][:, :3, 3].copy()
            link.update_targets(link.received)
            link.is_fresh = False
            if np.abs(link.shared["target"][:, :3, 3] - before).max(initial=0.0) > _MAX_SURPRISE_M / 2:
                self.forget(teammate)
        return bool(fresh)

    def _messages(self) -> list[Consensus]:
        """This round's message to each teammate. A synchronous link repeats its last one until that is answered."""
        heard = [link.received.round for link in self.links.values() if link.received and self._synchronous]
        self._round = max([self._round, *heard]) + 1
        for teammate, link in self.links.items():
            is_answered = link.sent is None or (link.received is not None and link.received.round >= link.sent.round)
            if is_answered or not self._synchronous:
                link.sent = Consensus(
                    sender=self._id,
                    receiver=teammate,
                    session=self._session,
                    receiver_session=link.session,
                    round=link.received.round + 1 if link.received and self._synchronous else self._round,
                    oldest_keyframe=int(self.window.frames[0]["id"]),
                    T_odom_link=self.window.correction() @ link.T_odom_link,
                    owners=link.shared["owner"].astype(np.uint16),
                    keyframes=link.shared["keyframe"].copy(),
                    T_link_imu=link.reflections(),
                )
        return [link.sent for link in self.links.values() if link.sent is not None]

    def alignments(self) -> dict[int, UncertainPose]:
        """Where the consensus puts the odom frame of each teammate whose poses this window holds."""
        found = {}
        for teammate, link in self.links.items():
            if (evidence := self._evidence[teammate]) and link.received and link.updates >= _SETTLING_ROUNDS:
                # Matches made close together share their landmarks' errors, so n of them count as √n.
                information = sum(match.information for match in evidence) / np.sqrt(len(evidence))
                T = self.window.correction() @ link.T_odom_link @ lie.inverse(link.received.T_odom_link)
                found[teammate] = UncertainPose(T, np.linalg.inv(information))
        return found

    def _prune(self, now_ns: int) -> None:
        """Drop the copies that have left their owner's window or that see too little, and forget silent teammates."""
        window = self.window
        oldest = window.frames[0]["id"]
        for teammate, link in list(self.links.items()):
            evidence = self._evidence[teammate] = [
                match
                for match in self._evidence[teammate]
                if match.keyframe >= oldest and window.observed_by(match.copy) >= _KEPT_SHARE * match.observations
            ]
            their_oldest = link.received.oldest_keyframe if link.received else -1
            is_own, keyframes = link.shared["owner"] == self._id, link.shared["keyframe"]
            is_seen = np.isin(link.shared["frame"], [match.copy for match in evidence])
            self._keep(teammate, is_own | ((keyframes >= their_oldest) & is_seen))
            if not len(link.shared) or now_ns - link.heard_ns > _SILENT_NS:
                self.forget(teammate)

    def forget(self, teammate: int) -> None:
        if teammate in self.links:
            self._keep(teammate, np.zeros(len(self.links[teammate].shared), bool))
            del self.links[teammate]

    def solve(self) -> None:
        """One Gauss-Newton step on Eq. 8. The link frames are the last unknowns."""
        window, links = self.window, list(self.links.values())
        indices = window.indices(window.observations)
        system = solver.NormalEquations(window, window.observations, indices, frames=1, extra=LINK_SIZE * len(links))
        columns, links_at = solver.pose_columns(window), len(system.g) - LINK_SIZE * len(links)
        for n, link in enumerate(links):
            link.add_to(system.H, system.g, columns, links_at + LINK_SIZE * n)
        system.H.flat[:: len(system.g) + 1] += _DAMPING
        step = -solve_factored(cholesky(system.H), system.g)
        if not is_moderate(step):
            raise np.linalg.LinAlgError("the step is not finite")
        system.apply(step[:links_at])
        for link, own_step in zip(links, step[links_at:].reshape(-1, LINK_SIZE), strict=True):
            link.apply(own_step)

    def _follow_own(self) -> None:
        """Catch up with the own window, and stop sharing the poses that have left it."""
        if self.window.follow_own():
            self._is_solved = False
            for link in self.links.values():
                is_gone = (link.shared["owner"] == self._id) & (link.shared["keyframe"] < self.window.frames[0]["id"])
                link.shared = link.shared[~is_gone]

    def _keep(self, teammate: int, kept: Array) -> None:
        if not kept.all():
            link = self.links[teammate]
            copies = link.shared["frame"][~kept & (link.shared["owner"] == teammate)]
            link.shared = link.shared[kept]
            self.window.drop_copies(copies)
            self._evidence[teammate] = [match for match in self._evidence[teammate] if match.copy not in copies]

    def _own_poses_in(self, message: Consensus) -> Array:
        return np.flatnonzero((message.owners == self._id) & np.isin(message.keyframes, self.window.frames["id"]))

    def _answer_first_call(self, message: Consensus, now_ns: int) -> Link | None:
        """Open a link to a teammate that holds one of this window's poses."""
        self._follow_own()
        rows, window = self._own_poses_in(message), self.window
        if not len(rows) or len(self.links) >= _MAX_LINKS:
            return None
        own = window.odom_poses(window.frames[window.frames["id"].searchsorted(message.keyframes[rows[0]])])
        theirs = message.T_link_imu[rows[0]]
        T_odom_link = upright(own @ lie.inverse(theirs), theirs[:3, 3])
        self.links[message.sender] = Link(window, T_odom_link, message.session, now_ns)
        return self.links[message.sender]

    def _follow_window(self, link: Link, message: Consensus) -> None:
        """Share exactly those own poses that the teammate holds."""
        held = message.keyframes[self._own_poses_in(message)]
        link.shared = link.shared[(link.shared["owner"] != self._id) | np.isin(link.shared["keyframe"], held)]
        for keyframe in held.tolist():
            if link.row(self._id, keyframe) is None:
                link.share(self._id, keyframe, keyframe)

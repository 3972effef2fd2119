"""CEC-VIO: every drone broadcasts the steps of its own filter, and builds the joint filter from all that it hears."""

from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.filters import FILTER_STEPS, KEYFRAME_LINKS, FilterStep, KeyframeLink
from d2swarm_core.messages.matches import TeammateMatch
from d2swarm_core.messages.status import Level
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.alignment import UncertainPose
from d2swarm_vins.msckf.estimator import FilterVio
from d2swarm_vins.msckf.filter import Msckf, Step
from d2swarm_vins.msckf.joint import JointFilter, upper_triangle
from d2swarm_vins.msckf.kalman import Measurement
from d2swarm_vins.msckf.outputs import Belief
from d2swarm_vins.msckf.propagation import Prediction

MAX_MEMBERS = 5  # a drone's work grows with the cube of their number
_PATIENCE_NS = 3 * NS_PER_S  # with a step that is missing
_ANSWER_NS = NS_PER_S  # the covariance is sent at most this often
_MAX_WAITING = 64  # steps of one drone; links
_CONTRADICTIONS = 8  # links in a row, after which two drones' alignment is taken to be wrong
_ALIGNING_NS = NS_PER_S // 3

_NO_STEP = Prediction(np.zeros(0), np.eye(15), np.zeros((15, 15))), Measurement(np.zeros(0), np.eye(0), np.zeros(0))


class CecVio(FilterVio):
    publishes = (*FilterVio.publishes, FILTER_STEPS.outgoing, KEYFRAME_LINKS.outgoing)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings, slam_features=0)
        self.joint = JointFilter()
        self._steps: dict[int, list[FilterStep]] = defaultdict(list)  # that wait for an earlier one, in order
        self._links: deque[KeyframeLink] = deque(maxlen=_MAX_WAITING)  # that wait for a keyframe's step
        self._heard_ns: dict[int, int] = {}
        self._advanced_ns: dict[int, int] = {}
        self._contradictions: dict[frozenset[int], int] = defaultdict(int)
        self._is_asked, self._answer_ns, self._align_ns = False, 0, 0
        self.subscribe(FILTER_STEPS.incoming, self._on_step)
        self.subscribe(KEYFRAME_LINKS.incoming, self._on_link)

    def belief(self, msckf: Msckf) -> Belief:
        states = self.joint.members[self.drone_id].states
        return Belief(msckf, self.joint.mean[states], self.joint.P[states, states])

    # This drone's steps and links.

    def _begin(self, msckf: Msckf) -> None:
        self.joint = JointFilter()
        self._links.clear()
        self.joint.admit(self._message(msckf, Step(*_NO_STEP, np.zeros(len(msckf.P))), with_covariance=True))

    def _follow(self, msckf: Msckf, step: Step) -> None:
        self._dismiss_the_silent()
        answers = self._is_asked and self.now_ns >= self._answer_ns
        if answers:
            self._is_asked, self._answer_ns = False, self.now_ns + _ANSWER_NS
        message = self._message(msckf, step, answers)
        with self._guarded(msckf):
            self.joint.advance(message)
        T_odom_imu = self._odom.T_odom_estimate @ self.belief(msckf).poses()[-1]
        self.publish(FILTER_STEPS.outgoing, replace(message, T_odom_imu=T_odom_imu))
        if self.now_ns >= self._align_ns:
            self._align_ns = self.now_ns + _ALIGNING_NS
            self._align_teammates(int(msckf.window.frames[-1]["id"]), UncertainPose(T_odom_imu, np.zeros((6, 6))))

    def _cooperate(self, msckf: Msckf, match: TeammateMatch) -> None:
        ends = self.drone_id, match.keyframe, match.teammate, match.teammate_keyframe
        link = KeyframeLink(*ends, match.T_imu_teammate, match.covariance)
        self.publish(KEYFRAME_LINKS.outgoing, link)
        self._on_link(link)

    def _message(self, msckf: Msckf, step: Step, with_covariance: bool) -> FilterStep:
        window, count, H = msckf.window, msckf.layout.clones, step.measurement.H
        keyframes, poses, first = np.zeros(count, np.int64), np.tile(np.eye(4), (count, 1, 1)), np.zeros((count, 3))
        slots = msckf.numbers % count
        keyframes[slots], poses[slots] = window.frames["id"], window.odom_poses(window.frames)
        first[slots] = msckf.first_positions + window.origin
        lacking = [drone for drone, steps in self._steps.items() if steps and drone not in self.joint.members]
        return FilterStep(
            sender=self.drone_id,
            session=self._odom.session,
            number=msckf.number,
            T_odom_imu=np.eye(4),
            keyframes=keyframes,
            T_filter_imu=poses,
            first_positions=first,
            transition=step.prediction.transition,
            noise=step.prediction.noise,
            columns=step.measurement.columns.astype(np.uint16),
            triangle=H[upper_triangle(*H.shape)].astype(np.float32),
            residuals=step.measurement.residual,
            correction=step.correction,
            covariance=msckf.P[upper_triangle(*msckf.P.shape)] if with_covariance else np.zeros(0),
            asks=np.array(sorted(lacking)[: MAX_MEMBERS - len(self.joint.members)], np.uint16),
        )

    def _align_teammates(self, keyframe: int, own: UncertainPose) -> None:
        for drone, member in self.joint.members.items():
            if drone != self.drone_id and member.group == self.joint.members[self.drone_id].group:
                theirs = own @ self.joint.relative_pose((self.drone_id, keyframe), (drone, member.step.keyframes.max()))
                alignment = UncertainPose(theirs.T @ lie.inverse(member.step.T_odom_imu), theirs.covariance)
                self._teammates.align(drone, member.step.session, alignment)

    # Teammates' steps, and everybody's links.

    def _on_step(self, step: FilterStep) -> None:
        self._heard_ns[step.sender] = self.now_ns
        self._is_asked |= self.drone_id in step.asks
        waiting = sorted([*self._steps[step.sender], step], key=lambda step: (step.session, step.number))
        self._steps[step.sender] = waiting[-_MAX_WAITING:]
        self._catch_up(step.sender)

    def _on_link(self, link: KeyframeLink) -> None:
        self._links.append(link)
        self._catch_up(link.sender)

    def _catch_up(self, drone: int) -> None:
        if self.msckf is None:
            return
        with self._eased(self.msckf), self._guarded(self.msckf):
            waiting = self._steps.pop(drone, [])
            self._steps[drone] = [step for step in waiting if not self._take(step)]
            self._apply_links()

    @contextmanager
    def _guarded(self, msckf: Msckf) -> Iterator[None]:
        try:
            yield
        except np.linalg.LinAlgError:
            self.report("teammate", "A teammate's message broke the joint filter. It starts anew.", Level.WARNING)
            self._begin(msckf)

    def _take(self, step: FilterStep) -> bool:
        """False if the step has to wait."""
        joint, last = self.joint, self.joint.members[step.sender].step if step.sender in self.joint.members else None
        if last is not None:
            if (step.session, step.number) <= (last.session, last.number):
                return True
            shapes = [(one.session, len(one.keyframes), len(one.correction)) for one in (step, last)]
            if shapes[0] != shapes[1]:  # it has restarted
                joint.dismiss(step.sender)
            elif step.number > last.number + 1:
                return False
        if step.sender in joint.members:
            joint.advance(step)
        elif len(step.covariance) and len(joint.members) < MAX_MEMBERS:
            joint.admit(step)
            self.report("teammate", f"uav{step.sender} is in the joint filter.")
        else:
            return False
        self._advanced_ns[step.sender] = self.now_ns
        return True

    def _apply_links(self) -> None:
        for link in list(self._links):
            ends = (link.sender, link.keyframe), (link.teammate, link.teammate_keyframe)
            if all(self.joint.has_reached(*end) for end in ends):
                self._links.remove(link)
                if all(self.joint.holds(*end) for end in ends):
                    self._apply(link)

    def _apply(self, link: KeyframeLink) -> None:
        pair = frozenset((link.sender, link.teammate))
        self._contradictions[pair] = 0 if self.joint.link(link) else self._contradictions[pair] + 1
        if self._contradictions[pair] >= _CONTRADICTIONS:
            text = f"uav{min(pair)} and uav{max(pair)} keep contradicting each other. Aligning them anew."
            self.report("teammate", text, Level.WARNING)
            self.joint.detach(max(pair))

    def _dismiss_the_silent(self) -> None:
        for drone, heard_ns in self._heard_ns.items():
            if self.now_ns - heard_ns > _PATIENCE_NS:
                self._steps.pop(drone, None)
        for drone in self.joint.members.keys() - {self.drone_id}:
            if self.now_ns - self._advanced_ns[drone] > _PATIENCE_NS:
                self.joint.dismiss(drone)
                self.report("teammate", f"uav{drone} has left the joint filter: a step did not arrive.", Level.WARNING)

    def waiting_for(self) -> list[str]:
        reasons, members = super().waiting_for(), self.joint.members
        if len(members) == MAX_MEMBERS:
            left_out = sorted(drone for drone, steps in self._steps.items() if steps and drone not in members)
            reasons += [
                f"uav{drone} is not in the joint filter, which holds {MAX_MEMBERS} drones" for drone in left_out
            ]
        return reasons

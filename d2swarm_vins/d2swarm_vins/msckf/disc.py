"""DISC-VIO: each drone keeps its own state and covariance only. `_on_view` is the main step."""

from collections import defaultdict, deque

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.filters import COMMON_VIEWS, CommonView
from d2swarm_core.messages.graph import LOOP_EDGES, LoopEdge
from d2swarm_core.messages.matches import TeammateMatch
from d2swarm_core.messages.status import Level
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.alignment import UncertainPose, around, moved
from d2swarm_estimation.match_gate import levelled, upright
from d2swarm_vins.msckf import intersection
from d2swarm_vins.msckf.estimator import FilterVio
from d2swarm_vins.msckf.filter import Msckf, Step
from d2swarm_vins.msckf.intersection import DRIFTING

_HISTORY = 10_000  # keyframes
_SETTLING_KEYFRAMES = 5
_VIEWS_TO_JOIN = 8
_GATE = 5.0  # Mahalanobis distance
_TOLERANCE = np.repeat([np.radians(0.5), 0.03], 3) ** 2  # between two views of the same swarm frame
_CONTRADICTIONS = 8  # in a row, after which a swarm frame is taken to be wrong

_FrameName = tuple[int, int]


class DiscVio(FilterVio):
    publishes = (*FilterVio.publishes, COMMON_VIEWS.outgoing)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings, settings.filter.slam_features)
        self._frame: _FrameName = (drone_id, 0)
        self._T_swarm_odom = np.eye(4)
        self._history: dict[int, UncertainPose] = {}  # keyframes, as they left the state
        self._frame_estimates: dict[_FrameName, list[UncertainPose]] = {}
        self._contradictions: dict[int, int] = defaultdict(int)
        self._shared: deque[tuple[int, int, int]] = deque(maxlen=16)
        self._variances: deque[float] = deque(maxlen=_SETTLING_KEYFRAMES)  # of the position, until it has settled
        self._has_settled = False
        self.subscribe(LOOP_EDGES, self._on_edge)
        self.subscribe(COMMON_VIEWS.incoming, self._on_view)

    def _on_view(self, view: CommonView) -> None:
        if self.msckf is None or (own := self._keyframe_pose(self.msckf, view.receiver_keyframe)) is None:
            return
        if view.wants_answer:  # before the update, so that the teammate does not hear its own news back
            T, covariance = lie.inverse(view.T_imu_receiver), moved(view.covariance, view.T_imu_receiver)
            self._tell(LoopEdge(self.drone_id, view.receiver_keyframe, view.sender, view.keyframe, T, covariance), own)
        frame, row = (view.founder, view.founded), self.msckf.find(view.receiver_keyframe)
        try:
            if frame < self._frame:
                self._approach(self.msckf, frame, view, own)
            elif frame == self._frame and row is not None:
                self._intersect(self.msckf, row, view, own)
        except np.linalg.LinAlgError:  # a covariance too lopsided to invert
            self._count_contradiction(view.sender)

    def _intersect(self, msckf: Msckf, row: int, view: CommonView, own: UncertainPose) -> None:
        T_odom_swarm, columns = lie.inverse(self._T_swarm_odom), msckf.layout.poses(msckf.numbers[row])
        T = T_odom_swarm @ view.T_swarm_imu @ view.T_imu_receiver
        theirs, noise = UncertainPose(T, moved(view.swarm_covariance, T_odom_swarm)), moved(view.covariance, T)
        if intersection.measurement(columns, own.T, theirs.widened(noise)).distance(msckf.P) > _GATE:
            self._count_contradiction(view.sender)
            return
        self._contradictions[view.sender] = 0
        if weight := intersection.teammate_weight(own, theirs, UncertainPose(T, noise)):
            offered = UncertainPose(T, theirs.covariance / weight + noise)
            with self._eased(msckf):
                intersection.inflate(msckf.P, columns, weight)
                msckf.update(intersection.measurement(columns, own.T, offered))

    # Finding common features.

    def _cooperate(self, msckf: Msckf, match: TeammateMatch) -> None:
        pair = self.drone_id, match.keyframe, match.teammate, match.teammate_keyframe
        self._on_edge(LoopEdge(*pair, match.T_imu_teammate, match.covariance))

    def _on_edge(self, edge: LoopEdge) -> None:
        """The place recogniser also finds a teammate's keyframe in own ones of long ago: historical features."""
        pair = edge.keyframe_a, edge.drone_b, edge.keyframe_b
        if self.msckf is None or edge.drone_a != self.drone_id or edge.drone_b == self.drone_id or pair in self._shared:
            return
        if own := self._keyframe_pose(self.msckf, edge.keyframe_a):
            self._shared.append(pair)
            self._tell(edge, own, wants_answer=True)

    def _tell(self, edge: LoopEdge, own: UncertainPose, wants_answer: bool = False) -> None:
        pair = self.drone_id, edge.drone_b, edge.keyframe_a, edge.keyframe_b
        belief = self._T_swarm_odom @ own.T, moved(own.covariance, self._T_swarm_odom)
        view = CommonView(*pair, edge.T_a_b, edge.covariance, *self._frame, *belief, wants_answer)
        self.publish(COMMON_VIEWS.outgoing, view)

    def _keyframe_pose(self, msckf: Msckf, keyframe: int) -> UncertainPose | None:
        if not self._has_settled:
            return None
        if (row := msckf.find(keyframe)) is None:
            return self._history.get(keyframe)
        columns, T = msckf.layout.poses(msckf.numbers[row]), msckf.window.odom_poses(msckf.window.frames[row])
        return intersection.uncertain(T, msckf.P[columns][:, columns])

    def _follow(self, msckf: Msckf, step: Step) -> None:
        self._has_settled = self._has_settled or self._settles(msckf)
        oldest = int(msckf.window.frames[0]["id"])
        if pose := self._keyframe_pose(msckf, oldest):
            self._history[oldest] = pose
        if len(self._history) > _HISTORY:  # every other one of the older half goes
            for keyframe in list(self._history)[: _HISTORY // 2 : 2]:
                del self._history[keyframe]

    # The swarm frame.

    def _begin(self, msckf: Msckf) -> None:
        self._history.clear()
        self._variances.clear()
        self._has_settled = False
        self._take_frame((self.drone_id, self._odom.session), np.eye(4))

    def _settles(self, msckf: Msckf) -> bool:
        """Whether the position's variance has stopped falling. A frame that was joined before would keep its error."""
        position = msckf.layout.poses(msckf.number)[3:]
        self._variances.append(float(msckf.P[position, position].sum()))
        return len(self._variances) == _SETTLING_KEYFRAMES and min(self._variances) == self._variances[0]

    def _take_frame(self, frame: _FrameName, T_swarm_odom: Array) -> None:
        self._frame, self._T_swarm_odom = frame, T_swarm_odom
        self._frame_estimates.clear()
        self._contradictions.clear()

    def _approach(self, msckf: Msckf, frame: _FrameName, view: CommonView, own: UncertainPose) -> None:
        """Join a frame with a lower name, once several views agree on where it is."""
        T, place = view.T_swarm_imu @ view.T_imu_receiver, own.T[:3, 3]
        observed = UncertainPose(T @ lie.inverse(own.T), moved(view.covariance, T))
        tolerant = observed.widened(around(T[:3, 3], _TOLERANCE))
        agreeing = [old for old in self._frame_estimates.get(frame, ()) if old.distance(tolerant) < _GATE]
        self._frame_estimates = {frame: [*agreeing, observed]}
        if len(agreeing) + 1 < _VIEWS_TO_JOIN:
            return
        for old in agreeing:
            mean = observed.intersect(old, share=0.5)
            observed = UncertainPose(mean.T, mean.covariance / 2)
        tilt_variance = np.trace(view.swarm_covariance[:2, :2] + own.covariance[:2, :2])
        observed = levelled(observed, tilt_variance)
        self._take_frame(frame, upright(observed.T, place))
        theirs = moved(view.swarm_covariance + observed.covariance, lie.inverse(self._T_swarm_odom))
        self._inherit(msckf, own.covariance + theirs, place)
        self.report("teammate", f"Now correcting drift together with uav{view.sender}.")

    def _inherit(self, msckf: Msckf, covariance: Array, place: Array) -> None:
        """The new frame is placed for good, and so is off by as much as both drones and their views were."""
        there = moved(covariance, lie.pose(np.eye(3), -place))
        there[:2], there[:, :2] = 0.0, 0.0
        drift, N = moved(there, lie.pose(np.eye(3), place)), msckf.gauge()
        msckf.P += N @ drift[DRIFTING, DRIFTING] @ N.T
        self._history = {keyframe: pose.widened(drift) for keyframe, pose in self._history.items()}

    def _count_contradiction(self, teammate: int) -> None:
        self._contradictions[teammate] += 1
        if self._contradictions[teammate] >= _CONTRADICTIONS:
            self.report("teammate", f"uav{teammate} keeps contradicting this drone. Aligning anew.", Level.WARNING)
            self._take_frame((self.drone_id, max(self.now_ns, self._frame[1] + 1)), np.eye(4))

"""How odom frames lie in each other, going by the matches so far. It predicts matches, and exposes wrong ones."""

from collections import defaultdict, deque
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.lie import inverse, so3_log
from d2swarm_core.messages.places import PlaceSummary
from d2swarm_frontend.places.depths import ROOM_RANGE_M
from d2swarm_frontend.places.matching import Match

Frame = tuple[int, int]  # a drone and its session

_TOLERANCE_M, _TOLERANCE_RAD = 0.2, np.radians(3)  # in a room. Odometry is as much worse as its scene is further
_DRIFT_M_PER_S, _DRIFT_RAD_PER_S = 0.015, np.radians(0.05)
_CONVINCING_MATCHES, _CONVINCING_EXPLAINED = 40, 0.7
_SUPPORT_TO_START, _SUPPORT_TO_OVERRULE = 1, 3  # other matches that must agree


def frame_of(place: PlaceSummary) -> Frame:
    return place.sender, place.session


@dataclass(frozen=True, eq=False)
class _Alignment:
    T_a_b: Array  # between the two odom frames
    keyframe_a: int
    keyframe_b: int

    def supports(self, match: Match, T_a_imu: Array) -> bool:
        a, b = match.a.place, match.b.place
        error = inverse(T_a_imu @ match.T_a_b) @ self.T_a_b @ b.T_odom_imu
        elapsed_s = (abs(a.keyframe - self.keyframe_a) + abs(b.keyframe - self.keyframe_b)) / NS_PER_S
        drift_m = (_TOLERANCE_M + _DRIFT_M_PER_S * elapsed_s) * max(min(a.range_m, b.range_m) / ROOM_RANGE_M, 1.0)
        return bool(
            np.linalg.norm(error[:3, 3]) < drift_m + 3 * match.sigma_m
            and np.linalg.norm(so3_log(error[:3, :3].copy())) < _TOLERANCE_RAD + _DRIFT_RAD_PER_S * elapsed_s
        )


class Alignments:
    """The first place of a match is a stored one. Its pose is rid of the drift that own loops had shown by then."""

    def __init__(self) -> None:
        self._trusted: dict[tuple[Frame, Frame], _Alignment] = {}
        self._candidates: dict[tuple[Frame, Frame], deque[_Alignment]] = defaultdict(lambda: deque(maxlen=8))
        self._corrected: WeakKeyDictionary[PlaceSummary, Array] = WeakKeyDictionary()

    def between(self, a: Frame, b: Frame) -> Array | None:
        """T_a_b between two odom frames, if it is known."""
        if (a, b) in self._trusted:
            return self._trusted[a, b].T_a_b
        return np.eye(4) if a == b else None

    def correct(self, place: PlaceSummary) -> Array:
        """The pose at which to store an own place, so that it lies right among those of earlier visits."""
        loop = self._trusted.get((frame_of(place), frame_of(place)))
        self._corrected[place] = loop.T_a_b @ place.T_odom_imu if loop else place.T_odom_imu
        return self._corrected[place]

    def admit(self, match: Match) -> bool:
        """Whether to believe a match: it agrees with what is known, is convincing alone, or others support it."""
        a, b = match.a.place, match.b.place
        frames, T_a_imu = (frame_of(a), frame_of(b)), self._corrected.get(a, a.T_odom_imu)
        known = [self._trusted[frames]] if frames in self._trusted else []
        if frames[0] == frames[1]:
            known.append(_Alignment(T_a_imu @ inverse(a.T_odom_imu), a.keyframe, a.keyframe))
        support = {
            candidate.keyframe_b
            for candidate in self._candidates[frames]
            if candidate.keyframe_b != b.keyframe and candidate.supports(match, T_a_imu)
        }
        if known:
            admitted = any(one.supports(match, T_a_imu) for one in known) or len(support) >= _SUPPORT_TO_OVERRULE
        else:
            convincing = len(match.rows_a) >= _CONVINCING_MATCHES and match.explained >= _CONVINCING_EXPLAINED
            admitted = convincing or len(support) >= _SUPPORT_TO_START

        alignment = _Alignment(T_a_imu @ match.T_a_b @ inverse(b.T_odom_imu), a.keyframe, b.keyframe)
        if admitted:
            self._trusted[frames] = alignment
            self._candidates[frames].clear()
        else:
            self._candidates[frames].append(alignment)
        return admitted

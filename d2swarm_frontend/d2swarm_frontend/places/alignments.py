"""How odom frames lie in each other, going by the matches so far. It predicts matches, and exposes wrong ones."""

from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.lie import inverse, so3_log
from d2swarm_core.messages.places import PlaceSummary
from d2swarm_frontend.places.matching import Match

Frame = tuple[int, int]  # a drone and its session

_TOLERANCE_M, _TOLERANCE_RAD = 0.2, np.radians(3)
_DRIFT_M_PER_S, _DRIFT_RAD_PER_S = 0.015, np.radians(0.05)
_CONVINCING_MATCHES, _CONVINCING_EXPLAINED = 40, 0.7
_WITNESSES_TO_START, _WITNESSES_TO_OVERRULE = 1, 3


def frame_of(place: PlaceSummary) -> Frame:
    return place.sender, place.session


@dataclass(frozen=True, eq=False)
class _Witness:
    T_a_b: Array  # between the two odom frames
    keyframe_a: int
    keyframe_b: int

    def supports(self, match: Match) -> bool:
        a, b = match.a.place, match.b.place
        error = inverse(a.T_odom_imu @ match.T_a_b) @ self.T_a_b @ b.T_odom_imu
        elapsed_s = (abs(a.keyframe - self.keyframe_a) + abs(b.keyframe - self.keyframe_b)) / NS_PER_S
        return bool(
            np.linalg.norm(error[:3, 3]) < _TOLERANCE_M + 3 * match.sigma_m + _DRIFT_M_PER_S * elapsed_s
            and np.linalg.norm(so3_log(error[:3, :3].copy())) < _TOLERANCE_RAD + _DRIFT_RAD_PER_S * elapsed_s
        )


class Alignments:
    def __init__(self) -> None:
        self._trusted: dict[tuple[Frame, Frame], _Witness] = {}
        self._doubted: dict[tuple[Frame, Frame], deque[_Witness]] = defaultdict(lambda: deque(maxlen=8))

    def between(self, a: Frame, b: Frame) -> Array | None:
        """T_a_b between two odom frames, if it is known."""
        if (a, b) in self._trusted:
            return self._trusted[a, b].T_a_b
        return np.eye(4) if a == b else None

    def admit(self, match: Match) -> bool:
        """Whether to believe a match: it agrees with what is known, is convincing alone, or has witnesses."""
        a, b = match.a.place, match.b.place
        frames = frame_of(a), frame_of(b)
        known = [self._trusted[frames]] if frames in self._trusted else []
        if frames[0] == frames[1]:
            known.append(_Witness(np.eye(4), a.keyframe, a.keyframe))
        witnesses = {
            doubted.keyframe_b
            for doubted in self._doubted[frames]
            if doubted.keyframe_b != b.keyframe and doubted.supports(match)
        }
        if known:
            admitted = any(one.supports(match) for one in known) or len(witnesses) >= _WITNESSES_TO_OVERRULE
        else:
            convincing = len(match.rows_a) >= _CONVINCING_MATCHES and match.explained >= _CONVINCING_EXPLAINED
            admitted = convincing or len(witnesses) >= _WITNESSES_TO_START

        witness = _Witness(a.T_odom_imu @ match.T_a_b @ inverse(b.T_odom_imu), a.keyframe, b.keyframe)
        if admitted:
            self._trusted[frames] = witness
            self._doubted[frames].clear()
        else:
            self._doubted[frames].append(witness)
        return admitted

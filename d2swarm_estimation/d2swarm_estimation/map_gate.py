"""The alignment that a shared map gives, and the gate that it passes before it reaches a teammate's pose."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S
from d2swarm_estimation.alignment import UncertainPose, around
from d2swarm_estimation.alignment_graph import AgeingAlignment, Member

_GATE = 5.0  # Mahalanobis distance
_TOLERANCE = np.repeat([np.radians(1.0), 0.05], 3) ** 2  # what a map may be bent by, and not be wrong
_MAX_TILT = np.radians(5.0)
_PROBATION_NS = NS_PER_S
_MAP_SHAPE = np.array([0.05, 0.05, 0.05, 0.3, 0.3, 0.3]) ** 2  # variances of a pose in the map, per sigma_m²


class MapGate:
    """Of one teammate. A merge may be wrong, so the map counts only while it agrees with what drones have measured.

    Where they have measured nothing, it must agree with gravity, and with itself for a while.
    """

    def __init__(self) -> None:
        self._last: AgeingAlignment | None = None
        self._steady_since_ns = 0
        self.disputed_since_ns: int | None = None  # since when the map has contradicted the measured alignment
        self.measured_ns = 0  # when this drone last measured the teammate

    def combine(self, measured: UncertainPose | None, own: Member, other: Member) -> UncertainPose | None:
        """The best belief of T_odom_teammate_odom."""
        mapped = _through_map(own, other)
        if mapped is None or not mapped.is_sound() or mapped.T[2, 2] < np.cos(_MAX_TILT):
            self._last = self.disputed_since_ns = None
            return measured
        tolerant = mapped.widened(around(own.position, _TOLERANCE))
        if measured is None:
            return mapped if self._is_steady(tolerant, own, other) else None
        if measured.distance(tolerant) < _GATE:
            self.disputed_since_ns = None
            position = lie.transform(measured.T, other.position)
            variances = measured.position_variance(position), mapped.position_variance(position)
            return measured.intersect(mapped, share=variances[0] / sum(variances))
        if self.disputed_since_ns is None:
            self.disputed_since_ns = own.state.t_ns
        return measured if self.measured_ns > self.disputed_since_ns else _covering(measured, mapped, other)

    def _is_steady(self, mapped: UncertainPose, own: Member, other: Member) -> bool:
        if self._last is None or self._last.now().distance(mapped) > _GATE:
            self._steady_since_ns = own.state.t_ns
        self._last = AgeingAlignment(mapped, own.mark(), other.mark())
        return own.state.t_ns - self._steady_since_ns >= _PROBATION_NS


def _covering(measured: UncertainPose, mapped: UncertainPose, other: Member) -> UncertainPose:
    """Until it is measured again, either may be the wrong one. The measured pose stays, and its sigma covers both."""
    position = lie.transform(measured.T, other.position)
    half_gap = (lie.transform(mapped.T, other.position) - position) / 2
    return measured.widened(around(position, np.r_[np.zeros(3), half_gap**2]))


def _through_map(own: Member, other: Member) -> UncertainPose | None:
    if own.state.map_id == 0 or own.state.map_id != other.state.map_id:
        return None
    T = lie.inverse(own.state.T_map_odom) @ other.state.T_map_odom
    ends = (own.position, own.state.map_sigma_m), (lie.transform(T, other.position), other.state.map_sigma_m)
    return UncertainPose(T, np.add(*(around(at, _MAP_SHAPE * max(sigma_m, 1e-3) ** 2) for at, sigma_m in ends)))

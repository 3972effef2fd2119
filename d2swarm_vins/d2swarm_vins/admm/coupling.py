"""`vins.coupled`: what teammates' measurements change in this drone's own odometry, and the limits on that.

Two odom frames that did not drift would stay aligned. A change in their alignment is shared out by a Kalman filter, by
how much each drone may have drifted, and this drone's part is fed to its window slowly. A drone without stereo also
takes its teammates' depths of common tracks into its window, which gives it the scale.
"""

from dataclasses import dataclass

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.tracks import Tracks
from d2swarm_estimation.alignment import UncertainPose
from d2swarm_estimation.tables import first_rows
from d2swarm_vins.admm.common_tracks import Pairs
from d2swarm_vins.window.window import Window

_STEREO_DRIFT, _MONO_DRIFT = 0.002**2, 0.007**2  # m² on each axis, for each metre flown
_STEREO_SHARE = 0.1  # of the tracks, seen by a second camera
_GATE = 4.0  # sigmas
_PROBATION_NS = NS_PER_S  # a teammate's odometry must agree with ours this long, and longer each time that it fails to
_MAX_SPEED, _MAX_PENDING_M = 0.03, 0.1  # of the correction, in m/s
_DEPTH_SIGMA, _MAX_SCALE_ERROR = 0.03, 0.1  # as shares of the range


@dataclass(eq=False)
class _Reference:
    """Where a teammate's odom frame should lie in ours, if this drone had not drifted."""

    T: Array
    session: int
    trusted_ns: int  # from when it may correct this drone
    drifts_m2: tuple[float, float]  # of the own drone and the teammate, at the last update
    variance_m2: float  # of the gap between the reference and the alignment
    own_m2: float = 0.0  # the part of that which is this drone's to correct


class Coupling:
    """For one session. It counts the own drift whether or not this drone is coupled, as its teammates may be."""

    def __init__(self, window: Window) -> None:
        self._window, self.drift_m2, self.has_stereo = window, 0.0, True
        self._references: dict[int, _Reference] = {}
        self._failures: dict[int, int] = {}
        self._pending, self._t_ns = np.zeros(3), int(window.frames[-1]["id"])
        self._given_depth = np.zeros(0, np.int64)

    def follow(self, tracks: Tracks, speed: float) -> None:
        """At each frame, ahead of its estimate."""
        elapsed_s, self._t_ns = (tracks.t_ns - self._t_ns) / NS_PER_S, tracks.t_ns
        if tracks.is_keyframe:
            self.has_stereo = len(first_rows(tracks.ids)) < (1 - _STEREO_SHARE) * len(tracks.ids)
        self.drift_m2 += speed * elapsed_s * (_STEREO_DRIFT if self.has_stereo else _MONO_DRIFT)
        if self._pending.any():
            shift = _bounded(self._pending, _MAX_SPEED * elapsed_s)
            self._window.origin, self._pending = self._window.origin + shift, self._pending - shift

    def release(self, teammate: int) -> None:
        """Fall back on the own sensors, because one of the two is not in good health."""
        if self._references.pop(teammate, None):
            self._pending = np.zeros(3)

    def is_trusted(self, teammate: int) -> bool:
        return teammate in self._references and self._t_ns >= self._references[teammate].trusted_ns

    def update(
        self, teammate: int, session: int, their_drift_m2: float, measured: UncertainPose, position: Array
    ) -> bool:
        """Take a measured alignment. Returns False if the two odometries have parted by more than drift explains."""
        noise_m2, drifts_m2 = measured.position_variance(position) / 3, (self.drift_m2, their_drift_m2)
        T, reference = _shifted(measured.T, self._pending), self._references.get(teammate)
        if reference is None or reference.session != session:
            probation_ns = _PROBATION_NS * 4 ** min(self._failures.get(teammate, 0), 3)
            self._references[teammate] = _Reference(T, session, self._t_ns + probation_ns, drifts_m2, noise_m2)
            return True
        own_m2, their_m2 = np.maximum(np.subtract(drifts_m2, reference.drifts_m2), 0.0).tolist()
        reference.variance_m2 += own_m2 + their_m2
        if not self.has_stereo:  # a stereo drone drifts less than a match is off, and would gain only noise
            reference.own_m2 += max(own_m2 - their_m2, 0.0)  # so that a teammate that drifts as much changes nothing
        here, total_m2 = position + self._pending, reference.variance_m2 + noise_m2
        gap = lie.transform(reference.T @ lie.inverse(T), here) - here
        if gap @ gap > 3 * _GATE**2 * total_m2:
            self._failures[teammate] = self._failures.get(teammate, 0) + 1
            self.release(teammate)
            return False
        correction = reference.own_m2 / total_m2 * gap * self.is_trusted(teammate)
        self._pending = _bounded(self._pending + correction, _MAX_PENDING_M)
        left = noise_m2 / total_m2
        reference.T, reference.drifts_m2 = _shifted(T, correction + left * gap), drifts_m2
        reference.variance_m2, reference.own_m2 = left * reference.variance_m2, left * reference.own_m2
        return True

    def take_depths(self, pairs: Pairs, keyframe: int) -> None:
        """Give common tracks the teammate's depth, as a measurement at this keyframe: once for each track."""
        ids, inverse_ranges = pairs.own.ids[pairs.own_rows], pairs.their_inverse_ranges()
        if abs(np.median(inverse_ranges / pairs.own_inverse_ranges()) - 1) > _MAX_SCALE_ERROR:
            return
        observations, is_new = self._window.observations, ~np.isin(ids, self._given_depth)
        rows = np.flatnonzero((observations["frame"] == keyframe) & (observations["camera"] == 0))
        _, found, given = np.intersect1d(observations["landmark"][rows], ids[is_new], return_indices=True)
        observations["inverse_range"][rows[found]] = inverse_ranges[is_new][given]
        observations["inverse_range_weight"][rows[found]] = 1 / (_DEPTH_SIGMA * inverse_ranges[is_new][given])
        self._given_depth = np.intersect1d(np.append(self._given_depth, ids), pairs.own.ids)


def _bounded(shift: Array, length_m: float) -> Array:
    return shift * min(1.0, length_m / (float(np.linalg.norm(shift)) + 1e-12))


def _shifted(T: Array, shift: Array) -> Array:
    return lie.pose(T[:3, :3], T[:3, 3] + shift)

"""The joint filter of a swarm, with every cross-covariance: Section III of the paper.

Its state is what each drone's own filter is off by, and how that drone's frame lies in its group's. It is built from
messages alone, so every drone that has had the same ones holds the same filter.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy.linalg import block_diag

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.filters import FilterStep, KeyframeLink
from d2swarm_estimation.alignment import UncertainPose, around, moved
from d2swarm_estimation.match_gate import upright
from d2swarm_vins.msckf import kalman
from d2swarm_vins.msckf.intersection import DRIFTING
from d2swarm_vins.msckf.kalman import Layout, Measurement
from d2swarm_vins.msckf.outputs import step_jacobian
from d2swarm_vins.msckf.propagation import corrected

_FRAME_SIZE = 4  # a turn about z and a shift, both in the drone's own frame
_UNKNOWN_FRAME = np.array([0.0, 0.0, 1.0, 100.0, 100.0, 100.0])  # variances
_GATE = 6.0  # Mahalanobis distance


@dataclass(eq=False)
class Member:
    step: FilterStep  # its newest
    at: int  # its first column; those of its frame come last
    group: int  # equal for drones that links have connected
    T_group_filter: Array  # the first estimate

    @property
    def layout(self) -> Layout:
        slots = len(self.step.keyframes)
        return Layout(len(self.step.correction) - 9 - 6 * slots, slots)

    @property
    def states(self) -> slice:
        return slice(self.at, self.at + len(self.step.correction))

    @property
    def frame_columns(self) -> Array:
        return self.states.stop + np.arange(_FRAME_SIZE)


@dataclass(frozen=True, eq=False)
class _Clone:
    """A keyframe in its group's frame."""

    T: Array
    first_position: Array
    columns: Array
    J: Array


class JointFilter:
    def __init__(self) -> None:
        self.members: dict[int, Member] = {}
        self.mean, self.P = np.zeros(0), np.zeros((0, 0))
        self._groups = count()

    def admit(self, step: FilterStep) -> None:
        """Take in a drone from a step with its covariance. Its own filter owes nothing to any other."""
        size = len(step.correction)
        P, upper = np.zeros((size + _FRAME_SIZE,) * 2), np.triu_indices(size)
        P[upper] = P[upper[::-1]] = step.covariance
        self.members[step.sender] = Member(step, len(self.P), next(self._groups), np.eye(4))
        self.mean, self.P = np.append(self.mean, np.zeros(len(P))), block_diag(self.P, P)

    def dismiss(self, drone: int) -> None:
        """Marginalise a drone. The others keep what they have learnt from it."""
        member = self.members.pop(drone)
        gone = np.arange(member.at, member.states.stop + _FRAME_SIZE)
        self.mean, self.P = np.delete(self.mean, gone), np.delete(np.delete(self.P, gone, 0), gone, 1)
        for other in self.members.values():
            other.at -= len(gone) * (other.at > member.at)

    def advance(self, step: FilterStep) -> None:
        """Propagate and clone one drone (Eq. 12 to 15), then update all with its features (Eq. 19)."""
        member = self.members[step.sender]
        sources, targets = (member.at + member.layout.inertial(number) for number in (step.number - 1, step.number))
        kalman.replace(self.P, targets, sources, step.transition, step.noise)
        self.mean[targets] = step.transition @ self.mean[sources]
        H, columns = np.zeros((len(step.residuals), len(step.columns))), member.at + step.columns.astype(int)
        H[upper_triangle(*H.shape)] = step.triangle
        self.mean += kalman.update(self.P, Measurement(columns, H, step.residuals - H @ self.mean[columns]))
        self.mean[member.states] -= step.correction
        member.step = step

    def has_reached(self, drone: int, keyframe: int) -> bool:
        return drone in self.members and keyframe <= self.members[drone].step.keyframes.max()

    def holds(self, drone: int, keyframe: int) -> bool:
        return keyframe != 0 and keyframe in self.members[drone].step.keyframes

    def link(self, link: KeyframeLink) -> bool:
        """Update all with the common features of two keyframes that it holds. False if they contradict the filter."""
        ends = (link.sender, link.keyframe), (link.teammate, link.teammate_keyframe)
        if self.members[link.sender].group != self.members[link.teammate].group:
            self._merge(link)
        T, columns, H = self._between(*ends)
        residual = lie.se3_log(lie.inverse(T) @ link.T_imu_teammate)
        measurement = Measurement.whitened(columns, H, residual, link.covariance)
        if not measurement.distance(self.P) < _GATE:
            return False
        self.mean += kalman.update(self.P, measurement)
        return True

    def detach(self, drone: int) -> None:
        """Stop believing where a drone's frame lies. The next link finds it anew."""
        self.members[drone].group = next(self._groups)

    def relative_pose(self, a: tuple[int, int], b: tuple[int, int]) -> UncertainPose:
        """T_a_b between two keyframes of one group, each given by its drone and its id."""
        T, columns, H = self._between(a, b)
        return UncertainPose(T, moved(H @ self.P[columns][:, columns] @ H.T, T))

    def _between(self, a: tuple[int, int], b: tuple[int, int]) -> tuple[Array, Array, Array]:
        """T_a_b, and the columns and Jacobian of xi in T_a_b · Exp(xi)."""
        first, second = self._clone(*a), self._clone(*b)
        to_body = lie.adjoint(lie.pose(second.T[:3, :3].T, np.zeros(3)))
        J = to_body @ step_jacobian(second.first_position - first.first_position)
        H = np.hstack([J[:, :6] @ first.J, J[:, 6:] @ second.J])
        return lie.inverse(first.T) @ second.T, np.concatenate([first.columns, second.columns]), H

    def _clone(self, drone: int, keyframe: int) -> _Clone:
        member = self.members[drone]
        slot = int(np.argmax(member.step.keyframes == keyframe))
        columns, first = member.at + member.layout.poses(slot), member.step.first_positions[slot]
        yaw, *shift = self.mean[member.frame_columns]
        T = corrected(member.step.T_filter_imu[slot], self.mean[columns])
        by_frame = lie.adjoint(lie.pose(np.eye(3), -first))[:, DRIFTING]
        return _Clone(
            member.T_group_filter @ lie.pose(lie.yaw_rotation(yaw), np.array(shift)) @ T,
            lie.transform(member.T_group_filter, first),
            np.concatenate([columns, member.frame_columns]),
            lie.adjoint(lie.pose(member.T_group_filter[:3, :3], np.zeros(3))) @ np.hstack([np.eye(6), by_frame]),
        )

    def _merge(self, link: KeyframeLink) -> None:
        """Move one of two groups to where the link puts it, and leave it free to move on. The lowest id stays."""
        sides = [
            {drone: member for drone, member in self.members.items() if member.group == self.members[end].group}
            for end in (link.sender, link.teammate)
        ]
        linked = self._clone(link.sender, link.keyframe).T @ link.T_imu_teammate
        poses = [linked, self._clone(link.teammate, link.teammate_keyframe).T]
        if min(sides[1]) < min(sides[0]):
            sides, poses = sides[::-1], poses[::-1]
        T_stays_moves = upright(poses[0] @ lie.inverse(poses[1]), poses[1][:3, 3])
        group, moving = sides[0][min(sides[0])].group, list(sides[1].values())
        for member in moving:
            member.group, member.T_group_filter = group, T_stays_moves @ member.T_group_filter
        J = np.vstack([lie.adjoint(lie.inverse(member.T_group_filter))[DRIFTING] for member in moving])
        columns = np.concatenate([member.frame_columns for member in moving])
        self.P[np.ix_(columns, columns)] += J @ around(poses[0][:3, 3], _UNKNOWN_FRAME) @ J.T


def upper_triangle(rows: int, columns: int) -> Array:
    """A mask of the entries on and above the diagonal."""
    return np.arange(rows)[:, None] <= np.arange(columns)

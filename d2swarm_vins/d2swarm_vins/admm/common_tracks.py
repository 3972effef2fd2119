"""Features in common with a teammate, kept from keyframe to keyframe (D²SLAM, Sect. V-D).

The features that places match lie on no track, so each serves one pair of keyframes. But once two drones know roughly
how they stand, their own tracks can be paired by geometry, since both trackers pick many of the same corners. A pair
lasts as long as both tracks do.
"""

from dataclasses import dataclass

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array, normalised
from d2swarm_core.messages.consensus import MAX_TRACKED, TrackedLandmarks
from d2swarm_core.messages.matches import TeammateMatch
from d2swarm_core.messages.odometry import Keyframe
from d2swarm_core.messages.places import BEARING_SCALE
from d2swarm_estimation import pnp
from d2swarm_estimation.pnp import DIRECTION, INVERSE_DEPTH, INVERSE_DEPTH_SIGMA, SIGMA
from d2swarm_vins.window.window import Window

_INVERSE_DEPTH_SCALE, _DEPTH_SIGMA_SCALE = 8192, 1000
_CORNER_SIGMA_PX = 0.6  # two views put one corner a little apart
_LEAST_DEPTH_SIGMA, _DEPTH_GATE = 0.015, 0.15  # as shares of the range
_GATES_PX = (9.0, 5.0, 3.5)  # each is followed by a fit
_SLACKS_PX = ((3.0, 1.5), (1.0, 0.5), (0.0, 0.0))
_IN_VIEW_PX = 30.0
_MIN_PAIRS, _MIN_PAIRED_SHARE = 14, 0.15  # chance pairs up about 2% of the landmarks in a common view
_MOUNT_VARIANCES = np.repeat([np.radians(0.1), 0.003], 3) ** 2
_OVERCONFIDENCE = 3.0  # of a variance: the teammate, and the next keyframes, count the same corners again
# Pairs are chosen around a predicted pose. Where they are few, those that confirm its error make up much of them.
_MANY_PAIRS, _FEW_PAIRS_POWER = 35, 3
_BEARING = slice(DIRECTION, DIRECTION + 3)


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Those of a keyframe, as rays of `pnp` from its first camera, in that camera's frame."""

    ids: Array
    rays: Array
    T_imu_camera: Array

    @staticmethod
    def of(keyframe: Keyframe, window: Window, pixel_rad: float) -> "Landmarks":
        """The window is as it was when the keyframe was published."""
        ids, T_imu_camera = keyframe.track_ids[:MAX_TRACKED], keyframe.T_imu_cameras[0]
        rows, points = window.find(ids), lie.transform(lie.inverse(T_imu_camera), keyframe.points[:MAX_TRACKED])
        shares = window.landmarks["inverse_depth_sigma"][rows] / window.landmarks["inverse_depth"][rows]
        return Landmarks(ids, _rays(points, 1 / np.linalg.norm(points, axis=1), shares, pixel_rad), T_imu_camera)

    @staticmethod
    def unpack(message: TrackedLandmarks) -> "Landmarks":
        usable = (message.inverse_depths > 0) & message.bearings.any(axis=1)
        inverse_depths, shares = (
            message.inverse_depths / _INVERSE_DEPTH_SCALE,
            message.depth_sigmas / _DEPTH_SIGMA_SCALE,
        )
        rays = _rays(message.bearings[usable].astype(float), inverse_depths[usable], shares[usable], message.pixel_rad)
        return Landmarks(message.track_ids[usable], rays, message.T_imu_camera)

    def pack(self) -> dict[str, Array]:
        """Fields of a TrackedLandmarks."""
        inverse_depths, sigmas = self.rays[:, INVERSE_DEPTH], self.rays[:, INVERSE_DEPTH_SIGMA]
        return {
            "T_imu_camera": self.T_imu_camera,
            "track_ids": self.ids.astype(np.uint16),
            "bearings": np.rint(self.rays[:, _BEARING] * BEARING_SCALE).astype(np.int16),
            "inverse_depths": np.rint(np.minimum(inverse_depths * _INVERSE_DEPTH_SCALE, 65535)).astype(np.uint16),
            "depth_sigmas": np.rint(np.minimum(sigmas / inverse_depths * _DEPTH_SIGMA_SCALE, 255)).astype(np.uint8),
        }


@dataclass(frozen=True, eq=False)
class Pairs:
    """Own tracks, and the teammate's that lie on the same corners."""

    own: Landmarks
    theirs: Landmarks
    T_own_theirs: Array  # between the cameras
    information: Array  # of xi in T_own_theirs · Exp(xi)
    own_rows: Array
    their_rows: Array

    def as_match(self, keyframe: int, message: TrackedLandmarks) -> TeammateMatch:
        own, theirs, to_imu = self.own.rays[self.own_rows], self.theirs.rays[self.their_rows], self.theirs.T_imu_camera
        covariance = lie.adjoint(to_imu) @ np.linalg.inv(self.information) @ lie.adjoint(to_imu).T
        covariance *= max(_MANY_PAIRS / len(own), 1.0) ** _FEW_PAIRS_POWER
        cameras = np.zeros(len(own), np.uint8)
        return TeammateMatch(
            keyframe=keyframe,
            teammate=message.sender,
            teammate_session=message.session,
            teammate_keyframe=message.keyframe,
            T_imu_teammate=self.own.T_imu_camera @ self.T_own_theirs @ lie.inverse(to_imu),
            covariance=_OVERCONFIDENCE * covariance + np.diag(_MOUNT_VARIANCES),
            T_teammate_camera=to_imu[None],
            teammate_sigma_rad=2 * float(theirs[0, SIGMA]),
            track_ids=self.own.ids[self.own_rows],
            cameras=cameras,
            bearings=own[:, _BEARING],
            inverse_depths=own[:, INVERSE_DEPTH],
            inverse_depth_sigmas=own[:, INVERSE_DEPTH_SIGMA],
            teammate_cameras=cameras,
            teammate_bearings=theirs[:, _BEARING],
            T_odom_teammate_keyframe=message.T_odom_imu,
        )

    def by_their_depths(self) -> "Pairs":
        """The pose at the teammate's scale, whatever the own depths say."""
        own = self.own.rays[self.own_rows]
        own[:, INVERSE_DEPTH_SIGMA] = pnp.UNKNOWN_SIGMA
        T, information, _ = pnp.refine_pose(self.T_own_theirs, own, self.theirs.rays[self.their_rows], (0.0,) * 3)
        return Pairs(self.own, self.theirs, T, _total(information), self.own_rows, self.their_rows)

    def own_inverse_ranges(self) -> Array:
        return self.own.rays[self.own_rows, INVERSE_DEPTH]

    def their_inverse_ranges(self) -> Array:
        """Of the teammate's landmarks, from the own camera."""
        return 1 / np.linalg.norm(_points(self.theirs.rays[self.their_rows], self.T_own_theirs), axis=1)


def pair_up(own: Landmarks, theirs: Landmarks, T_imu_teammate: Array, last: Pairs | None) -> Pairs | None:
    """Keep the last pairs whose tracks live on, and find more around a predicted pose. None if too few fit."""
    if min(len(own.ids), len(theirs.ids)) < _MIN_PAIRS:
        return None
    T = lie.inverse(own.T_imu_camera) @ T_imu_teammate @ theirs.T_imu_camera
    pixel_rad = max(own.rays[0, SIGMA], theirs.rays[0, SIGMA]) / _CORNER_SIGMA_PX
    if last is not None:
        own_rows, their_rows = (
            _rows(own.ids, last.own.ids[last.own_rows]),
            _rows(theirs.ids, last.theirs.ids[last.their_rows]),
        )
        if np.count_nonzero(alive := (own_rows >= 0) & (their_rows >= 0)) >= _MIN_PAIRS:
            slacks = tuple(pixel_rad * np.array(_SLACKS_PX[0]))
            T = pnp.refine_pose(T, own.rays[own_rows[alive]], theirs.rays[their_rows[alive]], slacks)[0]
    for gate_px, slacks_px in zip(_GATES_PX, _SLACKS_PX, strict=True):
        nearest, angles = _nearest(own.rays, _points(theirs.rays, T))
        their_rows = np.argsort(angles)[: np.count_nonzero(angles < gate_px * pixel_rad)]
        own_rows, once = np.unique(nearest[their_rows], return_index=True)
        if len(own_rows) < _MIN_PAIRS:
            return None
        their_rows, slacks = their_rows[once], tuple(pixel_rad * np.array(slacks_px))
        T, information, chi2 = pnp.refine_pose(T, own.rays[own_rows], theirs.rays[their_rows], slacks)
    fits = chi2 < pnp.INLIER_CHI2
    if np.count_nonzero(fits) < max(_MIN_PAIRS, _MIN_PAIRED_SHARE * np.count_nonzero(angles < _IN_VIEW_PX * pixel_rad)):
        return None
    return Pairs(own, theirs, T, _total(information[fits]), own_rows[fits], their_rows[fits])


def warm_up() -> None:
    pnp.refine_pose(np.eye(4), np.ones((2, 9)), np.ones((2, 9)), (0.0,))


def _rays(directions: Array, inverse_depths: Array, depth_shares: Array, pixel_rad: float) -> Array:
    rays = np.zeros((len(directions), INVERSE_DEPTH_SIGMA + 1))
    rays[:, _BEARING], rays[:, SIGMA] = normalised(directions), _CORNER_SIGMA_PX * pixel_rad
    rays[:, INVERSE_DEPTH] = inverse_depths
    rays[:, INVERSE_DEPTH_SIGMA] = inverse_depths * np.maximum(depth_shares, _LEAST_DEPTH_SIGMA)
    return rays


def _points(rays: Array, T: Array) -> Array:
    return lie.transform(T, rays[:, _BEARING] / rays[:, INVERSE_DEPTH, None])


def _nearest(rays: Array, points: Array) -> tuple[Array, Array]:
    """For each point, the ray that passes nearest, and the angle between them: infinite if their depths differ."""
    ranges = np.linalg.norm(points, axis=1) + 1e-9
    nearest = (points @ rays[:, _BEARING].T).argmax(axis=1)
    angles = np.linalg.norm(points / ranges[:, None] - rays[nearest, _BEARING], axis=1)
    return nearest, np.where(np.abs(ranges * rays[nearest, INVERSE_DEPTH] - 1) < _DEPTH_GATE, angles, np.inf)


def _rows(ids: Array, wanted: Array) -> Array:
    """-1 for an id that is not there."""
    same = wanted[:, None] == ids
    return np.where(same.any(axis=1), same.argmax(axis=1), -1)


def _total(information: Array) -> Array:
    return information.sum(axis=0) + 1e-3 * np.eye(6)

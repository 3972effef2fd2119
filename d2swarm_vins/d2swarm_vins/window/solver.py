"""Gauss-Newton on the window: this drone's part of Eq. 7, and its marginalisation.

The unknowns are, in order: the calibration, each own frame, each copy's pose, and whatever consensus adds.
"""

import functools
from dataclasses import dataclass

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_estimation import bundle, reprojection
from d2swarm_estimation.inertial import add_inertial
from d2swarm_estimation.linear import cholesky, solve_definite, solve_factored, solve_lower
from d2swarm_estimation.tables import FRAME_SIZE, POSE_SIZE, first_rows, frame_steps, joined, retract_frames
from d2swarm_vins.window.prior import Prior
from d2swarm_vins.window.window import Window, hold_depths

_MAX_STRETCH, _FREE_STRETCH_M, _MAX_TURN = 0.4, 0.03, 0.2  # of one step: by the window's extent, metres, radians
_LOCATE_ITERATIONS = 2
_DAMPING = 1e-6  # keeps a pose solvable when nothing sees it any more


@dataclass(frozen=True, eq=False)
class Solution:
    """The last linear system, from which covariances follow."""

    factor: Array  # lower Cholesky
    first_frame_column: int
    frames: int

    def covariance(self, count: int) -> Array:
        """The joint covariance of the steps of the newest `count` frames."""
        end = self.first_frame_column + FRAME_SIZE * self.frames
        tail = self.factor[end - FRAME_SIZE * count :, end - FRAME_SIZE * count :]
        root = solve_lower(tail, np.eye(len(tail), FRAME_SIZE * count))
        return root.T @ root

    def newest_information(self) -> Array:
        """The inverse of `covariance(1)`, in a window without copies."""
        tail = self.factor[-FRAME_SIZE:, -FRAME_SIZE:]
        return tail @ tail.T


def pose_columns(window: Window) -> Array:
    """The first column of each own frame, then of each copy."""
    return _pose_columns(window.calibration.size, len(window.frames), len(window.copies))


def _pose_columns(first: int, frames: int, copies: int) -> Array:
    own = first + FRAME_SIZE * np.arange(frames + 1)
    return np.concatenate([own[:-1], own[-1] + POSE_SIZE * np.arange(copies)])


@functools.lru_cache(maxsize=16)
def _observed(first: int, frames: int, copies: int, size: int) -> tuple[Array, Array]:
    """The columns on which observations depend, and where their square block lies in a flat matrix of this size."""
    columns = np.append(np.arange(first), _pose_columns(first, frames, copies)[:, None] + np.arange(POSE_SIZE))
    return columns, columns[:, None] * size + columns


class NormalEquations:
    """H x = -g for the prior, the given observations, and the inertial factors among the oldest `frames` frames.

    `indices` has each observation's row in the views, and in the window's landmarks or else in `landmarks`.
    """

    def __init__(
        self,
        window: Window,
        observations: Array,
        indices: Array,
        frames: int,
        extra: int = 0,
        landmarks: Array | None = None,
    ) -> None:
        first, own_cameras = window.calibration.size, len(window.calibration.T_imu_cameras)
        size = first + FRAME_SIZE * len(window.frames) + POSE_SIZE * len(window.copies) + extra
        self.H, self.g = np.zeros((size, size)), np.zeros(size)
        self._landmarks = window.landmarks if landmarks is None else landmarks
        self._columns, cells = _observed(first, len(window.frames), len(window.copies), size)
        block, W, self._factors = bundle.linearise(
            window.views(), self._landmarks, observations, indices, len(window.frames), own_cameras
        )
        self._W = W.reshape(-1, len(block))
        block -= self._W.T @ self._W
        self.H.ravel()[cells], self.g[self._columns] = block[:-1, :-1], block[:-1, -1]
        add_inertial(window.frames[:frames], self.H, self.g, first)
        window.prior.add_to(self.H, self.g, window.calibration, window.frames)
        self._window = window

    def apply(self, step: Array, share: float = 1.0) -> None:
        """Take a share of a step of the window's states, and move its landmarks with them."""
        window, first, step = self._window, self._window.calibration.size, share * step
        copies_at = first + FRAME_SIZE * len(window.frames)
        gradients = self._W @ np.append(step[self._columns], share)
        bundle.retract_landmarks(self._landmarks, self._factors, gradients.reshape(-1, 3))
        window.calibration = window.calibration.stepped(step[:first])
        retract_frames(window.frames, step[first:copies_at].reshape(-1, FRAME_SIZE))
        if len(window.copies):
            retract_frames(window.copies, step[copies_at:].reshape(-1, POSE_SIZE))


def optimise(window: Window, observations: Array, iterations: int, indices: Array | None = None) -> Solution:
    """Eq. 8. Raises LinAlgError when the problem has broken down."""
    first, frames = window.calibration.size, len(window.frames)
    indices = window.indices(observations) if indices is None else indices
    copies_at = first + FRAME_SIZE * frames
    for _ in range(iterations):
        system = NormalEquations(window, observations, indices, frames)
        system.H.flat[copies_at * (len(system.g) + 1) :: len(system.g) + 1] += _DAMPING
        factor = cholesky(system.H)
        step = -solve_factored(factor, system.g)
        if not np.isfinite(step).all():
            raise np.linalg.LinAlgError("the step is not finite")
        share = _trusted_share(window.frames, step[first:copies_at].reshape(-1, FRAME_SIZE))
        system.apply(step, share)
    return Solution(factor, first, frames)


def _trusted_share(frames: Array, steps: Array) -> float:
    """How much of a step the linearisation holds for. With one camera, a whole one can shrink the scale past zero."""
    extent = np.abs(frames["p"] - frames[0]["p"]).max()
    stretch = np.abs(steps[:, 3:6] - steps[0, 3:6]).max() / (_MAX_STRETCH * extent + _FREE_STRETCH_M)
    return 1 / max(1.0, stretch, np.abs(steps[:, :3]).max() / _MAX_TURN)


def marginalise_oldest(window: Window) -> None:
    """Move the oldest frame, and the observations of every landmark that it sees, into the prior.

    A landmark that is still tracked lives on. Its newest observations count half in the prior and half in its new life,
    which ties the two lives together without counting anything twice.
    """
    observations, indices = window.observations, window.indices(window.observations)
    (frame_of, landmark_of), is_old = indices.T, np.zeros(len(window.landmarks), bool)
    is_old[landmark_of[frame_of == 0]] = True
    leaves = is_old[landmark_of]
    shared = np.flatnonzero(leaves & (frame_of == len(window.frames) - 1))
    observations["weight"][shared] *= np.sqrt(0.5)

    among_old = indices.compress(leaves, axis=0)
    among_old[:, 1] = (is_old.cumsum() - 1)[among_old[:, 1]]
    old = window.landmarks.compress(is_old)
    system = NormalEquations(window, observations.compress(leaves), among_old, frames=2, landmarks=old)
    H, g = _without_frame(system.H, system.g, window.calibration.size)

    once = shared[first_rows(landmark_of[shared])]
    hold_depths(observations, once, _move_anchors(window.landmarks, landmark_of[once], window.frames[-1]["p"]))
    window.frames = window.frames[1:].copy()
    window.prior = Prior(window.calibration, window.frames.copy(), H, g)
    leaves[shared] = False
    window.keep_observations(~leaves, landmark_of)


def _without_frame(H: Array, g: Array, at: int) -> tuple[Array, Array]:
    """The Schur complement of the frame whose columns begin `at`. The columns before it move up, over it."""
    gone, moved = slice(at, at + FRAME_SIZE), slice(FRAME_SIZE, at + FRAME_SIZE)
    rows = np.concatenate([H[gone, :at], H[gone, gone.stop :], g[gone, None]], axis=1)
    root = solve_lower(cholesky(H[gone, gone]), rows)
    H[moved], g[moved] = H[:at], g[:at]
    H[:, moved] = H[:, :at]
    update = root.T @ root
    kept = H[FRAME_SIZE:, FRAME_SIZE:] - update[:-1, :-1]
    return (kept + kept.T) / 2, g[FRAME_SIZE:] - update[:-1, -1]


def _move_anchors(landmarks: Array, rows: Array, anchor: Array) -> Array:
    """Describe the same points from a nearer anchor. Returns their new inverse depths."""
    moved = landmarks.take(rows)
    rays = moved["direction"] + moved["inverse_depth"][:, None] * (moved["anchor"] - anchor)
    lengths = np.maximum(np.linalg.norm(rays, axis=1), 1e-3)
    landmarks["anchor"][rows], landmarks["direction"][rows] = anchor, rays / lengths[:, None]
    landmarks["inverse_depth"][rows] = moved["inverse_depth"] / lengths
    return landmarks["inverse_depth"][rows]


def locate(window: Window, frame: Array, observations: Array, motion_information: Array) -> tuple[Array, Array]:
    """Refine a predicted frame against the window's landmarks, changing nothing in the window.

    `motion_information` is that of the newest keyframe's velocity and bias, given its pose. Returns the frame, and
    each observation's error in sigmas (NaN where its landmark is unknown).
    """
    rows, pair = window.find(observations["landmark"]), joined(window.frames[-1:], frame)
    known, errors = rows >= 0, np.full(len(rows), np.nan)
    landmarks, observations = window.landmarks.take(rows[known]), observations.compress(known)
    motion, step = slice(POSE_SIZE, FRAME_SIZE), np.zeros(2 * FRAME_SIZE)
    for iteration in range(_LOCATE_ITERATIONS):
        H, g = np.zeros((2 * FRAME_SIZE,) * 2), np.zeros(2 * FRAME_SIZE)
        add_inertial(pair, H, g, 0)
        H[motion, motion] += motion_information
        if iteration:
            g[motion] += motion_information @ frame_steps(window.frames[-1:], pair)[0, motion]
        views = window.calibration.views(pair[1:])
        errors[known] = reprojection.add_fixed_landmarks(views, landmarks, observations, H, g, FRAME_SIZE)
        step[POSE_SIZE:] = -solve_definite(H[POSE_SIZE:, POSE_SIZE:], g[POSE_SIZE:])
        retract_frames(pair, step.reshape(2, FRAME_SIZE))
    return pair[1:], errors

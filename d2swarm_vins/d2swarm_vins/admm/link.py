"""Consensus ADMM between this window and one teammate's (Eq. 8 to 11), in Douglas-Rachford form.

Each shared pose x has a target z, which is the paper's average minus its dual variable. The window's solve pulls x
towards z. A drone sends the reflection 2x - z, and moves its z halfway to the reflection that it receives.

The pull acts in the pair's link frame, whose yaw and position in the window are four more unknowns. So consensus
shapes the joint window, but does not shift or turn it.
"""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array, kernel
from d2swarm_core.lie import hat, matmul, matvec, so3_log
from d2swarm_core.messages.consensus import Consensus
from d2swarm_estimation.admm import reflected_poses, relaxed_poses
from d2swarm_estimation.tables import joined
from d2swarm_vins.window.window import Window

LINK_SIZE = 4  # yaw, then position
_PENALTY = np.repeat([2e-3, 5e-3], 3) ** -2  # rad, m: near the stiffness of a match, where ADMM is quickest

_SHARED = np.dtype([("owner", np.int64), ("keyframe", np.int64), ("frame", np.int64), ("target", float, (4, 4))])


class Link:
    def __init__(self, window: Window, T_odom_link: Array, session: int, now_ns: int) -> None:
        self._window, self.T_odom_link, self.session = window, T_odom_link, session
        self.shared = np.zeros(0, _SHARED)  # `frame` is the id of the pose's row in the window
        self.heard_ns = now_ns
        self.received: Consensus | None = None  # the newest
        self.sent: Consensus | None = None
        self.is_fresh = False  # whether `received` is still to be applied
        self.updates = 0

    def share(self, owner: int, keyframe: int, frame: int) -> None:
        """Begin consensus on a pose. Its target starts at the estimate."""
        self.shared = joined(self.shared, np.array([(owner, keyframe, frame, np.eye(4))], _SHARED))
        self.shared["target"][-1] = self._estimates()[-1]

    def row(self, owner: int, keyframe: int) -> int | None:
        rows = np.flatnonzero((self.shared["owner"] == owner) & (self.shared["keyframe"] == keyframe))
        return int(rows[0]) if len(rows) else None

    def reflections(self) -> Array:
        return reflected_poses(self._estimates(), self.shared["target"])

    def update_targets(self, message: Consensus) -> None:
        same = (self.shared["owner"][:, None] == message.owners) & (
            self.shared["keyframe"][:, None] == message.keyframes
        )
        own, theirs = np.nonzero(same)
        self.shared["target"][own] = relaxed_poses(self.shared["target"][own], message.T_link_imu[theirs])
        self.updates += bool(len(own))

    def add_to(self, H: Array, g: Array, pose_columns: Array, column: int) -> None:
        T_window_link = self.T_odom_link.copy()
        T_window_link[:3, 3] -= self._window.origin
        frames, rows = self._frames()
        _add_penalty(frames.take(rows), T_window_link @ self.shared["target"], pose_columns[rows], column, H, g)

    def apply(self, step: Array) -> None:
        turn, origin = lie.yaw_rotation(step[0]), self._window.origin
        self.T_odom_link = lie.pose(turn, step[1:] + origin - turn @ origin) @ self.T_odom_link

    def _frames(self) -> tuple[Array, Array]:
        frames = joined(self._window.frames, self._window.copies)
        return frames, frames["id"].searchsorted(self.shared["frame"])

    def _estimates(self) -> Array:
        frames, rows = self._frames()
        return lie.inverse(self.T_odom_link) @ self._window.odom_poses(frames.take(rows))


@kernel
def _add_penalty(frames: Array, targets: Array, pose_columns: Array, link_column: int, H: Array, g: Array) -> None:
    """Eq. 9. Turning or shifting a pose and the link frame together changes nothing."""
    r, Jt, columns = np.empty(6), np.zeros((10, 6)), np.empty(10, np.int64)
    for n in range(len(frames)):
        phi, lever = so3_log(matmul(frames[n].R, targets[n, :3, :3].T.copy())), hat(frames[n].p)
        for i in range(3):
            r[i], r[3 + i] = phi[i], frames[n].p[i] - targets[n, i, 3]
            Jt[i, i] = Jt[3 + i, 3 + i] = 1.0
            for j in range(3):
                Jt[j, 3 + i] = -lever[i, j]
        for i in range(10):
            columns[i] = pose_columns[n] + i if i < 6 else link_column + i - 6
        for i in range(LINK_SIZE):
            for k in range(6):
                Jt[6 + i, k] = -Jt[2 + i, k]
        weighted = Jt.copy()
        for i in range(10):
            for k in range(6):
                weighted[i, k] *= _PENALTY[k]
        block, gradient = matmul(weighted, Jt.T.copy()), matvec(weighted, r)
        for i in range(10):
            g[columns[i]] += gradient[i]
            for j in range(10):
                H[columns[i], columns[j]] += block[i, j]

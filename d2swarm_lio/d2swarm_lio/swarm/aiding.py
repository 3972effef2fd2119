"""Teammates aid a degenerate drone (Sect. V-E): the extrinsics are held fixed, and count as noise (Eq. 25)."""

import numpy as np

from d2swarm_core.messages.lidar import UNAIDED
from d2swarm_lio.odometry.filter import LidarFilter
from d2swarm_lio.swarm.extrinsics import GATE, LOST_M2, Extrinsics, Observations, point_jacobian
from d2swarm_lio.swarm.team import Team

_MOST_HOPS = 3  # two degenerate drones that aid each other count up to this, and then know that they are unaided


def aid(own: LidarFilter, observations: Observations, team: Team, extrinsics: Extrinsics, hops: int) -> int:
    """Correct the own pose by the teammates that have fewer than `hops`. Returns the own hops by these."""
    targets, noises = extrinsics.project(observations.slots, observations.theirs)
    noises += (observations.variances + team.open_loop_m2[observations.slots])[:, None, None] * np.eye(3)
    usable = (team.hops[observations.slots] < min(hops, _MOST_HOPS)) & (np.abs(noises).sum(axis=(1, 2)) < LOST_M2)
    if not usable.any():
        return UNAIDED
    observations, noises = observations.where(usable), noises[usable]
    residuals = (observations.ours - targets[usable])[..., None]
    # Our side of an observation moves with our pose, whose rotation is about our position.
    H = np.array([point_jacobian(arm) for arm in observations.ours - own.state.position])
    Ht = H.transpose(0, 2, 1)
    spreads = H @ own.state.covariance[:6, :6] @ Ht + noises
    passed = (residuals * np.linalg.solve(spreads, residuals)).sum(axis=(1, 2)) < GATE
    if not passed.any():
        return UNAIDED
    weighted = (Ht @ np.linalg.inv(noises))[passed]
    own.correct((weighted @ H[passed]).sum(axis=0), (weighted @ residuals[passed]).sum(axis=0)[:, 0])
    return int(team.hops[observations.slots[passed]].min()) + 1

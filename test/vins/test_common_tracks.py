"""Pairs of two drones' tracks, found around a predicted pose."""

from types import SimpleNamespace

import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_vins.admm.common_tracks import Landmarks, _rays, pair_up

PIXEL_RAD = 1 / 450
T_OWN_THEIRS = lie.se3_exp(np.array([0.0, -0.5, 0.0, 5.0, 0.0, 1.0]))
SENDER = SimpleNamespace(sender=2, session=0, keyframe=0, T_odom_imu=np.eye(4))


def landmarks(points):
    rays = _rays(points, 1 / np.linalg.norm(points, axis=1), np.full(len(points), 0.03), PIXEL_RAD)
    return Landmarks(np.arange(len(points)), rays, np.eye(4))


@pytest.mark.parametrize(("count", "least", "most"), [(16, 25, 35), (60, 3, 4)])
def test_few_pairs_count_for_far_less_than_their_fit_says(count, least, most):
    points = np.random.default_rng(0).uniform([-3, -2, 8], [3, 2, 11], (count, 3))
    theirs = landmarks(lie.transform(lie.inverse(T_OWN_THEIRS), points))
    pairs = pair_up(landmarks(points), theirs, lie.se3_exp(np.full(6, 2e-3)) @ T_OWN_THEIRS, None)
    match = pairs.as_match(0, SENDER)
    np.testing.assert_allclose(match.T_imu_teammate, T_OWN_THEIRS, atol=1e-3)
    assert least < np.trace(match.covariance) / np.trace(np.linalg.inv(pairs.information)) < most

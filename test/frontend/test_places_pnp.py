"""The pose solver, on made-up rays."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from d2swarm_core import lie
from d2swarm_core.arrays import normalised
from d2swarm_estimation.pnp import UNKNOWN_SIGMA, refine_pose, search_pose
from places_bench import at, pose_error

SIGMA, DEPTH_SIGMA = 1e-3, 4e-3


def rays_to(points, rng, noise, with_depth=True):
    """From cameras in several places of one rig."""
    origins = rng.uniform(-0.15, 0.15, (4, 3))[rng.integers(4, size=len(points))]
    inverse_depths = 1 / np.linalg.norm(points - origins, axis=1) + noise * rng.normal(0, DEPTH_SIGMA, len(points))
    directions = normalised(normalised(points - origins) + noise * rng.normal(0, SIGMA, points.shape))
    sigmas = np.full((len(points), 2), (SIGMA, DEPTH_SIGMA if with_depth else UNKNOWN_SIGMA))
    return np.column_stack([origins, directions, sigmas[:, 0], inverse_depths * with_depth, sigmas[:, 1]])


def scene(seed, noise=1.0, tilt=0.5, depths=(True, True)):
    rng = np.random.default_rng(seed)
    T_a_b = at(*rng.uniform(-0.6, 0.6, 3), rng.uniform(-180, 180), *rng.uniform(-tilt, tilt, 2))
    points = normalised(rng.normal(size=(60, 3))) * rng.uniform(2.5, 6, (60, 1))
    in_b = lie.transform(lie.inverse(T_a_b), points)
    return T_a_b, rays_to(points, rng, noise, depths[0]), rays_to(in_b, rng, noise, depths[1])


@pytest.mark.parametrize("seed", range(10))
def test_two_exact_matches_give_the_exact_pose(seed):
    T_a_b, a, b = scene(seed, noise=0, tilt=0)
    T, support = search_pose(a, b)
    assert support == len(a)
    np.testing.assert_allclose(T, T_a_b, atol=1e-6)


@pytest.mark.parametrize("depths", [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("seed", range(5))
def test_the_pose_is_found_among_wrong_matches_with_depth_on_either_side(seed, depths):
    T_a_b, a, b = scene(seed, depths=depths)
    b[::2] = np.roll(b[::2], 1, axis=0)
    T, _, chi2 = refine_pose(search_pose(a, b)[0], a, b, (0.01, 0.005, 0.002, 0.001, 0, 0))
    metres, degrees = pose_error(T, T_a_b)
    assert metres < 0.02 and degrees < 0.2
    assert np.median(chi2[1::2]) < 5 and np.median(chi2[::2]) > 1e3


def test_without_any_depth_there_is_no_pose():
    _, a, b = scene(0, depths=(False, False))
    assert search_pose(a, b)[1] == 0


def test_pose_and_information_are_those_of_a_full_bundle_adjustment():
    T_a_b, a, b = scene(1, noise=0.05)  # so little that the robust loss does nothing
    T, information, _ = refine_pose(T_a_b, a, b, (0,) * 5)

    def residuals(x):
        points = a[:, :3] + a[:, 3:6] / x[6:, None]
        seen = lie.transform(np.linalg.inv(T @ lie.se3_exp(x[:6].copy())), points) - b[:, :3]
        ranges = np.linalg.norm(seen, axis=1)
        bearings = (seen / ranges[:, None] - b[:, 3:6]) / (SIGMA * np.hypot(1, 1 / (ranges * x[6:])))[:, None]
        return np.concatenate([bearings.ravel(), (1 / ranges - b[:, 7]) / DEPTH_SIGMA, (x[6:] - a[:, 7]) / DEPTH_SIGMA])

    solution = least_squares(residuals, np.concatenate([np.zeros(6), a[:, 7]]), jac="3-point", x_scale="jac")
    expected = np.linalg.inv(np.linalg.inv(solution.jac.T @ solution.jac)[:6, :6])
    assert np.abs(solution.x[:6]).max() < 2e-6
    np.testing.assert_allclose(information.sum(axis=0), expected, rtol=0.01, atol=1e-4 * expected.max())


def test_the_information_is_honest():
    squares = []
    for seed in range(60):
        T_a_b, a, b = scene(seed)
        T, information, _ = refine_pose(T_a_b, a, b, (0,) * 4)
        error = lie.se3_log(lie.inverse(T) @ T_a_b)
        squares.append(error @ information.sum(axis=0) @ error)
    assert 3.5 < np.mean(squares) < 7

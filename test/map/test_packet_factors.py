from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag, eigvalsh

from d2swarm_core import lie
from d2swarm_core.arrays import normalised
from d2swarm_map.packets import cover, quantities, sparsification
from d2swarm_map.packets.adjustment import well_constrained
from d2swarm_map.packets.factors import InertialFactors, Observations, States
from d2swarm_map.packets.rebuilding import Rebuilder
from packet_full_problem import least_variance_ratio
from packet_swarm import flight_cuts, received

MODES = ["fs_vip", "mkcs_vip"]


def step_errors(drone, factors):
    T, truth = factors.T_odom_imu, drone.flight.poses(factors.keyframe_ids)
    errors = lie.inverse(lie.inverse(T[:-1]) @ T[1:]) @ lie.inverse(truth[:-1]) @ truth[1:]
    return np.array([lie.se3_log(error) for error in errors])


def slope(function, size):
    return np.stack([(function(step) - function(-step)) / 2e-6 for step in 1e-6 * np.eye(size)], axis=-1)


def test_inertial_information_matches_finite_differences():
    """Of the gradient, where that vanishes: at states that follow the IMU exactly."""
    subgraph = flight_cuts(2.0)[2][0].subgraph
    inertial, states = InertialFactors(subgraph), States.first_guess(subgraph)
    for _ in range(4):
        H, g = inertial.normal_equations(states)
        states = states.moved(np.r_[np.zeros(15), -np.linalg.solve(H[15:, 15:], g[15:])].reshape(-1, 15))
    numeric = slope(lambda step: inertial.normal_equations(states.moved(step.reshape(-1, 15)))[1], len(g))
    scales = np.outer(np.diag(H), np.diag(H)) ** 0.5
    np.testing.assert_allclose(H / scales, numeric / scales, atol=1e-5)


def test_visual_jacobians_match_finite_differences():
    subgraph = well_constrained(flight_cuts(2.0)[2][0].subgraph)
    observations, states = Observations(subgraph), States.first_guess(subgraph)
    points = observations.triangulate(states)[0]

    def chi2(step):
        moved = states.moved(np.tile(np.r_[step[:6], np.zeros(9)], (len(states.R), 1)))
        return np.square(observations.linearise(moved, points + step[6:])[0]).sum(axis=1)

    residuals, J = observations.linearise(states, points)
    analytic = 2 * np.einsum("nk,nkj->nj", residuals, np.concatenate([J, -J[:, :, 3:]], axis=2))
    np.testing.assert_allclose(analytic, slope(chi2, 9), rtol=1e-4, atol=1e-3)


def test_relative_jacobian_matches_finite_differences():
    rng, anchors = np.random.default_rng(0), np.array([2, 0])
    T, points = quantities.shifted(rng.normal(size=(3, 6))), rng.normal(size=(2, 3))

    def measurements(step):
        turns, shifts = np.hsplit(step[:18].reshape(3, 6), 2)
        moved = lie.pose(quantities.rotations(turns) @ T[:, :3, :3], T[:, :3, 3] + shifts)
        changes = lie.inverse(T[1:]) @ T[:-1] @ lie.inverse(moved[:-1]) @ moved[1:]
        local = map(lie.transform, lie.inverse(moved[anchors]), points + step[18:].reshape(2, 3))
        return np.concatenate([*map(lie.se3_log, changes), *local])

    np.testing.assert_allclose(sparsification.relative_jacobian(T, anchors, points), slope(measurements, 24), atol=1e-6)


def test_bearings_keep_a_tenth_of_a_milliradian_beyond_a_hemisphere():
    bearings = normalised(np.random.default_rng(0).normal(size=(2000, 3)))
    bearings = bearings[bearings[:, 2] > np.cos(np.radians(120))]
    assert np.abs(quantities.unpack_bearings(quantities.pack_bearings(bearings)) - bearings).max() < 1e-4


def test_consecutive_subgraphs_share_a_keyframe_but_no_observation():
    first, second = (cut.subgraph for cut in flight_cuts(9.0)[2][:2])
    assert first.keyframe_ids[-1] == second.keyframe_ids[0]
    last = {tuple(row) for row in first.bearings[np.nonzero(first.seen)[2] == len(first.keyframe_ids) - 1]}
    following = {tuple(row) for row in second.bearings[np.nonzero(second.seen)[2] == 0]}
    assert min(len(last), len(following)) > 50 and not last & following


@pytest.mark.parametrize("seed", range(5))
def test_cover_gives_every_keyframe_its_share_with_few_landmarks(seed):
    rng = np.random.default_rng(seed)
    starts = rng.integers(-8, 15, (300, 1))
    in_view = (np.arange(16) >= starts) & (np.arange(16) < starts + rng.integers(2, 14, (300, 1)))
    chosen = cover.min_k_cover(in_view, 20)
    assert not (chosen & ~in_view).any()
    assert (chosen.sum(axis=0) >= np.minimum(in_view.sum(axis=0), 20)).all()
    assert chosen.sum() < 1.3 * 20 * 16 and chosen.any(axis=1).sum() < 70


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("cameras", [2, 1])
def test_packets_claim_no_more_than_the_full_problem(mode, cameras):
    drone, tracker, cuts = flight_cuts(6.0, cameras=cameras, features=100)
    assert len(cuts) > 1
    assert 1 <= least_variance_ratio(drone, tracker, [received(cut, mode) for cut in cuts]) < 30


@pytest.mark.parametrize("mode", MODES)
def test_errors_lie_within_the_covariance_despite_outliers(mode):
    drone, _, cuts = flight_cuts(9.0, seed=1, outliers=0.03)
    packets = [received(cut, mode) for cut in cuts]
    errors = np.concatenate([step_errors(drone, factors) for factors in packets])
    covariance = block_diag(*(c for one in packets for c in quantities.unpack_covariances(one.step_roots, 6)))
    assert 0.01 < errors.ravel() @ np.linalg.solve(covariance, errors.ravel()) / errors.size < 1
    assert np.sqrt(np.mean(errors[:, 3:] ** 2)) < 0.003


def test_the_receiver_estimates_from_the_measurements_and_not_from_the_first_guess():
    drone, _, cuts = flight_cuts(9.0)
    packet = cover.select(well_constrained(cuts[0].subgraph))
    shifts = np.random.default_rng(0).normal(size=(len(packet.keyframe_ids), 6)) * np.repeat([0.002, 0.02], 3)
    packet = replace(packet, T_odom_imu=packet.T_odom_imu @ quantities.shifted(shifts))
    before, after = (np.abs(step_errors(drone, it)[:, 3:]).mean() for it in (packet, sparsification.reestimate(packet)))
    assert after < before / 10


@pytest.mark.parametrize("mode", MODES)
def test_rebuilt_landmarks_lie_on_the_true_ones(mode):
    drone, tracker, cuts = flight_cuts(9.0)
    factors = received(cuts[0], mode)
    T = drone.flight.poses(factors.keyframe_ids)[factors.anchors]
    points = quantities.times(T[:, :3, :3], factors.landmarks) + T[:, :3, 3]
    distances = np.linalg.norm(points[:, None] - tracker.landmarks, axis=2).min(axis=1)
    assert len(points) >= 60 and np.median(distances) < 0.05


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("options", [{"cameras": 1, "rest_s": 5.0}, {"features": 0}], ids=["mono at rest", "blind"])
def test_without_landmarks_a_packet_stays_near_the_odometry_and_says_it_is_unsure(mode, options):
    drone, _, cuts = flight_cuts(4.0, **options)
    factors = received(cuts[0], mode)
    assert np.abs(step_errors(drone, factors)).max() < 0.02
    assert eigvalsh(quantities.unpack_covariances(factors.step_roots, 6)[0])[-1] > 0.02**2


def test_a_gap_in_the_packets_begins_a_new_path():
    packets, rebuilder = [received(cut, "fs_vip") for cut in flight_cuts(9.0)[2]], Rebuilder()
    paths = [rebuilder.extend((2, 1), packets[row]) for row in (0, 1)] + [rebuilder.extend((2, 2), packets[0])]
    paths.append(rebuilder.extend((2, 2), packets[2]))
    assert [path.step_covariances[0, 0, 0] > 1 for path in paths] == [True, False, True, True]
    assert paths[1].keyframe_ids[0] > paths[0].keyframe_ids[-1]

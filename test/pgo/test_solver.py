"""The local solvers, against finite differences and gtsam."""

import gtsam
import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_pgo.factors import edge_cost
from d2swarm_pgo.geometry import carried, nearest_rotation, perturbation, perturbed, twists
from d2swarm_pgo.graph import RIGID, PoseGraph
from d2swarm_pgo.rotations import RotationSolver
from d2swarm_pgo.solver import PoseSolver, Priors, pins
from graph_swarm import noisy
from support import numeric_jacobian


def random_poses(rng, count):
    return np.array([noisy(np.eye(4), np.repeat([0.7, 2.0], 3), rng) for _ in range(count)])


def random_graph(rng, count=12, noise=0.0, cauchy=0.0):
    graph, T = PoseGraph(), random_poses(rng, count)
    graph.add_nodes(1, np.arange(count), T=T, T_odom=T)
    a = np.r_[np.arange(count - 1), np.arange(5, count)]
    b = np.r_[np.arange(1, count), np.arange(count - 5)]
    roots = rng.normal(size=(len(a), 6, 6))
    T_a_b = np.array([noisy(step, noise, rng) for step in lie.inverse(T[a]) @ T[b]])
    graph.add_edges(a, b, T_a_b, roots @ roots.transpose(0, 2, 1) + 3 * np.eye(6), cauchy=cauchy)
    graph.nodes.T_pin[0], graph.nodes.pin_weight[0] = T[0], RIGID
    return graph


def solved(graph, first=0, freedoms=6):
    solver = PoseSolver(graph, first, freedoms)
    for _ in range(15):
        solver.step(pins(graph, first))
    return graph.nodes.T


@pytest.mark.parametrize("cauchy", [0.0, 2.0])
def test_gradient_matches_finite_differences(cauchy):
    rng = np.random.default_rng(0)
    graph = random_graph(rng, noise=0.3, cauchy=cauchy)
    graph.nodes.T_odom[:] = random_poses(rng, 12)
    priors = Priors(np.array([1, 4, 4]), random_poses(rng, 3), rng.normal(size=(3, 6)), rng.uniform(1, 9, (3, 6)))
    solver, T = PoseSolver(graph, 0, 6, tilt_weight=5.0), graph.nodes.T.copy()
    gradient = solver.cost(priors)[1]

    def cost(delta):
        graph.nodes.T[:] = perturbed(T, delta.reshape(-1, 6))
        return np.array([solver.cost(priors)[0]])

    np.testing.assert_allclose(gradient.ravel(), numeric_jacobian(cost, 72)[0], atol=1e-5)


def test_hessian_matches_finite_differences_where_residuals_vanish():
    graph = random_graph(np.random.default_rng(1))
    edges, T = graph.edges, graph.nodes.T[:2]

    def gradient(delta, blocks=None):
        result, blocks = np.zeros((2, 6)), np.zeros((0, 6, 6)) if blocks is None else blocks
        edge = edges.a[:1], edges.b[:1], edges.T_a_b[:1], edges.information[:1], edges.cauchy[:1]
        edge_cost(perturbed(T, delta.reshape(2, 6)), *edge, result, np.arange(4)[None], blocks)
        return result.ravel()

    gradient(np.zeros(12), blocks := np.zeros((4, 6, 6)))
    hessian = np.block([[blocks[0], blocks[1]], [blocks[2], blocks[3]]])
    np.testing.assert_allclose(hessian, numeric_jacobian(gradient, 12), atol=1e-5)


def test_optimum_matches_gtsam():
    graph = random_graph(np.random.default_rng(2), noise=0.01)
    edges, reference, guess = graph.edges, gtsam.NonlinearFactorGraph(), gtsam.Values()
    reference.add(gtsam.NonlinearEqualityPose3(0, gtsam.Pose3(graph.nodes.T[0])))
    for a, b, T, information in zip(edges.a, edges.b, edges.T_a_b, edges.information, strict=True):
        reference.add(
            gtsam.BetweenFactorPose3(a, b, gtsam.Pose3(T), gtsam.noiseModel.Gaussian.Information(information))
        )
    for node, T in enumerate(graph.nodes.T):
        guess.insert(node, gtsam.Pose3(T))
    optimum = gtsam.LevenbergMarquardtOptimizer(reference, guess).optimize()
    expected = np.array([optimum.atPose3(node).matrix() for node in range(12)])
    assert np.abs(graph.nodes.T - expected).max() > 0.02
    np.testing.assert_allclose(solved(graph), expected, atol=5e-4)


def test_four_freedoms_keep_the_tilt_and_a_window_keeps_older_nodes():
    graph = random_graph(np.random.default_rng(3), noise=0.05)
    before = graph.nodes.T.copy()
    after = solved(graph, first=4, freedoms=4)
    np.testing.assert_array_equal(after[:4], before[:4])
    np.testing.assert_allclose(after[:, 2, :3], before[:, 2, :3], atol=1e-12)
    assert np.abs(perturbation(after, before)[4:, 2:]).max(0).min() > 1e-3


def test_rotation_initialisation_needs_no_guess():
    rng = np.random.default_rng(4)
    graph = random_graph(rng)
    truth = graph.nodes.T[:, :3, :3].copy()
    graph.nodes.T[:] = random_poses(rng, 12)
    priors = pins(graph, 0, width=9)
    np.testing.assert_allclose(nearest_rotation(RotationSolver(graph, priors).solve(priors)), truth, atol=1e-5)


def test_carried_is_the_adjoint():
    T = random_poses(np.random.default_rng(5), 1)[0]
    covariance, adjoint = np.diag(np.arange(1.0, 7)), gtsam.Pose3(T).AdjointMap()
    np.testing.assert_allclose(carried(T, covariance), adjoint @ covariance @ adjoint.T, atol=1e-12)


def test_twists_are_the_logarithm():
    T = np.concatenate([random_poses(np.random.default_rng(6), 20), np.eye(4)[None]])
    np.testing.assert_allclose(twists(T), [gtsam.Pose3.Logmap(gtsam.Pose3(one)) for one in T], atol=1e-9)

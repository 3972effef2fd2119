"""The window's Jacobians and eliminations, against finite differences and gtsam."""

import copy
from dataclasses import replace

import gtsam
import numpy as np
import pytest
from numpy.testing import assert_allclose

from d2swarm_core import lie
from d2swarm_core.arrays import normalised
from d2swarm_estimation import bundle, reprojection
from d2swarm_estimation.inertial import inertial_residual
from d2swarm_estimation.tables import FRAME, LANDMARK, OBSERVATION, frame_steps, retract_frames, tangents
from d2swarm_sim.camera_drone import camera_drones
from d2swarm_vins.window import selection, solver
from support import numeric_jacobian
from visual_swarm import Pilot


@pytest.fixture(scope="module")
def flown():
    return Pilot(camera_drones(1, 6.0)[0]).fly().vins.odometer.window


@pytest.fixture
def window(flown):
    return copy.deepcopy(flown)


def stepped(frames, steps):
    frames = frames.copy()
    retract_frames(frames, steps.reshape(len(frames), -1).copy())
    return frames


def test_frame_steps_undo_a_retraction(window):
    steps = np.random.default_rng(0).normal(0, 0.3, (len(window.frames), 15))
    assert_allclose(frame_steps(window.frames, stepped(window.frames, steps)), steps, atol=1e-12)


def test_inertial_jacobian_agrees_with_finite_differences(window):
    pair = stepped(window.frames[3:5], np.random.default_rng(0).normal(0, 0.003, 30))
    numeric = numeric_jacobian(lambda step: inertial_residual(stepped(pair, step), 1)[0], 30)
    assert_allclose(inertial_residual(pair, 1)[1], numeric, atol=1e-3)


def test_visual_jacobian_agrees_with_finite_differences(window):
    frame, landmark, observation = window.frames[-1:], window.landmarks[-1:], np.zeros(1, OBSERVATION)
    view = window.views()[len(window.frames) - 1, 1]
    ray = landmark[0]["direction"] + landmark[0]["inverse_depth"] * (landmark[0]["anchor"] - view["centre"])
    observation["bearing"], observation["weight"], observation["inverse_range_weight"] = (
        normalised(ray @ view["R_camera"]),
        2,
        3,
    )

    observation["row"], observation["by_lens"] = 0.3, np.random.default_rng(0).normal(size=(3, 4))
    window.calibration = replace(window.calibration, lens_steps=np.zeros((2, 3)), readout_s=0.0)

    def rows_after(step):
        calibration, moved = window.calibration.stepped(np.r_[np.zeros(9), step[6:17]]), landmark.copy()
        direction = landmark[0]["direction"]
        moved["direction"] = normalised(direction + step[18:20] @ np.reshape(tangents(*direction), (2, 3)))
        moved["inverse_depth"] += step[20]
        views = calibration.views(stepped(frame, step[:6]))
        rows = np.zeros((3, reprojection.ROW_SIZE))
        assert reprojection.observation_rows(views[0, 1], moved[0], observation[0], rows) == 3
        return rows

    numeric = numeric_jacobian(lambda step: rows_after(step)[:, reprojection.RESIDUAL], reprojection.ROW_SIZE)
    analytic = rows_after(np.zeros(reprojection.ROW_SIZE))
    analytic[:, reprojection.RESIDUAL] = 0
    assert_allclose(analytic, numeric, atol=2e-3)


def test_landmark_elimination_agrees_with_gtsam():
    rng, sigma = np.random.default_rng(0), 0.01
    poses = np.array([lie.se3_exp(rng.normal(0, 0.5, 6)) for _ in range(3)])
    points = rng.normal(0, 3, (8, 3))
    frames, landmarks, observations = np.zeros(3, FRAME), np.zeros(8, LANDMARK), np.zeros(24, OBSERVATION)
    frames["R"], frames["p"] = poses[:, :3, :3], poses[:, :3, 3]
    landmarks["direction"], landmarks["inverse_depth"] = normalised(points), 1 / np.linalg.norm(points, axis=1)
    indices, graph, values = np.argwhere(np.ones((3, 8))).copy(), gtsam.NonlinearFactorGraph(), gtsam.Values()
    for observation, (i, k) in zip(observations, indices.tolist(), strict=True):
        observation["bearing"], observation["weight"] = (
            normalised(lie.transform(lie.inverse(poses[i]), points[k])),
            1 / sigma,
        )
        noise = gtsam.noiseModel.Isotropic.Sigma(2, sigma)
        graph.add(gtsam.BearingFactor3D(8 + i, k, gtsam.Unit3(observation["bearing"]), noise))
    for key, value in enumerate([*points, *map(gtsam.Pose3, poses)]):
        values.insert(key, value)
    H = graph.linearize(values).hessian()[0]
    reference = H[24:, 24:] - H[24:, :24] @ np.linalg.solve(H[:24, :24], H[:24, 24:])

    views = reprojection.make_views(frames, np.tile(np.eye(4), (3, 1, 1, 1)), 0.0)
    block, W, _ = bundle.linearise(views, landmarks, observations, indices, 3, 1)
    reduced = (block - np.einsum("lki,lkj->ij", W, W))[11:-1, 11:-1]
    from_gtsam = np.zeros((18, 18))
    for i, T in enumerate(poses):
        from_gtsam[6 * i : 6 * i + 6, 6 * i : 6 * i + 6] = lie.adjoint(T)
    assert_allclose(from_gtsam.T @ reduced @ from_gtsam, reference, atol=1e-6 * np.abs(reference).max())


def gauge_information(window, H):
    """Of a turn about gravity and three shifts of the whole window."""
    N = np.zeros((len(H), 4))
    for column in solver.pose_columns(window):
        N[column + 2 : column + 6] = np.eye(4)
    return N.T @ H @ N


def test_the_four_unobservable_directions_stay_unobservable(window):
    """With its anchor taken away, the window knows nothing of them, however far the estimates move meanwhile."""
    H, rng = window.prior.H, np.random.default_rng(0)
    N = np.zeros((len(H), 4))
    N[window.calibration.size :] = np.tile(np.eye(15)[:, 2:6], (len(window.prior.frames), 1))
    H -= H @ N @ np.linalg.solve(N.T @ H @ N, N.T @ H)
    window.frames["is_still"] = 1
    for _ in range(4):
        window.frames = stepped(window.frames, rng.normal(0, 0.01, 15 * len(window.frames)))
        solver.marginalise_oldest(window)
        H = solver.NormalEquations(
            window, window.observations, window.indices(window.observations), len(window.frames)
        ).H
        assert np.abs(gauge_information(window, H)).max() < 1e-12 * np.abs(H).max()


def test_marginalisation_keeps_the_solution(window):
    window.keep_observations(window.observations["frame"] != window.frames[-1]["id"])  # so that no track lives on
    solver.optimise(window, window.observations, 15)
    before = window.frames[1:].copy()
    solver.marginalise_oldest(window)
    solver.optimise(window, window.observations, 3)
    assert np.abs(frame_steps(before, window.frames)).max() < 1e-4


def test_moving_the_origin_changes_nothing(window):
    moved = copy.deepcopy(window)
    moved.recentre()
    for each in (window, moved):
        solver.optimise(each, each.observations, 3)
    assert np.linalg.norm(moved.origin) > 0.5
    assert_allclose(moved.odom_poses(moved.frames), window.odom_poses(window.frames), atol=1e-6)


@pytest.mark.parametrize(("max_landmarks", "max_observations"), [(30, 10_000), (1000, 300)])
def test_selection_keeps_both_limits_and_serves_every_frame(window, max_landmarks, max_observations):
    indices = window.indices(window.observations)
    chosen = indices[selection.select(window.landmarks, indices, max_landmarks, max_observations)]
    landmarks = len(np.unique(chosen[:, 1]))
    assert landmarks <= max_landmarks and len(chosen) <= max_observations
    assert landmarks == max_landmarks or len(chosen) > max_observations - 2 * len(window.frames)
    assert np.bincount(chosen[:, 0], minlength=len(window.frames)).min() >= 10


def test_selection_prefers_long_tracks_and_shuns_outliers():
    landmarks, indices = np.zeros(3, LANDMARK), np.array([[0, 0], [1, 0], *([k, n] for n in (1, 2) for k in range(3))])
    landmarks["outliers"] = [0, 1, 0]
    assert selection.select(landmarks, indices, 1, 100).tolist() == [False] * 5 + [True] * 3

"""Robust losses, the ADMM update, voxels, easing and tables, against gtsam, SciPy and closed forms."""

import gtsam
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, kernel
from d2swarm_core.messages.odometry import Odometry
from d2swarm_estimation import admm, robust, tables, voxels
from d2swarm_estimation.easing import Easing


def _poses(vectors):
    return lie.pose(Rotation.from_rotvec(vectors[..., :3]).as_matrix(), vectors[..., 3:])


def test_robust_losses_are_gtsams_on_arrays_and_in_kernels():
    @kernel
    def compiled(chi2):
        return robust.huber_weight(chi2, 2.25), robust.cauchy_weight(chi2, 2.25), robust.cauchy_loss(chi2, 2.25)

    errors, kinds = np.array([0.0, 0.3, 1.5, 4.0, 1e3]), gtsam.noiseModel.mEstimator
    huber, cauchy = kinds.Huber(1.5), kinds.Cauchy(1.5)
    expected = np.array([(huber.weight(error), cauchy.weight(error), 2 * cauchy.loss(error)) for error in errors])
    assert np.allclose(np.transpose(compiled.py_func(errors**2)), expected)
    assert np.allclose([compiled(error**2) for error in errors], expected)


@pytest.mark.parametrize("step", [0.5, 1.0])
def test_two_drones_reach_the_joint_optimum_with_late_duals(step):
    rng = np.random.default_rng(0)
    means, weights, duals = rng.normal(size=(2, 5)), rng.uniform(0.5, 3, (2, 5)), np.zeros((2, 5))
    heard = [duals] * 3
    for _ in range(400):
        targets = heard[-3][::-1]
        estimates = (weights * means + targets) / (weights + 1)
        duals, residuals = admm.updated_duals(duals, targets, estimates, step)
        heard.append(duals)
    assert np.allclose(estimates, np.average(means, axis=0, weights=weights))
    assert np.allclose(residuals, 0, atol=1e-8)


def test_poses_are_updated_as_vectors_are_near_any_pose():
    rng = np.random.default_rng(1)
    base, (duals, targets, estimates) = _poses(rng.normal(size=6)), 1e-3 * rng.normal(size=(3, 4, 6))
    reflections = admm.reflected_poses(base @ _poses(estimates), base @ _poses(targets))
    expected = base @ _poses(admm.updated_duals(duals, targets, estimates, 0.8)[0])
    assert np.allclose(admm.relaxed_poses(base @ _poses(duals), reflections, 0.8), expected, rtol=0, atol=1e-5)


def test_voxels_are_told_apart_as_by_their_indices():
    points = np.random.default_rng(2).uniform(-2, 2, (3000, 4))
    first = np.sort(np.unique(np.floor(points[:, :3] / 0.25), axis=0, return_index=True)[1])
    assert np.array_equal(voxels.thinned(points, 0.25), points[first])
    keys, table = voxels.voxel_keys(points[first], 0.25), voxels.new_table(len(first))
    voxels.index_keys(table, keys)
    found = [table[voxels.find_row(table, voxels.voxel_key(*point[:3] / 0.25, 0)), 1] for point in points[first]]
    assert found == list(range(len(first)))


def test_a_jump_is_eased_in_at_the_given_rates_and_covered_by_the_covariance():
    before, after = _poses(np.array([[0, 0, 0.3, 20, 5, 1], [0, 0, 0.4, 20.6, 5.8, 1]]))
    easing, published = Easing(0, speed=0.5, turn_rate=0.1), []
    easing.hold_back(before, after)
    for n in range(25):
        vectors = np.zeros((5, 3))
        estimate = Odometry(n * NS_PER_S // 10, 0, after, *vectors, np.zeros((6, 6)), np.zeros((3, 3)))
        published.append(easing.eased(estimate))
    poses = np.array([each.T_odom_imu for each in published])
    assert np.allclose(poses[0], before) and np.allclose(poses[-1], after)
    assert np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1).max() == pytest.approx(0.05)
    assert np.diff(Rotation.from_matrix(poses[:, :3, :3]).as_rotvec()[:, 2]).max() == pytest.approx(0.01)
    assert np.trace(published[10].covariance[3:, 3:]) == pytest.approx(0.5**2)
    assert np.allclose(easing.take_eased(), [0, 0, -0.1, -0.6, -0.8, 0])
    assert not easing.take_eased().any()


@pytest.mark.parametrize("seed", range(20))
def test_rows_are_found_as_a_dictionary_and_numpy_find_them(seed):
    rng = np.random.default_rng(seed)
    ids = np.sort(rng.choice(40, seed, replace=False))
    wanted = np.concatenate([ids, np.arange(-2, 42), rng.integers(0, 40, 50)])
    rows = {id: row for row, id in enumerate(ids.tolist())}
    assert tables.find_rows(ids, wanted).tolist() == [rows.get(id, -1) for id in wanted.tolist()]
    assert tables.first_rows(wanted[-seed:]).tolist() == np.unique(wanted[-seed:], return_index=True)[1].tolist()

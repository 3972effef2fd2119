import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from d2swarm_lio.mapping.plane_map import PlaneMap
from d2swarm_lio.mapping.registration import fit_planes, normal_equations
from support import numeric_jacobian


def on_box(rng, count, half_size=(5, 4, 2), faces=(0, 1, 2)):
    """Noisy points on those walls of a room that lie across the given axes."""
    points, axes = rng.uniform(-1, 1, (count, 3)), rng.choice(faces, count)
    points[np.arange(count), axes] = rng.choice([-1, 1], count)
    return points * half_size + rng.normal(0, 0.02, (count, 3))


def mapped(points, capacity=200_000):
    planes = PlaneMap(capacity)
    planes.add(points)
    return planes


@pytest.mark.parametrize("seed", range(8))
def test_a_plane_is_found_in_any_attitude_far_from_the_origin(seed):
    rng = np.random.default_rng(seed)
    R = Rotation.random(random_state=seed).as_matrix() if seed > 2 else np.roll(np.eye(3), seed, axis=0)
    centre = rng.uniform(-1e4, 1e4, 3)
    local = np.column_stack([rng.uniform(-4, 4, (8000, 2)), rng.normal(0, 0.02, 8000)])
    probes = (local[:200] * (0.7, 0.7, 0)) @ R.T + centre
    planes = mapped(local @ R.T + centre).planes_at(probes, 0.0)
    assert (planes[:, 4] > 0).all()
    assert np.median(np.abs(planes[:, :3] @ R[:, 2])) > np.cos(np.radians(0.5))
    assert np.abs((planes[:, :3] * probes).sum(axis=1) + planes[:, 3]).mean() < 0.005


def test_lines_and_distant_points_have_no_plane_and_clutter_has_little_weight():
    rng = np.random.default_rng(0)
    line = np.outer(np.linspace(0, 9, 2000), (0.6, 0.8, 0)) + rng.normal(0, 0.02, (2000, 3))
    assert not mapped(line).planes_at(line, 0.0)[:, 4].any()
    bush = rng.uniform(-3, 3, (20_000, 3))
    variances = mapped(bush).planes_at(bush, 0.0)[:, 4]
    assert np.sum(0.02**2 / variances[variances > 0]) < 0.03 * len(bush)
    assert not mapped(on_box(rng, 9000)).planes_at(np.array([[0, 0, 1.6]]), 0.0)[:, 4].any()


def test_a_full_map_forgets_the_oldest_part():
    floor = np.random.default_rng(0).uniform(0, 4, (500, 3)) * (1, 1, 0)
    planes, patches = PlaneMap(5000), [floor + np.array([10.0 * k, 0, 0]) for k in range(60)]
    for stamp, patch in enumerate(patches):
        planes.add(patch, stamp)
        assert planes.size <= 5000

    def is_known(k):
        return np.mean(planes.planes_at(patches[k], 0.0)[:, 4] > 0) > 0.9

    assert is_known(59) and is_known(55) and not is_known(0)
    planes.forget_before(58)
    assert is_known(58) and not is_known(57)


def test_normal_equations_against_finite_differences():
    rng = np.random.default_rng(0)
    points, normals = rng.normal(0, 5, (40, 3)), Rotation.random(40, random_state=1).as_matrix()[:, 0]
    planes = np.column_stack([normals, rng.normal(size=40), rng.uniform(0.1, 1, 40)])
    R, p = Rotation.random(random_state=2).as_matrix(), rng.normal(size=3)

    def residuals(delta):
        moved = Rotation.from_rotvec(delta[:3]).apply(points @ R.T) + p + delta[3:]
        return ((moved * normals).sum(axis=1) + planes[:, 3]) / np.sqrt(planes[:, 4])

    J = numeric_jacobian(residuals, 6)
    information, gradient, _, matches = normal_equations(points, planes, np.array(R, order="C"), p, 1e12)
    assert matches == 40
    np.testing.assert_allclose(information, J.T @ J, rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(gradient, J.T @ residuals(np.zeros(6)), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(("faces", "free"), [((0, 1, 2), []), ((1, 2), [3]), ((2,), [2, 3, 4])])
def test_degenerate_directions_get_no_information(faces, free):
    rng = np.random.default_rng(0)
    planes, points = mapped(on_box(rng, 20_000, faces=faces)), on_box(rng, 3000, faces=faces)
    fit = fit_planes(points, planes.planes_at(points, 0.0), np.eye(3), np.zeros(3), 0.0)
    assert fit.degenerate == bool(free)
    assert np.linalg.matrix_rank(fit.information, tol=1.0) == 6 - len(free)
    assert np.flatnonzero(fit.information.diagonal() < 1e3).tolist() == free

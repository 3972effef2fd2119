import gtsam
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from support import numeric_jacobian

vectors = st.tuples(*[st.floats(-1.8, 1.8)] * 3).map(np.array)


@given(vectors)
def test_rotations_agree_with_scipy(phi):
    rotation = Rotation.from_rotvec(phi)
    assert_allclose(lie.so3_exp(phi), rotation.as_matrix(), atol=1e-12)
    assert_allclose(lie.so3_log(rotation.as_matrix()), phi, atol=1e-9)
    assert_allclose(lie.to_quaternion(rotation.as_matrix()), rotation.as_quat(canonical=True), atol=1e-12)
    assert_allclose(lie.from_quaternion(3 * rotation.as_quat()), rotation.as_matrix(), atol=1e-12)


@given(vectors)
def test_right_jacobian_agrees_with_finite_differences(phi):
    numeric = numeric_jacobian(lambda d: lie.so3_log(lie.so3_exp(-phi) @ lie.so3_exp(phi + d)), 3)
    assert_allclose(lie.right_jacobian(phi), numeric, atol=1e-6)
    assert_allclose(lie.right_jacobian_inverse(phi) @ numeric, np.eye(3), atol=1e-6)


@given(vectors, vectors)
def test_poses_agree_with_gtsam(phi, rho):
    xi = np.r_[phi, rho]
    T, reference = lie.se3_exp(xi), gtsam.Pose3.Expmap(xi)
    assert_allclose(T, reference.matrix(), atol=1e-7)
    assert_allclose(lie.se3_log(T), xi, atol=1e-7)
    assert_allclose(lie.adjoint(T), reference.AdjointMap(), atol=1e-7)
    assert_allclose(lie.inverse(np.stack([T, T]))[1], reference.inverse().matrix(), atol=1e-7)


def test_level_rotation_turns_any_direction_up():
    for up in [*np.random.default_rng(0).normal(size=(20, 3)), np.array([0.0, 0.0, -2.0])]:
        assert_allclose(lie.level_rotation(up) @ up, [0, 0, np.linalg.norm(up)], atol=1e-9)

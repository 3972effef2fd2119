"""Lenses against OpenCV, the papers' formulas and each other, and there and back again."""

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from d2swarm_core.arrays import normalised
from d2swarm_core.lenses import DoubleSphere, Equidistant, ExtendedUnified, RadialTangential, Unified

CENTRE = (300.0, 310.0, 320.0, 240.0)
K = np.array([[300.0, 0, 320], [0, 310, 240], [0, 0, 1]])
ORIGIN = np.zeros(3)


def cone(degrees, count=400):
    """Directions up to this angle from the axis, the axis itself first."""
    angle, around = np.linspace(0, np.radians(degrees), count), 2.4 * np.arange(count)
    return np.column_stack([np.sin(angle) * np.cos(around), np.sin(angle) * np.sin(around), np.cos(angle)])


def between(low, high):
    return st.floats(low, high, allow_subnormal=False)


def lenses(model, *ranges):
    return st.builds(model, *map(st.just, CENTRE), *(between(*each) for each in ranges))


ANY_LENS = st.one_of(
    lenses(RadialTangential, (-1.1, 0.5), (-0.3, 1.6), (-0.002, 0.002), (-0.002, 0.002), (-0.1, 0.1)),
    lenses(Equidistant, (-0.1, 0.1), (-0.05, 0.05), (-0.05, 0.01), (-0.001, 0.01)),
    lenses(Unified, (0, 3.7), (-0.3, 1.2), (0, 15), (-0.002, 0.002), (-0.002, 0.002)),
    lenses(DoubleSphere, (-0.5, 0.9), (0, 1)),
    lenses(ExtendedUnified, (0, 1), (0.5, 2)),
)


@pytest.mark.parametrize(
    "coefficients",
    [
        (-0.28, 0.074, 2e-4, 2e-5, 0),
        (-1.04, 1.59, -0.02, 0.029, 0),
        (0.1, -0.05, 1e-3, -2e-3, 0.02),
        (0.5, -2.6, 5e-4, -3e-4, 1.5, 0.4, -2.4, 1.4),
    ],
)
def test_radial_tangential_is_opencvs(coefficients):
    lens, bearings = RadialTangential(*CENTRE, *coefficients), cone(38)
    pixels = cv2.projectPoints(bearings, ORIGIN, ORIGIN, K, np.array(coefficients, float))[0].reshape(-1, 2)
    assert np.allclose(lens.project(3 * bearings), pixels, atol=1e-8)
    assert np.allclose(lens.unproject(pixels), bearings, atol=1e-8)


def test_equidistant_is_opencvs():
    coefficients, bearings = (-0.0068, 0.045, -0.0435, 0.0084), cone(85)
    pixels = cv2.fisheye.projectPoints(bearings[None], ORIGIN, ORIGIN, K, np.array(coefficients))[0].reshape(-1, 2)
    assert np.allclose(Equidistant(*CENTRE, *coefficients).project(bearings), pixels, atol=1e-8)
    assert np.allclose(Equidistant(*CENTRE, *coefficients).unproject(pixels), bearings, atol=1e-8)


def test_unified_is_a_pinhole_behind_a_sphere():
    xi, coefficients, bearings = 2.2, (-0.18, 0.75, -9e-4, 2e-5), cone(110)
    pixels = cv2.projectPoints(bearings, ORIGIN, np.array([0, 0, xi]), K, np.array(coefficients))[0].reshape(-1, 2)
    assert np.allclose(Unified(*CENTRE, xi, *coefficients).project(5 * bearings), pixels, atol=1e-8)
    assert np.allclose(Unified(*CENTRE, xi, *coefficients).unproject(pixels), bearings, atol=1e-8)


def test_double_sphere_is_a_pinhole_behind_two_spheres():
    xi, alpha, bearings = -0.17, 0.59, cone(110)
    second = normalised(bearings + np.array([0, 0, xi]))
    scaled = K @ np.diag([1 / (1 - alpha), 1 / (1 - alpha), 1])
    pixels = cv2.projectPoints(second, ORIGIN, np.array([0, 0, alpha / (1 - alpha)]), scaled, None)[0].reshape(-1, 2)
    assert np.allclose(DoubleSphere(*CENTRE, xi, alpha).project(5 * bearings), pixels, atol=1e-8)


def test_extended_unified_is_unified_on_stretched_directions():
    alpha, beta, bearings = 0.6, 1.13, cone(110)
    scale = 1 / ((1 - alpha) * np.sqrt(beta))
    unified = Unified(300 * scale, 310 * scale, 320, 240, alpha / (1 - alpha))
    pixels = unified.project(bearings * (np.sqrt(beta), np.sqrt(beta), 1))
    assert np.allclose(ExtendedUnified(*CENTRE, alpha, beta).project(bearings), pixels, atol=1e-8)


@pytest.mark.parametrize(
    "lens",
    [
        Equidistant(*CENTRE, 0.003, -0.001),
        Unified(*CENTRE, 1.8, -0.06, 0.17, 7e-4, 6e-4),
        DoubleSphere(*CENTRE, -0.17, 0.59),
        ExtendedUnified(*CENTRE, 0.6, 1.1),
    ],
)
def test_fisheyes_see_past_180_degrees(lens):
    assert np.allclose(lens.unproject(lens.project(cone(115))), cone(115), atol=1e-8)


@given(ANY_LENS)
def test_a_direction_comes_back_or_has_no_pixel(lens):
    """So no two directions share a pixel, however the distortion folds."""
    bearings = cone(179)
    pixels = lens.project(bearings)
    inside = (np.abs(pixels - CENTRE[2:]) < 700).all(axis=1)
    assert inside[:50].all()
    assert np.allclose(lens.unproject(pixels[inside]), bearings[inside], atol=1e-5)


@given(ANY_LENS)
def test_a_pixel_comes_back_or_has_no_direction(lens):
    pixels = np.random.default_rng(0).uniform((-200, -200), (840, 680), (300, 2))
    bearings = lens.unproject(pixels)
    seen = np.isfinite(bearings).all(axis=1)
    assert np.allclose(np.linalg.norm(bearings[seen], axis=1), 1)
    assert np.allclose(lens.project(bearings[seen]), pixels[seen], atol=1e-3)


@given(ANY_LENS)
def test_no_rows_and_nan_rows(lens):
    assert lens.project(np.empty((0, 3))).shape == (0, 2)
    assert lens.unproject(np.empty((0, 2))).shape == (0, 3)
    assert np.isnan(lens.project(np.full((1, 3), np.nan))).all()
    assert np.isnan(lens.unproject(np.full((1, 2), np.nan))).all()

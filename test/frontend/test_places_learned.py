"""Learned extractors. XFeat runs with its real weights; the other networks are stood in for by made-up sessions."""

from types import SimpleNamespace

import cv2
import numpy as np
import onnxruntime
import pytest
from pydantic import ValidationError

from d2swarm_core import lie
from d2swarm_core.errors import InputError
from d2swarm_core.settings.places import PlacesSettings
from d2swarm_frontend.places.describer import Describer
from d2swarm_frontend.places.learned import LearnedPoints
from d2swarm_frontend.places.matching import best_match
from d2swarm_frontend.places.views import make_views
from d2swarm_tools.models import export
from places_bench import RIGS, at, describe, pose_error

HERE, THERE = at(1.5, 0.0, yaw=10, roll=8), at(1.8, -0.3, 1.6, yaw=20, roll=-15)


@pytest.fixture
def xfeat(shared):
    return str(shared / "data/models/xfeat_480x640.onnx")


@pytest.fixture
def made_up(monkeypatch, tmp_path):
    """Makes a file stand for a network with this input and function."""

    def install(shape, function):
        def session(path, options, providers):
            install.providers = providers
            inputs = [SimpleNamespace(name="image", type="tensor(float)", shape=shape)]
            return SimpleNamespace(get_inputs=lambda: inputs, run=lambda _, feed: function(feed["image"]))

        monkeypatch.setattr(onnxruntime, "InferenceSession", session)
        (tmp_path / "model.onnx").touch()
        return str(tmp_path / "model.onnx")

    return install


@pytest.mark.parametrize("rig", ["stereo", "upside down"])
def test_xfeat_matches(xfeat, rig):
    settings = {"points": "xfeat", "points_model": xfeat}
    match = best_match([describe("stereo", HERE, **settings)], describe(rig, THERE, **settings))
    metres, degrees = pose_error(match.T_a_b, lie.inverse(HERE) @ THERE)
    assert metres < 0.05 and degrees < 0.7


def test_superpoints_cells_become_bearings_of_the_camera(made_up):
    def brightest(image):
        cells = image[0, 0].reshape(60, 8, 80, 8).transpose(1, 3, 0, 2).reshape(1, 64, 60, 80)
        return [np.concatenate([12 * cells, np.full((1, 1, 60, 80), 12)], axis=1), np.ones((1, 256, 60, 80))]

    extractor = LearnedPoints("superpoint", made_up([1, 1, "height", "width"], brightest))
    (view,) = make_views(RIGS["mono"])
    y, x = np.mgrid[: view.camera.height, : view.camera.width]
    image = np.uint8(255 * np.exp(-((x - 411) ** 2 + (y - 140) ** 2) / 8))
    found = extractor.extract(view, image, np.array([0.6, 0.8, 0.0]), 10)
    np.testing.assert_allclose(view.lens.project(found.bearings), [[411, 140]], atol=0.4)


def _thumbnail(image):
    small = cv2.resize(image.squeeze(), (16, 12), interpolation=cv2.INTER_AREA)
    return [(small - small.mean()).reshape(1, -1)]


def _tokens(image):
    """Like a network's, they see beyond their patch, and bear a shift of some pixels."""
    small = cv2.GaussianBlur(cv2.resize(image[0, 0], (22, 16), interpolation=cv2.INTER_AREA), (3, 3), 0)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(small - small.mean(), 4), (9, 9))
    return [windows.reshape(1, 352, 81) + np.float32(0.01)]


@pytest.mark.parametrize(
    ("kind", "shape", "function"),
    [
        ("netvlad", [1, 240, 320, 1], _thumbnail),
        ("netvlad", [1, 1, 240, 320], _thumbnail),
        ("dinov2", [1, 3, "height", "width"], _tokens),
    ],
)
def test_signature_networks_see_an_upright_image_and_tell_places_apart(made_up, kind, shape, function):
    settings = {"signature": kind, "signature_model": made_up(shape, function)}
    views = [("stereo", at()), ("stereo", at(roll=180)), ("stereo", at(yaw=120))]
    here, rolled, elsewhere = (np.unpackbits(describe(*view, **settings).place.signature) for view in views)
    assert np.mean(here != rolled) < np.mean(here != elsewhere)


def test_a_gpu_is_preferred(made_up, monkeypatch):
    available = ["AzureExecutionProvider", "CPUExecutionProvider", "CUDAExecutionProvider"]
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: available)
    file = made_up([1, 1, 240, 320], _thumbnail)
    Describer(1, RIGS["mono"], PlacesSettings(signature="netvlad", signature_model=file))
    assert made_up.providers == ["CUDAExecutionProvider", "CPUExecutionProvider"]


def test_a_missing_or_wrong_model_names_what_is_expected(xfeat, tmp_path):
    (tmp_path / "text.onnx").write_text("<html>Not found</html>")
    for settings, problem in [
        ({"points": "xfeat"}, "points_model: no file is named"),
        ({"points": "xfeat", "points_model": str(tmp_path / "absent")}, "there is no file"),
        ({"points": "xfeat", "points_model": str(tmp_path / "text.onnx")}, "cannot be loaded"),
        ({"points": "superpoint", "points_model": xfeat}, r"gives \(1, 64, 60, 80\)"),
        ({"signature": "netvlad", "signature_model": xfeat}, "signature_model: .* gives"),
        ({"signature": "dinov2", "signature_model": xfeat}, "signature_model: .* gives"),
    ]:
        with pytest.raises(InputError, match=f"{problem}.* needs an ONNX model with one input, a float32 image 1x"):
            Describer(1, RIGS["mono"], PlacesSettings(**settings))


def test_a_model_that_would_be_ignored_is_refused():
    with pytest.raises(ValidationError, match="rootsift uses none"):
        PlacesSettings(points_model="xfeat.onnx")


def test_getting_a_model_overwrites_nothing(tmp_path):
    (tmp_path / "mine").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        export("xfeat", tmp_path / "mine", None)
    with pytest.raises(InputError, match="Choose from: xfeat, superpoint, dinov2"):
        export("orb", tmp_path / "new", None)
    assert (tmp_path / "mine").read_text() == "mine"

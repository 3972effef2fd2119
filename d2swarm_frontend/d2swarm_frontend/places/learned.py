"""Learned extractors: SuperPoint (DeTone et al.) and XFeat (Potje et al.) for points, and NetVLAD (Arandjelović et
al.) and DINOv2 (Oquab et al.) for signatures."""

import cv2
import numpy as np

from d2swarm_core.arrays import Array, normalised
from d2swarm_frontend.places.blobs import spread
from d2swarm_frontend.places.network import Network, UprightView
from d2swarm_frontend.places.signature import SIGNATURE_BITS, ViewImage, aggregate
from d2swarm_frontend.places.views import Keypoints, View

_CELL = 8
_LEVEL = 3.0  # a blob of this level is located about as well as a network's keypoint
_MARGIN_PX = 8
_MIN_PROBABILITY = 0.015
_DIMENSIONS = {"superpoint": 256, "xfeat": 64}
_IMAGENET_MEAN, _IMAGENET_SIGMA = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])


class LearnedPoints:
    """Both networks give, for each cell of 8 x 8 pixels, a descriptor and the logits of its pixels and of none."""

    def __init__(self, kind: str, file: str) -> None:
        self.dimensions = _DIMENSIONS[kind]
        expected = (
            "one input, a float32 image 1x1xHxW with sides that are multiples of 8, and the outputs "
            f"1x65x(H/8)x(W/8) and 1x{self.dimensions}x(H/8)x(W/8)"
        )
        self._network = network = Network(kind, "points_model", file, expected, (480, 640))
        cells = (network.height / _CELL, network.width / _CELL)
        shapes = [np.shape(output) for output in network.blank_outputs]
        self._outputs = {shape[1]: n for n, shape in enumerate(shapes) if shape[2:] == cells}  # by their channels
        if not {_CELL**2 + 1, self.dimensions} <= set(self._outputs):
            raise network.refusal()

    def extract(self, view: View, image: Array, up: Array, count: int) -> Keypoints:
        upright = UprightView(view, up, self._network.height, self._network.width)
        outputs = self._network.run(upright.render(image))
        maps = {channels: outputs[n][0] for channels, n in self._outputs.items()}
        pixels, strengths = _peaks(maps[_CELL**2 + 1])
        if 1 in maps:  # XFeat's reliability
            strengths = strengths * _interpolate(maps[1], pixels)[:, 0]
        bearings = upright.bearings(pixels)
        sources = view.lens.project(bearings)
        usable = np.flatnonzero(view.owns(sources) & (view.clearance(sources) > _MARGIN_PX) & (strengths > 0))
        chosen = usable[spread(pixels[usable], strengths[usable], count)]
        level = _LEVEL + 2 * np.log2(view.pixels_per_radian / upright.pixels_per_radian)
        descriptors = _interpolate(maps[self.dimensions], pixels[chosen]).astype(np.float32)
        return Keypoints(bearings[chosen], np.full(len(chosen), level), descriptors)


def _peaks(logits: Array) -> tuple[Array, Array]:
    """The pixels where a keypoint is most probable, refined by the centre of mass around them, and how probable."""
    odds = np.exp(logits - logits.max(axis=0))
    _, rows, columns = odds.shape
    cells = (odds[:-1] / odds.sum(axis=0)).reshape(_CELL, _CELL, rows, columns)
    heat = cells.transpose(2, 0, 3, 1).reshape(rows * _CELL, columns * _CELL)
    is_peak = (heat == cv2.dilate(heat, np.ones((5, 5)))) & (heat > _MIN_PROBABILITY)
    y, x = np.add(np.nonzero(is_peak[1:-1, 1:-1]), 1)
    offsets = np.mgrid[-1:2, -1:2].reshape(2, -1).T
    around = heat[y[:, None] + offsets[:, 1], x[:, None] + offsets[:, 0]]
    return np.column_stack([x, y]) + around @ offsets / around.sum(axis=1, keepdims=True), heat[y, x]


def _interpolate(cells: Array, pixels: Array) -> Array:
    """Rows of the channels at each pixel."""
    places = np.clip((pixels + 0.5) / _CELL - 0.5, 0, np.array(cells.shape[:0:-1]) - 1.001)
    (x, y), (right, down) = places.astype(int).T, (places % 1).T
    above = cells[:, y, x] * (1 - right) + cells[:, y, x + 1] * right
    below = cells[:, y + 1, x] * (1 - right) + cells[:, y + 1, x + 1] * right
    return (above * (1 - down) + below * down).T


class NetVlad:
    def __init__(self, file: str) -> None:
        expected = "one input, a float32 image 1xCxHxW (0 to 1) or 1xHxWxC (0 to 255), and one output 1xD"
        self._network = Network("netvlad", "signature_model", file, expected, (240, 320))
        if [np.ndim(output) for output in self._network.blank_outputs] != [2]:
            raise self._network.refusal()

    def __call__(self, images: list[ViewImage], descriptors: Array) -> Array:
        """The signs of the views' summed vectors, folded or repeated to a signature's length."""
        white = 255 if self._network.channels_last else 1
        vector = sum(self._network.run(white * image)[0][0] for image in _render(images, self._network))
        folds = -(-np.size(vector) // SIGNATURE_BITS)
        return np.packbits(np.resize(vector, (folds, SIGNATURE_BITS)).sum(axis=0) > 0)


class Dinov2:
    def __init__(self, file: str) -> None:
        expected = "one input, a float32 image 1x3xHxW with sides that are multiples of 14, and tokens 1xNxD as output"
        self._network = Network("dinov2", "signature_model", file, expected, (224, 308))
        tokens = self._network.blank_outputs[0]
        self._patches = (self._network.height // 14) * (self._network.width // 14)
        if np.ndim(tokens) != 3 or tokens.shape[1] < self._patches:
            raise self._network.refusal()

    def __call__(self, images: list[ViewImage], descriptors: Array) -> Array:
        """The patch tokens, aggregated as local descriptors are."""
        inputs = [(image - _IMAGENET_MEAN) / _IMAGENET_SIGMA for image in _render(images, self._network)]
        return aggregate(normalised(np.vstack([self._network.run(one)[0][0, -self._patches :] for one in inputs])))


def _render(images: list[ViewImage], network: Network) -> list[Array]:
    return [UprightView(view, up, network.height, network.width).render(image) for view, image, up in images]

"""The default extractor: RootSIFT (Lowe; Arandjelović and Zisserman) on patches that stand upright against gravity.

Each patch is sampled on the plane that touches the unit sphere at its bearing, which undoes any lens and any mount.
"""

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel, normalised
from d2swarm_frontend.places.blobs import find_blobs, spread
from d2swarm_frontend.places.pyramid import STEP
from d2swarm_frontend.places.views import Keypoints, View, tangents

_SIDE = 16  # gradients along a patch
_SPACING = 1.5  # between them, in pixels of the keypoint's level
_STEEP = np.sin(np.radians(68))  # nearer to straight up or down, gravity no longer says which way a patch stands
_DIRECTIONS = np.array([(np.cos(k * np.pi / 4), np.sin(k * np.pi / 4)) for k in range(8)], np.float32)


def _pooling() -> tuple[Array, Array]:
    """Weights of each gradient in the 4 x 4 cells, and in the patch's middle."""
    position = (np.arange(_SIDE) + 0.5) * 4 / _SIDE - 2
    cells = np.maximum(1 - np.abs(position[:, None] - (np.arange(4) - 1.5)), 0) * np.exp(-(position[:, None] ** 2) / 8)
    middle = np.exp(-(position**2) / 1.5)
    return np.kron(cells, cells).astype(np.float32), np.kron(middle, middle).astype(np.float32)


_CELL_WEIGHTS, _MIDDLE_WEIGHTS = _pooling()


class RootSift:
    dimensions = 128

    def extract(self, view: View, image: Array, up: Array, count: int) -> Keypoints:
        """`up` is in the camera's frame, and the view's pyramid holds the image."""
        pixels, levels, contrasts = find_blobs(view.pyramid)
        usable = np.flatnonzero(view.owns(pixels) & (view.clearance(pixels) > 3 + 5 * STEP**levels))
        chosen = usable[spread(pixels[usable], contrasts[usable], count)]
        pixels, levels = pixels[chosen], levels[chosen]

        bearings = view.lens.unproject(pixels)
        _, axes = view.pixel_axes(bearings, *tangents(bearings, -up))
        axes *= (_SPACING * STEP**levels / np.sqrt(np.abs(np.linalg.det(axes))))[:, None, None]
        nearest = np.rint(levels).astype(np.int64)
        steep = np.abs(bearings @ up) > _STEEP
        if steep.any():
            axes[steep] @= _main_direction(view.pyramid.patches(nearest[steep], pixels[steep], axes[steep], _SIDE + 2))
        return Keypoints(bearings, levels, _describe(view.pyramid.patches(nearest, pixels, axes, _SIDE + 2)))


def _directed_gradients(patches: Array, weights: Array) -> Array:
    """Each gradient split between the two nearest of eight directions, then summed by weights: (8, n, ...)."""
    shares = np.empty((8, len(patches), _SIDE**2), np.float32)
    _split_directions(patches, _DIRECTIONS, np.empty((2, _SIDE**2), np.float32), shares)
    return shares @ weights


@in_place_kernel
def _split_directions(patches: Array, directions: Array, gradients: Array, shares: Array) -> None:
    xs, ys = gradients[0], gradients[1]
    for n in range(len(patches)):
        for row in range(_SIDE):
            for column in range(patches.shape[2] - 2):
                at = np.uint64(row * _SIDE + column)
                xs[at] = patches[n, row + 1, column + 2] - patches[n, row + 1, column]
                ys[at] = patches[n, row + 2, column + 1] - patches[n, row, column + 1]
        for k in range(len(directions)):
            cosine, sine, share = directions[k, 0], directions[k, 1], shares[k, n]
            for i in range(len(share)):
                excess = cosine * xs[i] + sine * ys[i] - abs(cosine * ys[i] - sine * xs[i])
                share[i] = np.float32(0.5) * (excess + abs(excess))


def _main_direction(patches: Array) -> Array:
    """Rotations (n, 2, 2) onto the peak of each patch's gradient directions."""
    histogram = _directed_gradients(patches, _MIDDLE_WEIGHTS)
    peak = histogram.argmax(axis=0)
    before, top, after = (histogram[(peak + step) % 8, np.arange(len(peak))] for step in (-1, 0, 1))
    angles = np.pi / 4 * (peak + (after - before) / (before + top + after + 1e-6))
    return np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]]).transpose(2, 0, 1)


def _describe(patches: Array) -> Array:
    histograms = _directed_gradients(patches, _CELL_WEIGHTS).transpose(1, 0, 2).reshape(len(patches), 128)
    return np.sqrt(np.minimum(normalised(histograms + np.float32(1e-3)), np.float32(0.2)))

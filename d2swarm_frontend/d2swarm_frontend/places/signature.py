"""The default global descriptor: VLAD (Jégou et al.) over random words, so that it needs no trained vocabulary.

A trained vocabulary knows where descriptors lie. Here each image's descriptors are centred on their own mean instead,
after which random directions divide them evenly enough.
"""

import functools

import numpy as np

from d2swarm_core.arrays import Array, normalised
from d2swarm_core.messages.places import SIGNATURE_BYTES
from d2swarm_frontend.places.views import View

ViewImage = tuple[View, Array, Array]  # a view, its image, and up in its frame

SIGNATURE_BITS = 8 * SIGNATURE_BYTES
_WORDS = 256
_WORDS_PER_DESCRIPTOR = 4


@functools.cache
def _random_directions(dimensions: int) -> tuple[Array, Array]:
    """The words, and the axes of the residuals. RandomState gives the same numbers in every release of numpy."""
    draws = np.random.RandomState(0).standard_normal((_WORDS + SIGNATURE_BITS // _WORDS, dimensions))
    directions = normalised(draws).astype(np.float32)
    return directions[:_WORDS], directions[_WORDS:]


def vlad(images: list[ViewImage], descriptors: Array) -> Array:
    return aggregate(descriptors)


def aggregate(descriptors: Array) -> Array:
    """The signature of unit descriptors, as packed bits."""
    words, axes = _random_directions(descriptors.shape[1])
    centred = normalised(descriptors - descriptors.mean(axis=0) + np.float32(1e-6))
    affinities = centred @ words.T
    affinities /= affinities.std(axis=0) + np.float32(1e-6)
    least = np.partition(affinities, -_WORDS_PER_DESCRIPTOR, axis=1)[:, -_WORDS_PER_DESCRIPTOR, None]
    sums = (affinities >= least).T.astype(np.float32) @ centred
    typical = normalised(words @ (centred.T @ centred) + np.float32(1e-9))  # what a word's members have in common
    residuals = sums - np.sum(sums * typical, axis=1, keepdims=True) * typical
    return np.packbits(residuals @ axes.T > 0)

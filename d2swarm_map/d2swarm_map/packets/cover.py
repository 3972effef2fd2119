"""MKCS-VIP: the few landmarks that still constrain every keyframe (Sect. IV-C.2)."""

import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_core.messages.packets import Subgraph
from d2swarm_map.packets.factors import with_observations

COVER = 80  # landmarks in each keyframe
_LEAST_KEYFRAMES = 4  # a track is not shortened below this


def select(subgraph: Subgraph) -> Subgraph:
    in_view = subgraph.seen.sum(axis=1) > 0
    in_view[in_view.sum(axis=1) < 2] = False  # a landmark in one keyframe ties it to nothing
    chosen = min_k_cover(in_view, COVER)
    landmarks, _, keyframes = np.nonzero(subgraph.seen)
    return with_observations(subgraph, chosen[landmarks, keyframes])


def warm_up() -> None:
    min_k_cover(np.ones((2, 2), bool), 1)


@kernel
def min_k_cover(in_view: Array, cover: int) -> Array:
    """A part of `in_view` (landmarks by keyframes) with `cover` landmarks in each keyframe that has as many."""
    landmarks, keyframes = in_view.shape
    chosen, lengths = np.zeros((landmarks, keyframes), np.bool_), np.zeros(landmarks, np.int64)
    lacking = np.full(keyframes, cover)
    while True:
        best, best_gain = 0, 0
        for i in range(landmarks):
            gain = 0
            for k in range(keyframes if lengths[i] == 0 else 0):
                gain += in_view[i, k] and lacking[k] > 0
            if gain > best_gain:
                best, best_gain = i, gain
        if best_gain == 0:
            break
        for k in range(keyframes):
            if in_view[best, k]:
                chosen[best, k] = True
                lengths[best] += 1
                lacking[k] -= 1
    for k in range(1, keyframes - 1):  # the first and last tie the packet to its neighbours, and keep their surplus
        for _ in range(-lacking[k]):
            longest, length = -1, _LEAST_KEYFRAMES
            for i in range(landmarks):
                if chosen[i, k] and lengths[i] > length:
                    longest, length = i, lengths[i]
            if longest >= 0:
                chosen[longest, k] = False
                lengths[longest] -= 1
    return chosen

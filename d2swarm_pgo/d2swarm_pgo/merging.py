"""Which segments form one map, by the loop edges for and against."""

import numpy as np

from d2swarm_core.arrays import Array

_LEAST_RIVAL = 3  # edges in a rejected cluster, for it to count against a merge. Fewer may agree by chance
_MARGIN = 2.0  # of the weight for a merge over that against it


def frames_and_maps(
    segments: Array, counts: Array, weights: Array, accepted: Array, quorum: int
) -> tuple[dict[int, int], dict[int, int]]:
    """For each segment, the lowest that enough accepted edges tie it to; and the same without contested ties.

    Each row of the arguments is a cluster between two segments.
    """
    ids, ends = np.unique(segments, return_inverse=True)
    a, b = ends.reshape(-1, 2).T
    evidence = np.zeros((len(ids), len(ids), 3))
    against = ~accepted & (counts >= _LEAST_RIVAL)
    np.add.at(evidence, (a, b), np.column_stack([counts * accepted, weights * accepted, weights * against]))
    evidence += evidence.transpose(1, 0, 2)
    frames, maps = (ids[_lowest_joined(evidence.copy(), quorum, margin)].tolist() for margin in (0.0, _MARGIN))
    return dict(zip(ids.tolist(), frames, strict=True)), dict(zip(ids.tolist(), maps, strict=True))


def _lowest_joined(evidence: Array, quorum: int, margin: float) -> Array:
    """Join the two groups with the best evidence, pool what they have with the others, and so on."""
    lowest = np.arange(len(evidence))
    while True:
        counts, weight_for, weight_against = evidence.transpose(2, 0, 1)
        surplus = np.triu((weight_for - margin * weight_against) * (counts >= quorum), 1)
        low, high = np.unravel_index(np.argmax(surplus), surplus.shape)
        if surplus[low, high] <= 0:
            return lowest
        evidence[low] += evidence[high]
        evidence[:, low] += evidence[:, high]
        evidence[high] = evidence[:, high] = 0.0
        lowest[lowest == high] = low

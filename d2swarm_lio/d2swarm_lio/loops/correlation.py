"""Global registration of two outlines: every heading and shift is scored (correlative matching, Olson 2009)."""

from dataclasses import dataclass

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array, kernel
from d2swarm_core.messages.scan_places import NO_DIRECTION, ScanSummary
from d2swarm_lio.loops.outline import RADIUS_CELLS, levelled, positions_m, spread

_HEADINGS = 120
_SHIFT = 16  # cells between the two centres, at most
_SIDE = 2 * (RADIUS_CELLS + _SHIFT + 1)
_CHANNELS = 12  # directions of normals; one more is for cells that have none
_QUERY_CELLS, _FULL = 85, 3  # so that a score fits a byte
_REACH_CELLS, _PARALLEL_DEG = 1.7, 20  # further off, a cell scores nothing
_FEWEST_CELLS = 12
_MOST_SCALE = 2.0  # between the two cell sizes
_DISTINCT_HEADINGS, _DISTINCT_CELLS = 4, 4
_GUESSES = 3
_YAWS = np.arange(_HEADINGS) * (2 * np.pi / _HEADINGS)
_AROUND = np.array([x + 1j * y for x in (-1, 0, 1) for y in (-1, 0, 1)])


@dataclass(frozen=True, eq=False)
class Guess:
    T_place_query: Array  # between the IMU frames. Outlines say nothing of the height
    score: float  # the share of the query's outline that lies on the place's


def guesses(place: ScanSummary, query: ScanSummary) -> list[Guess]:
    """The best few distinct alignments, best first; none if the outlines are too small, or differ much in size."""
    cell_m = max(place.cell_m, query.cell_m)
    if min(len(place.outline), len(query.outline)) < _FEWEST_CELLS:
        return []
    if cell_m > _MOST_SCALE * min(place.cell_m, query.cell_m):
        return []
    cells = spread(query.outline, _QUERY_CELLS)
    turned = np.exp(1j * _YAWS)[:, None] * positions_m(cells, query.cell_m / cell_m)
    channels = np.round((cells[:, 2] + np.degrees(_YAWS)[:, None]) * (_CHANNELS / 180)).astype(np.intp) % _CHANNELS
    channels[:, cells[:, 2] == NO_DIRECTION] = _CHANNELS
    starts = channels * _SIDE**2 + _index(turned) - _SHIFT * (_SIDE + 1)
    scores = _correlate(_likelihoods(place, cell_m), starts).reshape(_HEADINGS, 2 * _SHIFT, _SIDE)
    scores = np.ascontiguousarray(scores[:, :, : 2 * _SHIFT])

    found: list[Guess] = []
    for _ in range(_GUESSES):
        heading, x, y = map(int, np.unravel_index(scores.argmax(), scores.shape))
        score = int(scores[heading, x, y]) / (_FULL * len(cells))
        step = lie.pose(lie.yaw_rotation(_YAWS[heading]), np.array([x - _SHIFT, y - _SHIFT, 0]) * cell_m)
        found.append(Guess(lie.inverse(levelled(place)) @ step @ levelled(query), score))
        near = (heading + np.arange(-_DISTINCT_HEADINGS, _DISTINCT_HEADINGS + 1)) % _HEADINGS
        scores[near, _around(x), _around(y)] = 0
    return found


def _around(cell: int) -> slice:
    return slice(max(cell - _DISTINCT_CELLS, 0), cell + _DISTINCT_CELLS + 1)


def _index(positions: Array) -> Array:
    """Into a flat image. Positions are clipped, because an outline may come from the radio."""
    x, y = (
        np.round(part).clip(-RADIUS_CELLS, RADIUS_CELLS).astype(np.intp) for part in (positions.real, positions.imag)
    )
    return (x + _SIDE // 2) * _SIDE + y + _SIDE // 2


def _likelihoods(place: ScanSummary, cell_m: float) -> Array:
    """For each channel, an image of what a cell of the query scores there."""
    positions, directions = positions_m(place.outline, place.cell_m / cell_m), place.outline[:, 2:].astype(np.intp)
    pixels = np.round(positions)[:, None] + _AROUND
    nearness = np.clip(_FULL * (_REACH_CELLS - np.abs(pixels - positions[:, None])), 0, _FULL)
    turns = np.abs((np.arange(_CHANNELS + 1) * (180 / _CHANNELS) - directions + 90) % 180 - 90)
    is_flat, wants_flat = directions != NO_DIRECTION, np.arange(_CHANNELS + 1) < _CHANNELS
    likeness = np.where(is_flat & wants_flat, turns < _PARALLEL_DEG, np.where(is_flat == wants_flat, 1.0, 0.5))
    cells, channels = np.nonzero(likeness)
    values = np.round(likeness[cells, channels, None] * nearness[cells]).astype(np.uint8)
    images = np.zeros((_CHANNELS + 1) * _SIDE**2, np.uint8)
    np.maximum.at(images, (channels[:, None] * _SIDE**2 + _index(pixels)[cells]).ravel(), values.ravel())
    return images


@kernel
def _correlate(images: Array, starts: Array) -> Array:
    """For each heading, the sum of the images' windows. Whole rows are added, so that the loop is one vector sum."""
    scores = np.zeros((len(starts), 2 * _SHIFT * _SIDE), np.uint8)
    for heading in range(len(starts)):
        total = scores[heading]
        for start in starts[heading]:
            window = images[start:]
            for n in range(len(total)):
                total[n] += window[n]
    return scores


def warm_up() -> None:
    _correlate(np.zeros(_SIDE**2, np.uint8), np.zeros((1, 1), np.intp))

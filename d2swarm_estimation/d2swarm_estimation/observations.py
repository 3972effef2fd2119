"""From the front-end's tracks to rows of the observation table."""

import functools

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel
from d2swarm_core.lenses import Lens
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.rig import Camera, Rig
from d2swarm_estimation.tables import LENS_SIZE, OBSERVATION

_GRID = 64  # cells across the table of a lens
_NUDGE = 1e-3


class ObservationModel:
    """Gives each bearing its weight, its image row, and its derivatives to the lens, from a table for each camera."""

    def __init__(self, rig: Rig, pixel_sigma: float) -> None:
        self.weights = np.array([camera.lens.pixels_per_radian for camera in rig.cameras]) / pixel_sigma
        self._reaches, self._tables = _tables(rig)

    def observations(self, tracks: Tracks) -> Array:
        rows = np.zeros(len(tracks.ids), OBSERVATION)
        rows["landmark"], rows["frame"], rows["camera"] = tracks.ids, tracks.t_ns, tracks.cameras
        rows["bearing"], rows["weight"] = tracks.bearings, self.weights[tracks.cameras]
        _look_up(rows, self._tables, self._reaches)
        return rows


@functools.lru_cache(maxsize=8)  # an estimator that starts again must not pause to make them
def _tables(rig: Rig) -> tuple[Array, Array]:
    reaches = [_reach(camera) for camera in rig.cameras]
    return np.array(reaches), np.array([_table(*each) for each in zip(rig.cameras, reaches, strict=True)])


def _reach(camera: Camera) -> float:
    """How far from the axis the image extends, in the stereographic projection, which holds past 180°."""
    pixels = np.stack(np.meshgrid(np.linspace(0, camera.width, 33), np.linspace(0, camera.height, 33)), -1)
    bearings = camera.lens.unproject(pixels.reshape(-1, 2))
    return min(float(np.nanmax(np.abs(bearings[:, :2] / (1 + bearings[:, 2:])))), 1.5)


def _table(camera: Camera, reach: float) -> Array:
    """Over a stereographic grid: the row, then an observation's `by_lens`. 0 outside the lens."""
    lens, plane = camera.lens, np.stack(np.meshgrid(*[np.linspace(-reach, reach, _GRID + 1)] * 2), -1).reshape(-1, 2)
    squared = np.square(plane).sum(axis=1, keepdims=True)
    bearings = np.hstack([2 * plane, 1 - squared]) / (1 + squared)
    pixels = lens.project(bearings)
    before = _rays(lens, pixels)
    by_lens = [(_rays(lens.stepped(step), pixels) - before) / _NUDGE for step in _NUDGE * np.eye(LENS_SIZE)]
    table = np.column_stack([np.clip(pixels[:, 1] / (camera.height - 1) - 0.5, -1, 1), *by_lens])
    return np.clip(np.nan_to_num(table), -10, 10).reshape(_GRID + 1, _GRID + 1, -1)


def _rays(lens: Lens, pixels: Array) -> Array:
    """Each pixel's bearing, and the logarithm of its angular width."""
    here, right, below = (lens.unproject(pixels + shift) for shift in np.eye(3, 2, -1))
    return np.column_stack([here, 0.5 * np.log(np.linalg.norm(np.cross(right - here, below - here), axis=1))])


@in_place_kernel
def _look_up(observations: Array, tables: Array, reaches: Array) -> None:
    for n in range(len(observations)):
        observation = observations[n]
        table, m = tables[observation.camera], observation.bearing
        scale = 0.5 * _GRID / (reaches[observation.camera] * (1 + m[2]))
        x, y = (
            min(_GRID - 1e-6, max(0.0, scale * m[0] + _GRID / 2)),
            min(_GRID - 1e-6, max(0.0, scale * m[1] + _GRID / 2)),
        )
        if not x + y >= 0:
            continue
        i, j = int(y), int(x)
        for k in range(table.shape[2]):
            upper = table[i, j, k] + (x - j) * (table[i, j + 1, k] - table[i, j, k])
            lower = table[i + 1, j, k] + (x - j) * (table[i + 1, j + 1, k] - table[i + 1, j, k])
            if k == 0:
                observation.row = upper + (y - i) * (lower - upper)
            else:
                observation.by_lens[(k - 1) // 4, (k - 1) % 4] = upper + (y - i) * (lower - upper)

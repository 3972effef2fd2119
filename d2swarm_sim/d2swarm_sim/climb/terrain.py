"""Rolling ground with detail at every height from 10 m to 160 m, and what a camera that looks down sees of it."""

import cv2
import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.rig import Camera
from d2swarm_sim.textures import paint_atlas

_WAVELENGTHS_M = np.geomspace(14, 330, 8)
_SLOPE = 0.05  # of each wave; together they stay so gentle that no hill hides another
_LAYERS = ((0.022, 0.5), (0.14, 2.0))  # the atlas lies on the ground twice: metres per texel, and its angle
_LEVELS = 6
_CELL_PX = 8  # rays are cast at this spacing. The ground is smooth, so where the others land is interpolated
_NOISE_GREY = 1.5


class Terrain:
    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([seed, 6])
        angles, self._phases = rng.uniform(0, 2 * np.pi, (2, len(_WAVELENGTHS_M))).astype(np.float32)
        self._waves = (np.array([np.cos(angles), np.sin(angles)]) * 2 * np.pi / _WAVELENGTHS_M).astype(np.float32)
        self._amplitudes = (_SLOPE * _WAVELENGTHS_M / (2 * np.pi)).astype(np.float32)
        self.levels = [paint_atlas(rng)]
        while len(self.levels) < _LEVELS:
            self.levels.append(cv2.pyrDown(self.levels[-1]))

    def elevation(self, xy: Array) -> Array:
        return np.sin(xy.astype(np.float32) @ self._waves + self._phases) @ self._amplitudes

    def hits(self, origin: Array, rays: Array) -> Array:
        """The x and y at which rays (n, 3) that point down meet the ground."""
        runs, xy = rays[:, :2] / np.maximum(-rays[:, 2:], 0.05), origin[None, :2]
        for _ in range(7):
            xy = origin[:2] + runs * (origin[2] - self.elevation(xy))[:, None]
        return xy


class TerrainCamera:
    def __init__(self, terrain: Terrain, camera: Camera, rng: np.random.Generator) -> None:
        self._terrain, self._camera, self._rng = terrain, camera, rng
        self._grid = (camera.height // _CELL_PX + 3, camera.width // _CELL_PX + 3)
        cells = np.indices(self._grid)[::-1].reshape(2, -1).T
        self._rays = camera.lens.unproject((cells - 0.5) * _CELL_PX - 0.5)
        self._noise = rng.normal(0, _NOISE_GREY, 2 * camera.width * camera.height).astype(np.float32)

    def expose(self, T_world_imu: Array) -> Array:
        camera, T = self._camera, T_world_imu @ self._camera.T_imu_camera
        ground = self._terrain.hits(T[:3, 3], self._rays @ T[:3, :3].T).reshape(*self._grid, 2)
        pixel_m = max(T[2, 3] - self._terrain.elevation(T[:2, 3]), 0.1) / camera.lens.pixels_per_radian
        fine, coarse = (self._layer(ground, pixel_m, *layer) for layer in _LAYERS)
        grey = cv2.addWeighted(fine, 0.6, coarse, 0.6, -26, dtype=cv2.CV_32F)
        grey += self._noise[self._rng.integers(grey.size) :][: grey.size].reshape(grey.shape)
        return cv2.convertScaleAbs(cv2.max(grey, 0))

    def _layer(self, ground: Array, pixel_m: float, texel_m: float, angle: float) -> Array:
        level = int(np.clip(np.rint(np.log2(pixel_m / texel_m)), 0, _LEVELS - 1))
        atlas, turn = (
            self._terrain.levels[level],
            np.array([[np.cos(angle), np.sin(angle)], [np.sin(angle), -np.cos(angle)]]),
        )
        texels = ground @ turn / (texel_m * 2**level) + len(atlas) / 2
        dense = cv2.resize(texels.astype(np.float32), None, fx=_CELL_PX, fy=_CELL_PX)
        inner = dense[_CELL_PX : _CELL_PX + self._camera.height, _CELL_PX : _CELL_PX + self._camera.width]
        return cv2.remap(atlas, inner, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)

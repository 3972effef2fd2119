"""What each camera of a rig contributes to a place, whatever its lens and however it is mounted."""

import copy
from dataclasses import dataclass
from typing import Protocol

import cv2
import numpy as np

from d2swarm_core.arrays import Array, normalised
from d2swarm_core.rig import Camera, Rig
from d2swarm_frontend.places.pyramid import Pyramid

_CELL = 4  # pixels in a cell of the maps below
_WIDEST = np.radians(96)  # past this a fisheye's image is squeezed, dark, or the rim of the lens
_SAME_DIRECTION = np.cos(np.radians(25))


class Projection(Protocol):
    def project(self, bearings: Array) -> Array: ...

    def unproject(self, pixels: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Keypoints:
    """Features of one camera."""

    bearings: Array  # (n, 3) unit vectors in the camera's frame
    levels: Array  # (n,) the pyramid level on which each is as large as a finest feature on level 0
    descriptors: Array  # (n, dimensions) float32


class View:
    """One camera. It detects features where no other camera looks more directly, and measures depth everywhere."""

    def __init__(self, camera: Camera, rivals: list[Camera] | None) -> None:
        """`rivals` are the other cameras that detect; None if this one does not."""
        self.camera = camera
        self.lens: Projection = camera.lens
        self.pixels_per_radian = camera.lens.pixels_per_radian
        self.pyramid = Pyramid(camera.width, camera.height)
        pixels = np.mgrid[0 : camera.width : _CELL, 0 : camera.height : _CELL].T
        bearings = camera.lens.unproject(pixels.reshape(-1, 2) + (_CELL - 1) / 2)
        usable = (bearings[:, 2] > np.cos(_WIDEST)).reshape(pixels.shape[:2])
        if camera.mask is not None:
            usable &= camera.mask[::_CELL, ::_CELL] > 0
        self._clearance = _CELL * cv2.distanceTransform(np.pad(usable, 1).astype(np.uint8), cv2.DIST_L2, 3)[1:-1, 1:-1]
        owned = usable.ravel() & (rivals is not None)
        for rival in rivals or []:
            theirs = bearings @ camera.T_imu_camera[:3, :3].T @ rival.T_imu_camera[:3, :3]
            owned &= ~((theirs[:, 2] > bearings[:, 2]) & _in_image(rival, rival.lens.project(theirs)))
        self._owned = owned.reshape(usable.shape)
        grid = bearings.reshape(*usable.shape, 3)
        cell_areas = np.abs(np.sum(cross(np.gradient(grid, axis=0), np.gradient(grid, axis=1)) * grid, axis=2))
        self.owned_steradians = float(np.nansum(cell_areas[self._owned]))

    def through(self, lens: Projection) -> "View":
        """The same view and pyramid, by a lens that differs little from the stated one."""
        view = copy.copy(self)
        view.lens = lens
        return view

    def clearance(self, pixels: Array) -> Array:
        """How many pixels lie between each of these and the nearest edge or masked part."""
        return self._look_up(self._clearance, pixels)

    def owns(self, pixels: Array) -> Array:
        return self._look_up(self._owned, pixels) > 0

    def pixel_axes(self, bearings: Array, right: Array, down: Array) -> tuple[Array, Array]:
        """The pixel of each bearing, and how far it moves (n, 2, 2) for a radian along each of two tangents."""
        pixels = self.lens.project(np.vstack([bearings, bearings + 1e-4 * right, bearings + 1e-4 * down]))
        pixels = pixels.reshape(3, -1, 2)
        return pixels[0], 1e4 * (pixels[1:] - pixels[0]).transpose(1, 2, 0)

    def _look_up(self, cells: Array, pixels: Array) -> Array:
        inside = _in_image(self.camera, pixels)
        columns, rows = (np.where(inside, coordinate / _CELL, 0).astype(int) for coordinate in pixels.T)
        return cells[rows, columns] * inside


def make_views(rig: Rig) -> list[View]:
    """A camera that looks the way of an earlier one, as the second of a stereo pair does, only measures depth."""
    detecting: list[Camera] = []
    for camera in rig.cameras:
        if all(camera.T_imu_camera[:3, 2] @ other.T_imu_camera[:3, 2] < _SAME_DIRECTION for other in detecting):
            detecting.append(camera)
    return [
        View(camera, [other for other in detecting if other is not camera] if camera in detecting else None)
        for camera in rig.cameras
    ]


def cross(a: Array, b: Array) -> Array:
    """Row by row; several times as fast as np.cross on a few hundred rows."""
    return a[..., (1, 2, 0)] * b[..., (2, 0, 1)] - a[..., (2, 0, 1)] * b[..., (1, 2, 0)]


def tangents(bearings: Array, towards: Array) -> tuple[Array, Array]:
    """Unit tangents, right and down as a camera has them, with down pointing towards a direction."""
    right = normalised(cross(towards + np.array([1e-9, 2e-9, 0.0]), bearings))
    return right, cross(bearings, right)


def _in_image(camera: Camera, pixels: Array) -> Array:
    x, y = pixels.T
    return (x >= 0) & (x <= camera.width - 1) & (y >= 0) & (y <= camera.height - 1)

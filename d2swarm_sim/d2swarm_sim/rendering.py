"""Renders what a camera sees of a room with crates and pillars, by casting a ray for each pixel."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_core.messages.sensors import Images
from d2swarm_core.rig import Camera
from d2swarm_sim.camera_drone import CameraDrone
from d2swarm_sim.textures import ATLAS_PX, PX_PER_M, paint_atlas

_Vector = tuple[float, float, float]
_LEVELS = 6
_NOISE_GREY = 1.5
_TILE_PX = 16  # boxes are culled for a square of pixels at once


@dataclass(frozen=True, eq=False)
class Room:
    boxes: Array  # (n, 2, 3) lowest and highest corners. The first is the room itself, seen from inside
    face_origins: Array  # (n, 6, 2) where the faces -x, +x, -y... start in the atlas, in metres
    texels: Array  # the atlas and its halvings, each flat, end to end


def make_room(seed: int) -> Room:
    """12 m square and 4.5 m high. The middle, to 3.5 m from the axis, is free."""
    rng = np.random.default_rng([seed, 4])
    count = 10
    angles, radii = (np.arange(count) + rng.uniform(0, 0.6, count)) * 2 * np.pi / count, rng.uniform(4.6, 5.4, count)
    centres = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    halves, heights = rng.uniform(0.25, 0.6, (count, 2)), rng.choice([0.8, 1.4, 2.2, 4.5], count)
    lows, highs = np.column_stack([centres - halves, np.zeros(count)]), np.column_stack([centres + halves, heights])
    boxes = np.concatenate([[[(-6, -6, 0), (6, 6, 4.5)]], np.stack([lows, highs], axis=1)])
    walls = [(1, 1), (14, 1), (1, 6), (14, 6), (1, 11), (14, 11)]
    face_origins = np.concatenate([[walls], rng.uniform((1, 23), (29, 26.5), (count, 6, 2))])
    levels = [paint_atlas(rng)]
    while len(levels) < _LEVELS:
        levels.append(cv2.resize(levels[-1], None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))
    return Room(boxes, face_origins, np.concatenate([level.ravel() for level in levels]))


class Renderer:
    def __init__(self, room: Room, camera: Camera) -> None:
        self._room, self._camera = room, camera
        pixels = np.indices((camera.height, camera.width))[::-1].reshape(2, -1).T
        self._rays = camera.lens.unproject(pixels).reshape(camera.height, camera.width, 3)
        self._pixel_rad = 1 / camera.lens.pixels_per_radian

    def render(self, T_world_imu: Array) -> Array:
        """Grey values as float32, without noise."""
        room, T_world_camera = self._room, T_world_imu @ self._camera.T_imu_camera
        R, boxes = T_world_camera[:3, :3].copy(), room.boxes - T_world_camera[:3, 3]
        return _cast(self._rays, R, boxes, room.face_origins, room.texels, self._pixel_rad)


def rendered_frames(drone: CameraDrone, room: Room) -> Iterator[Images]:
    rng = np.random.default_rng([drone.seed, drone.id, 5])
    renderers = [Renderer(room, camera) for camera in drone.rig.cameras]
    largest = max(camera.width * camera.height for camera in drone.rig.cameras)
    noise = rng.normal(0, _NOISE_GREY, 2 * largest).astype(np.float32)  # fresh noise would cost as much as the image

    def expose(grey: Array) -> Array:
        return cv2.convertScaleAbs(grey + noise[rng.integers(largest) :][: grey.size].reshape(grey.shape))

    for t_ns, T in zip(drone.frame_stamps.tolist(), drone.flight.poses(drone.frame_stamps), strict=True):
        yield Images(t_ns, tuple(expose(renderer.render(T)) for renderer in renderers))


@kernel
def _cast(rays: Array, R_world_camera: Array, boxes: Array, origins: Array, texels: Array, pixel_rad: float) -> Array:
    """The camera is at the origin."""
    height, width = rays.shape[:2]
    image, near = np.zeros((height, width), np.float32), np.empty(len(boxes), np.int64)
    for top in range(0, height, _TILE_PX):
        for left in range(0, width, _TILE_PX):
            bottom, right = min(top + _TILE_PX, height), min(left + _TILE_PX, width)
            middle = _rotated(R_world_camera, rays, (top + bottom) // 2, (left + right) // 2)
            count = _boxes_near(middle, _TILE_PX * pixel_rad, boxes, near)
            for row in range(top, bottom):
                for column in range(left, right):
                    x, y, z = _rotated(R_world_camera, rays, row, column)
                    distance, box, axis = _first_hit((1 / x, 1 / y, 1 / z), boxes, near, count)
                    if distance < np.inf:
                        head_on, across, up = (x, y, z) if axis == 0 else (y, x, z) if axis == 1 else (z, x, y)
                        face = 2 * axis + int((head_on > 0) == (box == 0))
                        u = origins[box, face, 0] + distance * across - boxes[box, 0, int(axis == 0)]
                        v = origins[box, face, 1] + boxes[box, 1, 1 + int(axis < 2)] - distance * up
                        footprint = PX_PER_M * pixel_rad * distance / math.sqrt(abs(head_on))
                        image[row, column] = _sample(texels, u * PX_PER_M, v * PX_PER_M, footprint)
    return image


@kernel
def _rotated(R: Array, rays: Array, row: int, column: int) -> _Vector:
    x, y, z = rays[row, column, 0], rays[row, column, 1], rays[row, column, 2]
    return (
        R[0, 0] * x + R[0, 1] * y + R[0, 2] * z,
        R[1, 0] * x + R[1, 1] * y + R[1, 2] * z,
        R[2, 0] * x + R[2, 1] * y + R[2, 2] * z,
    )


@kernel
def _boxes_near(ray: _Vector, angle: float, boxes: Array, near: Array) -> int:
    """List in `near` the boxes that a ray within an angle of this one may hit, and return their number."""
    count = 0
    for box in range(1, len(boxes)):
        squared_reach = 0.0
        for k in range(3):
            squared_reach += max(boxes[box, 0, k] ** 2, boxes[box, 1, k] ** 2)
        if _entry((1 / ray[0], 1 / ray[1], 1 / ray[2]), boxes, box, angle * math.sqrt(squared_reach))[1] >= 0:
            near[count] = box
            count += 1
    return count


@kernel
def _entry(inverse_ray: _Vector, boxes: Array, box: int, margin: float) -> tuple[float, int]:
    """The distance at which a ray enters a box, and along which axis; -1 where it misses."""
    enter, leave, axis = -np.inf, np.inf, -1
    for k, step in enumerate(inverse_ray):
        low, high = (boxes[box, 0, k] - margin) * step, (boxes[box, 1, k] + margin) * step
        if min(low, high) > enter:
            enter, axis = min(low, high), k
        leave = min(leave, max(low, high))
    return enter, axis if leave > max(enter, 0.0) else -1


@kernel
def _first_hit(inverse_ray: _Vector, boxes: Array, near: Array, count: int) -> tuple[float, int, int]:
    distance, box, axis = np.inf, 0, 0
    for k, step in enumerate(inverse_ray):
        to_wall = max(boxes[0, 0, k] * step, boxes[0, 1, k] * step)
        if to_wall < distance:
            distance, axis = to_wall, k
    for k in range(count):
        to_box, side = _entry(inverse_ray, boxes, near[k], 0.0)
        if side >= 0 and 0 < to_box < distance:
            distance, box, axis = to_box, near[k], side
    return distance, box, axis


@kernel
def _sample(texels: Array, u: float, v: float, footprint: float) -> float:
    """Blend the two levels whose texels are nearest the pixel's footprint in size."""
    start, size, scale = 0, ATLAS_PX, 1.0
    while footprint * scale >= 2 and size > ATLAS_PX >> (_LEVELS - 2):
        start, size, scale = start + size * size, size // 2, scale / 2
    fine = _bilinear(texels, start, size, u * scale, v * scale)
    coarse = _bilinear(texels, start + size * size, size // 2, u * scale / 2, v * scale / 2)
    return fine + (coarse - fine) * min(max(footprint * scale - 1, 0.0), 1.0)


@kernel
def _bilinear(texels: Array, start: int, size: int, u: float, v: float) -> float:
    column, row = int(u - 0.5), int(v - 0.5)
    right, down, at = u - 0.5 - column, v - 0.5 - row, start + row * size + column
    upper = texels[at] * (1 - right) + texels[at + 1] * right
    return upper * (1 - down) + (texels[at + size] * (1 - right) + texels[at + size + 1] * right) * down

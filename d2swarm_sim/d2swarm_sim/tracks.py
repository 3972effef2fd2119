"""Bare feature tracks in place of images and a front-end, for quick tests and Monte Carlo runs.

landmarks = room_landmarks(seed)
for drone in camera_drones(2, 10.0, seed):
    tracker = SimulatedTracker(drone, landmarks)
    for message in tracker.messages():  # ImuSamples and Tracks
        ...
"""

from collections.abc import Iterator

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array, normalised
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_core.messages.tracks import Tracks
from d2swarm_sim.camera_drone import CameraDrone


def room_landmarks(seed: int = 0, count: int = 3000) -> Array:
    """Points (count, 3) on and near the walls of the room that the formation flies in."""
    rng = np.random.default_rng([seed, 2])
    angles, radii = rng.uniform(0, 2 * np.pi, count), rng.uniform(4.0, 7.0, count)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), rng.uniform(0, 4, count)])


class SimulatedTracker:
    """Follows landmarks in camera 0 as the front-end would. Other cameras see them on keyframes."""

    def __init__(
        self,
        drone: CameraDrone,
        landmarks: Array,
        *,
        noise_px: float = 0.5,
        features: int = 120,
        keyframe_every: int = 4,
        loss: float = 0.01,  # the chance that a track ends on a frame
        outliers: float = 0.0,  # the share of observations that are off by about 20 pixels
    ) -> None:
        self.drone, self.landmarks = drone, landmarks
        self._noise_px, self._features, self._keyframe_every = noise_px, features, keyframe_every
        self._loss, self._outliers = loss, outliers
        self._landmark_of_track: list[int] = []

    def landmark_indices(self, track_ids: Array) -> Array:
        """The rows of `landmarks` that tracks lie on. Equal rows in two drones are a true match."""
        return np.array([self._landmark_of_track[track] for track in track_ids], int)

    def messages(self) -> Iterator[ImuSamples | Tracks]:
        return self.drone.with_imu(self.frames())

    def frames(self) -> Iterator[Tracks]:
        """The same on every call."""
        rng = np.random.default_rng([self.drone.seed, self.drone.id, 3])
        ids = followed = np.empty(0, np.int64)
        born, stamps = 0, self.drone.frame_stamps
        for k, (t_ns, T_world_imu) in enumerate(zip(stamps.tolist(), self.drone.flight.poses(stamps), strict=True)):
            alive = self._project(0, T_world_imu, followed)[1] & (rng.random(len(ids)) >= self._loss)
            ids, followed = ids[alive], followed[alive]
            is_keyframe = k % self._keyframe_every == 0
            if is_keyframe:
                free = np.setdiff1d(np.arange(len(self.landmarks)), followed)
                new = free[self._project(0, T_world_imu, free)[1]][: self._features - len(ids)]
                self._landmark_of_track[born : born + len(new)] = new.tolist()
                ids, followed = np.concatenate([ids, born + np.arange(len(new))]), np.concatenate([followed, new])
                born += len(new)
            cameras = range(len(self.drone.rig.cameras) if is_keyframe else 1)
            observations = [self._observe(camera, T_world_imu, ids, followed, rng) for camera in cameras]
            yield Tracks(t_ns, is_keyframe, *(np.concatenate(column) for column in zip(*observations, strict=True)))

    def _project(self, index: int, T_world_imu: Array, landmarks: Array) -> tuple[Array, Array]:
        """Pixels, and which of them are in the image."""
        camera = self.drone.rig.cameras[index]
        points = lie.transform(lie.inverse(T_world_imu @ camera.T_imu_camera), self.landmarks[landmarks])
        pixels = camera.lens.project(points)
        inside = (pixels > 5) & (pixels < (camera.width - 6, camera.height - 6))
        return pixels, inside[:, 0] & inside[:, 1]

    def _observe(
        self, index: int, T_world_imu: Array, ids: Array, landmarks: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        pixels, seen = self._project(index, T_world_imu, landmarks)
        lens, count = self.drone.rig.cameras[index].lens, int(seen.sum())
        bearings = lens.unproject(pixels[seen])
        sigmas = np.where(rng.random((count, 1)) < self._outliers, 20.0, self._noise_px) / lens.pixels_per_radian
        noisy = normalised(bearings + sigmas * rng.standard_normal((count, 3)))
        return ids[seen], np.full(count, index, np.uint8), noisy

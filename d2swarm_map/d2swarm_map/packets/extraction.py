"""Cuts this drone's flight into subgraphs that share no measurement (Sect. III-B.2 and IV-C.1).

Consecutive subgraphs have one keyframe in common. Its observations are divided between them, by odd and even tracks.
"""

from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.odometry import Keyframe, Odometry
from d2swarm_core.messages.packets import MAX_KEYFRAMES, MAX_LANDMARKS, MAX_OBSERVATIONS, MAX_STEP_NS, Subgraph
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings.vins import VinsSettings
from d2swarm_estimation import imu
from d2swarm_map.packets.quantities import pack_bearings, pack_covariances, rotation_vectors

_LENGTH_M, _DURATION_NS = 3.0, 4 * NS_PER_S  # a subgraph ends at either
_SETTLING_NS = 7 * NS_PER_S // 10  # by when a keyframe has been refined and described
_SPACING_NS = 240_000_000  # keyframes that follow sooner are left out, unless they are described
_KEPT_SPACING_NS = 900_000_000  # likewise for those that an FS-VIP packet keeps
_LOST_VARIANCE = 0.25  # of a step, in m² or rad²
_IMU_GAP_S, _IMU_GAP_NOISE = 0.05, np.array([1.0, 3.0])  # what a drone may do unseen, in rad/s² and m/s³
_WAITING = 64  # tracks and states that wait for their keyframe


class Cut(NamedTuple):
    subgraph: Subgraph
    needed: Array  # rows of its keyframes that must survive, since loop edges may name them


@dataclass(eq=False)
class _Frame:
    id: int
    T_odom_imu: Array
    T_imu_cameras: Array
    state: Odometry | None = None
    tracks: Tracks | None = None
    is_described: bool = False


class Extractor:
    def __init__(self, rig: Rig, settings: VinsSettings) -> None:
        self.samples = imu.ImuBuffer(1 << 14)
        self._noise = np.maximum([rig.imu.gyro, rig.imu.accel], [settings.min_gyro_noise, settings.min_accel_noise])
        self._walks = np.repeat([rig.imu.gyro_walk, rig.imu.accel_walk], 3)
        self._T_imu_cameras = np.array([camera.T_imu_camera for camera in rig.cameras])
        self._sigmas = settings.pixel_sigma / np.array([camera.lens.pixels_per_radian for camera in rig.cameras])
        self._tracks: deque[Tracks] = deque(maxlen=_WAITING)
        self._states: deque[Odometry] = deque(maxlen=_WAITING)
        self._frames: dict[int, _Frame] = {}
        self._session, self._shares_first = 0, False

    def add_tracks(self, tracks: Tracks) -> None:
        if frame := self._frames.get(tracks.t_ns):
            frame.tracks = tracks
        elif tracks.is_keyframe:
            self._tracks.append(tracks)

    def add_state(self, state: Odometry) -> None:
        if frame := self._frames.get(state.t_ns):
            frame.state = state
        else:
            self._states.append(state)

    def mark_described(self, keyframe_id: int) -> None:
        if frame := self._frames.get(keyframe_id):
            frame.is_described = True

    def add_keyframe(self, keyframe: Keyframe) -> Cut | None:
        """Returns a subgraph when one is complete."""
        if self._frames and not self._follows(keyframe):
            cut = self.flush()
            self._frames, self._shares_first = {}, False
            self._append(keyframe)
            return cut
        self._append(keyframe)
        settled = [frame for frame in self._frames.values() if frame.id <= keyframe.id - _SETTLING_NS]
        if len(settled) < 2:
            return None
        length_m = np.linalg.norm(np.diff([frame.T_odom_imu[:3, 3] for frame in settled], axis=0), axis=1).sum()
        is_long = length_m >= _LENGTH_M or settled[-1].id - settled[0].id >= _DURATION_NS
        return self._cut(settled) if is_long else None

    def flush(self) -> Cut | None:
        """The subgraph of whatever keyframes are left."""
        return self._cut(list(self._frames.values())) if len(self._frames) > 1 else None

    def _follows(self, keyframe: Keyframe) -> bool:
        is_tracked = bool(np.diag(keyframe.step_covariance).max() < _LOST_VARIANCE)
        return (
            keyframe.session == self._session and is_tracked and 0 < keyframe.id - max(self._frames) < MAX_STEP_NS / 2
        )

    def _append(self, keyframe: Keyframe) -> None:
        for keyframe_id, T in zip(keyframe.recent_ids.tolist(), keyframe.recent_T_odom_imu, strict=True):
            if frame := self._frames.get(keyframe_id):
                frame.T_odom_imu = T
        mounts = keyframe.T_imu_cameras if len(keyframe.T_imu_cameras) == len(self._sigmas) else self._T_imu_cameras
        state = min(self._states, key=lambda state: abs(state.t_ns - keyframe.id), default=None)
        tracks = next((tracks for tracks in reversed(self._tracks) if tracks.t_ns == keyframe.id), None)
        self._frames[keyframe.id] = _Frame(keyframe.id, keyframe.T_odom_imu, mounts, state, tracks)
        self._session = keyframe.session

    def _cut(self, frames: list[_Frame]) -> Cut | None:
        self._frames = {frame.id: frame for frame in self._frames.values() if frame.id >= frames[-1].id}
        shares_first, self._shares_first = self._shares_first, True
        frames = [frames[row] for row in _spaced(frames, _SPACING_NS)]
        frames = [*frames[:-1][: MAX_KEYFRAMES - 1], frames[-1]]
        states = [frame.state for frame in frames if frame.state]
        if len(states) < len(frames) or not len(self.samples):
            return None
        bias = np.concatenate([states[-1].gyro_bias, states[-1].accel_bias])
        T_imu_cameras = frames[-1].T_imu_cameras
        shifts = np.array([frame.T_imu_cameras[0] for frame in frames]) @ lie.inverse(T_imu_cameras[0])
        subgraph = Subgraph(
            session=self._session,
            keyframe_ids=np.array([frame.id for frame in frames]),
            T_odom_imu=np.array([frame.T_odom_imu for frame in frames]),
            velocities=np.array([state.velocity for state in states]),
            bias=bias,
            bias_walks=self._walks,
            T_imu_camera=T_imu_cameras,
            mount_shifts=np.hstack([rotation_vectors(shifts[:, :3, :3]), shifts[:, :3, 3]]),
            sigmas_rad=self._sigmas,
            **self._inertial_summaries(frames, bias),
            **self._observations(frames, shares_first),
        )
        return Cut(subgraph, np.array(_spaced(frames, _KEPT_SPACING_NS)))

    def _inertial_summaries(self, frames: list[_Frame], bias: Array) -> dict[str, Array]:
        """Eq. 10."""
        summaries = []
        for before, after in pairwise(frames):
            steps = self.samples.steps(before.id, after.id)
            noise = self._noise + _IMU_GAP_NOISE * max(steps[:, 0].max() - _IMU_GAP_S, 0.0) ** 1.5
            summaries.append(imu.preintegrate(steps, bias, *noise))
        dR, dp, dv, jacobians, covariances = map(np.array, zip(*summaries, strict=True))
        return {
            "increments": np.hstack([rotation_vectors(dR), dp, dv]),
            "bias_jacobians": jacobians,
            "increment_roots": pack_covariances(covariances),
        }

    def _observations(self, frames: list[_Frame], shares_first: bool) -> dict[str, Array]:
        nothing = Tracks(0, True, np.zeros(0, np.int64), np.zeros(0, np.uint8), np.zeros((0, 3)))
        tracks = [frame.tracks or nothing for frame in frames]
        ids, cameras, bearings = map(
            np.concatenate, zip(*((t.ids, t.cameras, t.bearings) for t in tracks), strict=True)
        )
        keyframes = np.repeat(np.arange(len(frames)), [len(one.ids) for one in tracks])
        is_odd = ids % 2 == 1
        is_ours = np.where(is_odd, keyframes < len(frames) - 1, (keyframes > 0) | (not shares_first))

        _, landmarks, counts = np.unique(ids, return_inverse=True, return_counts=True)
        by_length = np.argsort(-counts, kind="stable")
        room = min(MAX_LANDMARKS, int(np.searchsorted(counts[by_length].cumsum(), MAX_OBSERVATIONS, "right")))
        rows = np.full((len(counts), len(self._sigmas), len(frames)), -1)
        rows[landmarks[is_ours], cameras[is_ours], keyframes[is_ours]] = np.flatnonzero(is_ours)
        rows = rows[by_length[:room]]
        return {"seen": (rows >= 0).astype(np.uint8), "bearings": pack_bearings(bearings[rows[rows >= 0]])}


def _spaced(frames: list[_Frame], spacing_ns: int) -> list[int]:
    """The rows of the first, the last, the described, and enough others."""
    rows = [0]
    for row, frame in enumerate(frames[1:], 1):
        if frame.is_described or frame is frames[-1] or frame.id - frames[rows[-1]].id >= spacing_ns:
            rows.append(row)
    return rows

"""What the three camera estimators share: each frame is taken once the IMU has reached it."""

from abc import ABC, abstractmethod
from collections import deque
from typing import Any, ClassVar

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.component import Component
from d2swarm_core.messages.health import HEALTH
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.messages.sensors import IMU, ImuSamples
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.tracks import TRACKS, Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_core.topics import Topic
from d2swarm_estimation.imu import ImuBuffer

_IMU_LAG_NS = 12_000_000  # a frame waits for the IMU only if the newest sample is older than this
_MAX_WAITING_FRAMES = 40


class CameraEstimator(Component, ABC):
    publishes: ClassVar[tuple[Topic[Any], ...]] = (ODOMETRY, KEYFRAMES, HEALTH)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings, samples: ImuBuffer) -> None:
        super().__init__(drone_id, rig, settings)
        self._samples = samples
        self._waiting: deque[Tracks] = deque(maxlen=_MAX_WAITING_FRAMES)
        self.subscribe(IMU, self._on_imu)
        self.subscribe(TRACKS, self._on_tracks)

    @abstractmethod
    def _on_frame(self, tracks: Tracks) -> None:
        """Estimate the state at this frame, or try to start."""

    @abstractmethod
    def _lose(self, reason: str) -> None:
        """Give up the estimate, and start again."""

    @abstractmethod
    def _obstacles(self) -> list[str]:
        """What it is waiting for, given that its inputs arrive."""

    def waiting_for(self) -> list[str]:
        if not len(self._samples):
            return ["odometry has not started: no IMU sample has arrived"]
        if len(self._waiting) == _MAX_WAITING_FRAMES:
            lag_s = (self._waiting[-1].t_ns - self._samples.newest_ns) / NS_PER_S
            return [f"the newest IMU sample is {lag_s:.1f} s behind the images: it has stopped, or has another clock"]
        return self._obstacles()

    def _report_loss(self, reason: str) -> None:
        self.report("lost", f"Tracking is lost: {reason}. Starting again from the last pose.", Level.ERROR)

    def _on_imu(self, samples: ImuSamples) -> None:
        self._samples.add(samples)
        self._process_waiting()

    def _on_tracks(self, tracks: Tracks) -> None:
        self._waiting.append(tracks)
        self._process_waiting()

    def _process_waiting(self) -> None:
        while self._waiting and len(self._samples) and self._waiting[0].t_ns <= self._samples.newest_ns + _IMU_LAG_NS:
            try:
                self._on_frame(self._waiting.popleft())
            except np.linalg.LinAlgError:
                self._lose("the solver broke down")

"""The autopilot's side of `d2swarm run`: a recording's odometry over MAVLink, to test a link on the bench."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.errors import InputError
from d2swarm_core.messages.health import HEALTH
from d2swarm_core.messages.odometry import ODOMETRY, Odometry
from d2swarm_core.messages.sensors import IMU, ImuSamples
from d2swarm_core.settings import Settings
from d2swarm_core.settings.autopilot import BodySettings
from d2swarm_core.topics import Topic
from d2swarm_io.recordings import Recording
from d2swarm_ros import body, imu_rate
from d2swarm_ros.autopilot.estimates import EstimateStream
from d2swarm_ros.autopilot.mavlink import MavlinkLink

_CATCH_UP_S = 0.1


def recorded_mounting(settings: BodySettings, recording: Recording) -> Array:
    """T_imu_body."""
    if not settings.frame:
        return body.mounting(settings)
    if (T_body_imu := recording.imu_pose_in(settings.frame)) is None:
        raise InputError(
            f"body.frame is '{settings.frame}', and {recording.name} has no transform from there to the IMU's frame. "
            "Record /tf_static, or give body.imu_xyz_m and body.imu_rpy_deg instead."
        )
    return np.linalg.inv(T_body_imu)


class ReplayedAutopilot:
    """Replay passes it the topics in `listeners`. Only drone 1 sends, and no faster than it was recorded."""

    def __init__(
        self, drone_id: int, recording: Recording, offset_ns: int, settings: Settings, warn: Callable[[str], None]
    ) -> None:
        self._offset_ns, self._warn = offset_ns, warn
        self._link: MavlinkLink | None = None
        self._origin_ns: int | None = None  # recorded time minus the monotonic clock
        self._level = body.LevelCheck()
        self.listeners: dict[Topic[Any], Callable[[Any], None]] = {}
        if settings.body == BodySettings() and not settings.autopilot.mavlink:
            return
        self._T_imu_body = recorded_mounting(settings.body, recording)
        self._stream = EstimateStream(self._T_imu_body, settings.autopilot.rate_hz)
        self.listeners = {ODOMETRY: self._on_odometry}
        if settings.autopilot.mavlink and drone_id == 1:
            self._link = MavlinkLink(settings.autopilot, drone_id, self._clock_ns)
            self.listeners |= {HEALTH: self._stream.on_health, IMU: self._on_imu}
            imu_rate.warm_up()

    def close(self) -> None:
        if self._link:
            self._link.close()

    def _on_odometry(self, state: Odometry) -> None:
        self._stream.on_odometry(state)
        if warning := self._level.warning(body.body_motion(state, self._T_imu_body)):
            self._warn(warning)

    def _on_imu(self, samples: ImuSamples) -> None:
        assert self._link
        if self._origin_ns is None:
            self._origin_ns = int(samples.t_ns[0]) - self._offset_ns - time.monotonic_ns()
            self._link.start()
        for sample in zip(samples.t_ns.tolist(), np.hstack([samples.gyro, samples.accel]).tolist(), strict=True):
            if estimate := self._stream.add(sample):
                self._wait_until(t_ns := sample[0] - self._offset_ns)
                self._link.send(estimate, t_ns)

    def _wait_until(self, t_ns: int) -> None:
        """A slow replay is not made up for, and a long silence is not sat out."""
        early_s = (t_ns - self._clock_ns()) / NS_PER_S
        if -_CATCH_UP_S < early_s < 1.0:
            time.sleep(max(early_s, 0.0))
        else:
            self._origin_ns = t_ns - time.monotonic_ns()

    def _clock_ns(self) -> int:
        return time.monotonic_ns() + (self._origin_ns or 0)

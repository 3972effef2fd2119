"""One drone, fed by the caller."""

import logging
import operator
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import ThreadpoolController

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.drone import choose_estimator, parts
from d2swarm_core.errors import InputError
from d2swarm_core.messages.health import HEALTH, Health, HealthState
from d2swarm_core.messages.odometry import ODOMETRY, Odometry
from d2swarm_core.messages.sensors import IMAGES, IMU, SCANS, Images, Scan
from d2swarm_core.messages.status import EVENTS, Level
from d2swarm_core.messages.teammates import MAP_FRAME
from d2swarm_core.settings.loading import load_settings
from d2swarm_core.topics import Topic
from d2swarm_io.calibration import load_calibration, require_extrinsics
from d2swarm_io.saved_map import hand_over
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.imu import ImuGuard, imu_batch
from d2swarm_io.streams.stamps import StampGuard
from d2swarm_tools.replay.warming import warm_up

_LOG = logging.getLogger("d2swarm")
_LOG_LEVELS = {Level.INFO: logging.INFO, Level.WARNING: logging.WARNING, Level.ERROR: logging.ERROR}
_TICK_NS = NS_PER_S // 25  # under a frame's period, so that jitter skips no tick


@dataclass(frozen=True, eq=False)
class State:
    """The IMU's state at one frame or scan."""

    t_ns: int
    T_odom_imu: NDArray[np.float64]  # 4x4; smooth
    T_map_imu: NDArray[np.float64]  # 4x4; corrected by loop closures
    velocity: NDArray[np.float64]  # m/s, in odom
    covariance: NDArray[np.float64]  # 6x6: rotation about odom's axes, then position
    health: str = "good"  # good (fit to fly on), degraded (it may not be) or lost (of no use)
    reason: str = ""  # why it is not good


class Drone:
    """Odometry and loop closure for one drone, without ROS or a radio. Feed it in time order.

    Each method returns the newest state that the call brought forth, or None. Events go to the logger `d2swarm`.
    """

    def __init__(
        self,
        calibration: str | Path,
        *,
        estimator: str | None = None,
        config: str | Path | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self._calibration = require_extrinsics(load_calibration(Path(calibration)), Path(calibration))
        self._rig, chosen = self._calibration.rig, load_settings(Path(config) if config else None, (), settings)
        for text in self._calibration.warnings:
            _LOG.warning(text)
        wanted = parts(choose_estimator(self._rig, estimator), solo=True, settings=chosen)
        self._components = [hand_over(part.build(1, self._rig, chosen)) for part in wanted]
        self._faults, self._threads = Faults(), ThreadpoolController()
        self._imu = ImuGuard(chosen.inputs, self._faults, self._calibration.imu_correction)
        self._frames, self._scans = StampGuard[Images]("frames", self._faults), StampGuard[Scan]("scans", self._faults)
        self._now_ns = self._tick_ns = 0
        self._T_map_odom = np.eye(4)
        self._health = Health(0, HealthState.LOST, reason="The estimator has not judged its health yet.")
        warm_up(self._components, processes=1)  # the caller may have threads, which a fork would not survive

    def add_imu(self, t_ns: int, gyro: ArrayLike, accel: ArrayLike) -> State | None:
        """One sample: rad/s and m/s², each x, y, z."""
        reading = [*_array("gyro", gyro, (3,)).tolist(), *_array("accel", accel, (3,)).tolist()]
        samples = self._imu.add(_stamp(t_ns), reading)
        return self._feed(IMU, [(samples[-1][0], imu_batch(samples))] if samples else [])

    def add_images(self, t_ns: int, images: Sequence[NDArray[np.uint8] | None]) -> State | None:
        """One 8-bit grey image for each camera of the calibration, in its order; None for one that is missing."""
        cameras = self._rig.cameras
        if len(images) != len(cameras):
            raise InputError(f"Got {len(images)} images, and the calibration has {len(cameras)} cameras.")
        for index, (image, camera) in enumerate(zip(images, cameras, strict=True)):
            if image is not None and (image.dtype != np.uint8 or image.shape != (camera.height, camera.width)):
                wanted = f"uint8 of shape {camera.height, camera.width}"
                raise InputError(f"Image {index} is {image.dtype} of shape {image.shape}. Give grey {wanted}.")
        copies = tuple(None if image is None else image.copy(order="C") for image in images)
        return self._feed(IMAGES, self._frames.add(_stamp(t_ns), Images(_stamp(t_ns), copies)))

    def add_scan(self, t_ns: int, points: ArrayLike, offsets_s: ArrayLike | None = None) -> State | None:
        """One sweep: (n, 3) metres in the LiDAR's frame, and each point's time in seconds after t_ns, for deskewing."""
        if self._rig.T_imu_lidar is None:
            raise InputError("Got a scan, and the calibration has no LiDAR.")
        xyz = _array("points", points, (*np.shape(points)[:1], 3))
        times = np.zeros(len(xyz)) if offsets_s is None else _array("offsets_s", offsets_s, (len(xyz),))
        valid = np.isfinite(xyz).all(axis=1) & np.isfinite(times)
        last_s = float(times[valid].max()) if valid.any() else 0.0
        columns = xyz[valid], times[valid] - last_s, np.zeros(np.count_nonzero(valid))
        end_ns = _stamp(t_ns) + round((last_s + self._calibration.lidar_time_offset_s) * NS_PER_S)
        scan = Scan(end_ns, *(column.astype(np.float32) for column in columns))
        return self._feed(SCANS, self._scans.add(scan.t_ns, scan))

    def waiting_for(self) -> list[str]:
        """Why there are no states yet, in sentences."""
        return [text for component in self._components for text in component.waiting_for()]

    def _feed(self, topic: Topic[Any], stamped: list[tuple[int, Any]]) -> State | None:
        for _, text in self._faults.take_news():
            _LOG.warning(text)
        self._now_ns = max([self._now_ns, *(t_ns for t_ns, _ in stamped)])
        with self._threads.limit(limits=1):  # threads slow small matrices down
            state = self._route(deque((topic, message) for _, message in stamped))
            if self._now_ns >= self._tick_ns:
                self._tick_ns = self._now_ns + _TICK_NS
                state = self._route(deque(out for c in self._components for out in c.tick(self._now_ns))) or state
        return state

    def _route(self, queue: deque[tuple[Topic[Any], Any]]) -> State | None:
        newest: tuple[Odometry, Health] | None = None
        while queue:
            topic, message = queue.popleft()
            if topic is ODOMETRY:
                newest = message, self._health
            elif topic is HEALTH:
                self._health = message
            elif topic is MAP_FRAME:
                self._T_map_odom = message.T_map_odom
            elif topic is EVENTS:
                _LOG.log(_LOG_LEVELS[message.level], message.text)
            for component in self._components:
                if topic in component.subscriptions:
                    queue += component.receive(topic, message, self._now_ns)
        return self._state(*newest) if newest else None

    def _state(self, odometry: Odometry, health: Health) -> State:
        T, velocity, covariance = odometry.T_odom_imu.copy(), odometry.velocity.copy(), odometry.covariance.copy()
        word = HealthState(health.state).name.lower()
        return State(odometry.t_ns, T, self._T_map_odom @ T, velocity, covariance, word, health.reason)


def _stamp(t_ns: int) -> int:
    try:
        return operator.index(t_ns)
    except TypeError:
        raise InputError(f"The stamp {t_ns!r} is not an integer. Give nanoseconds.") from None


def _array(name: str, values: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.float64]:
    array = np.asarray(values, float)
    if array.shape != shape:
        raise InputError(f"{name} has the shape {array.shape}. Give {shape}.")
    return array

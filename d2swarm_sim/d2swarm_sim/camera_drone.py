"""A simulated camera drone: its rig, its flight and its IMU. `tracks` and `rendering` add what its cameras see."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.lenses import RadialTangential
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_core.rig import Camera, Rig
from d2swarm_sim.flights import START_NS, Flight, NoisyImu, formation_flight, with_noise

FRAME_NS = NS_PER_S // 20
_IMU_PER_FRAME = 10
_Frame = TypeVar("_Frame")


def stereo_rig(cameras: int = 2) -> Rig:
    """Cameras that look forward and a little down, 11 cm apart."""
    lens = RadialTangential(380.0, 380.0, 319.5, 199.5, k1=-0.12, k2=0.02)
    R_imu_camera = np.array([[0.0, -0.1, 0.99**0.5], [-1.0, 0.0, 0.0], [0.0, -(0.99**0.5), -0.1]])
    positions = [np.array([0.04, 0.055 - 0.11 * k, 0.01]) for k in range(cameras)]
    return Rig(tuple(Camera(lens, 640, 400, lie.pose(R_imu_camera, position)) for position in positions))


@dataclass(frozen=True, eq=False)
class CameraDrone:
    id: int
    seed: int
    rig: Rig
    flight: Flight  # the truth: flight.pose(t_ns), flight.poses(stamps), flight.velocities(stamps)
    frame_stamps: Array
    imu: NoisyImu

    def with_imu(self, frames: Iterable[_Frame]) -> Iterator[ImuSamples | _Frame]:
        """Put before each frame the IMU samples up to its stamp."""
        samples = self.imu.samples
        for k, frame in enumerate(frames):
            rows = slice(k * _IMU_PER_FRAME + (k > 0), (k + 1) * _IMU_PER_FRAME + 1)
            yield ImuSamples(samples.t_ns[rows], samples.gyro[rows], samples.accel[rows])
            yield frame


def camera_drones(
    count: int, seconds: float, seed: int = 0, *, rig: Rig | None = None, rest_s: float = 0.0, imu_noise: float = 1.0
) -> list[CameraDrone]:
    """Drones with ids from 1, in formation. `imu_noise` scales the rig's noise and the biases; 0 is exact."""
    rig = rig or stereo_rig()
    frames = max(round(seconds * NS_PER_S / FRAME_NS), 1)
    frame_stamps = START_NS + FRAME_NS * np.arange(frames)
    imu_stamps = START_NS - FRAME_NS + FRAME_NS // _IMU_PER_FRAME * np.arange(frames * _IMU_PER_FRAME + 1)
    drones = []
    for index in range(count):
        flight = formation_flight(index, seed, rest_s)
        imu = with_noise(flight.exact_imu(imu_stamps), rig.imu, np.random.default_rng([seed, index, 1]), imu_noise)
        drones.append(CameraDrone(index + 1, seed, rig, flight, frame_stamps, imu))
    return drones

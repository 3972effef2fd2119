"""Calibration files."""

from pathlib import Path

import numpy as np

from d2swarm_core.calibration.description import Calibration
from d2swarm_core.files import read_yaml
from d2swarm_core.lenses import Equidistant, RadialTangential
from d2swarm_core.rig import Camera, ImuNoise, Rig

__all__ = ["Calibration", "load_calibration"]


def load_calibration(path: Path) -> Calibration:
    """The sensor.yaml files of a EuRoC folder."""
    cameras = []
    for file in sorted(path.glob("cam*/sensor.yaml")):
        sensor = read_yaml(file)
        model = Equidistant if sensor["distortion_model"] == "equidistant" else RadialTangential
        lens = model(*sensor["intrinsics"], *sensor["distortion_coefficients"])
        width, height = sensor["resolution"]
        cameras.append(Camera(lens, width, height, np.reshape(sensor["T_BS"]["data"], (4, 4))))
    imu = read_yaml(path / "imu0/sensor.yaml")
    names = [f"{s}_{kind}" for kind in ("noise_density", "random_walk") for s in ("gyroscope", "accelerometer")]
    return Calibration(Rig(tuple(cameras), ImuNoise(*(imu[name] for name in names))))

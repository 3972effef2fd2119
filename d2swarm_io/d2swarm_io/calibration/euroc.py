"""The sensor.yaml files of a EuRoC folder. T_BS is the sensor's pose in the body's frame."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from d2swarm_core.files import find
from d2swarm_core.lie import inverse
from d2swarm_core.rig import Rig
from d2swarm_io.calibration import kalibr
from d2swarm_io.calibration.description import Calibration
from d2swarm_io.calibration.fields import Fields
from d2swarm_io.calibration.sensors import camera, imu_noise, read_mask


def camera_folders(folder: Path) -> dict[int, Path]:
    """cam0, cam1 and so on, by number."""
    found = {int(each.name[3:]): each for each in folder.iterdir() if re.fullmatch(r"cam\d+", each.name.lower())}
    return dict(sorted(found.items()))


def matches(folder: Path) -> bool:
    return any(find(each, "sensor.yaml") for each in camera_folders(folder).values())


def read(folder: Path) -> Calibration:
    imu_file = find(folder, "imu0/sensor.yaml")
    imu = Fields.read(imu_file) if imu_file else Fields({}, folder)
    T_imu_body = inverse(imu.pose("T_BS")) if "T_BS" in imu else np.eye(4)
    cameras, time_offsets_s = [], []
    for each in camera_folders(folder).values():
        sensor = Fields.read(find(each, "sensor.yaml") or each / "sensor.yaml")
        found = camera(sensor, kalibr.lens(sensor), sensor.numbers("resolution", 2), T_imu_body @ sensor.pose("T_BS"))
        if found.mask is None and (mask_file := find(each, "mask.png")):
            found = replace(found, mask=read_mask(mask_file, found.width, found.height))
        cameras.append(found)
        time_offsets_s.append(sensor.time_offset_s("timeshift_cam_imu"))
    missing = f"{folder} has no imu0/sensor.yaml: the IMU is taken to be at the body's origin, with usual noise."
    return Calibration(Rig(tuple(cameras), imu_noise(imu), time_offsets_s[0]), warnings=() if imu_file else (missing,))

"""Basalt's JSON. T_imu_cam is the camera's pose; IMU time = image time + cam_time_offset_ns."""

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core.arrays import Array
from d2swarm_core.lenses import DoubleSphere, Equidistant, ExtendedUnified, Lens, RadialTangential
from d2swarm_core.rig import Rig
from d2swarm_io.calibration import imu_scale
from d2swarm_io.calibration.description import Calibration
from d2swarm_io.calibration.fields import Fields
from d2swarm_io.calibration.sensors import camera, imu_noise

_MODELS: dict[str, tuple[type[Lens], tuple[str, ...]]] = {
    "pinhole": (RadialTangential, ()),
    "pinhole-radtan8": (RadialTangential, ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")),
    "kb4": (Equidistant, ("k1", "k2", "k3", "k4")),
    "ds": (DoubleSphere, ("xi", "alpha")),
    "ucm": (ExtendedUnified, ("alpha",)),
    "eucm": (ExtendedUnified, ("alpha", "beta")),
}


def matches(file: Fields) -> bool:
    return "value0" in file


def read(file: Fields) -> Calibration:
    root = file.section("value0")
    poses, lenses = root.sections("T_imu_cam"), root.sections("intrinsics")
    if len(poses) != len(lenses):
        raise root.error(f"there are {len(poses)} poses for {len(lenses)} lenses")
    sizes = root.numbers("resolution", 2 * len(lenses)).reshape(-1, 2).tolist()
    cameras = (camera(lens, _lens(lens), size, _pose(T)) for lens, size, T in zip(lenses, sizes, poses, strict=True))
    noise = imu_noise(root, ("gyro_noise_std", "accel_noise_std", "gyro_bias_std", "accel_bias_std"))
    rig = Rig(tuple(cameras), noise, root.time_offset_s("cam_time_offset_ns", 1e-9))
    return Calibration(rig, imu_correction=imu_scale.from_basalt(root))


def _lens(entry: Fields) -> Lens:
    name = entry.text("camera_type").lower()
    if name not in _MODELS:
        raise entry.error(f"{name!r} is not supported. Calibrate with one of: {', '.join(_MODELS)}", "camera_type")
    model, keys = _MODELS[name]
    return model(*map(entry.section("intrinsics").number, ("fx", "fy", "cx", "cy", *keys)))


def _pose(entry: Fields) -> Array:
    quaternion = [entry.number(f"q{axis}") for axis in "xyzw"]
    if abs(np.linalg.norm(quaternion) - 1) > 0.01:
        raise entry.error(f"the quaternion {quaternion} is not of length 1")
    position = np.array([entry.number(f"p{axis}") for axis in "xyz"])
    return entry.checked_pose(Rotation.from_quat(quaternion).as_matrix(), position, "")

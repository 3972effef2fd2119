"""ORB-SLAM3's settings, before and since version 1.0. T_b_c1 and Tbc are the first camera's pose in the IMU's frame."""

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.lenses import Lens
from d2swarm_core.lie import inverse, pose
from d2swarm_core.rig import Rig
from d2swarm_io.calibration.description import Calibration
from d2swarm_io.calibration.fields import Fields
from d2swarm_io.calibration.sensors import camera, imu_noise, pinhole

_DEPTH_CAMERA_KEYS = ("RGBD.DepthMapFactor", "DepthMapFactor")  # its baseline is its projector's
_Placed = list[tuple[Lens, Array]]  # each lens, with its pose in the first camera's frame


def matches(file: Fields) -> bool:
    return "Camera.fx" in file or "Camera1.fx" in file


def read(file: Fields) -> Calibration:
    key = next((key for key in ("IMU.T_b_c1", "Tbc") if key in file), None)
    T_imu_first = file.pose(key) if key else np.eye(4)
    size = (file.number("Camera.width"), file.number("Camera.height"))
    placed = _before_rectification(file) if "LEFT.K" in file else _as_given(file)
    cameras = tuple(camera(file, lens, size, T_imu_first @ T) for lens, T in placed)
    noise = imu_noise(file, ("IMU.NoiseGyro", "IMU.NoiseAcc", "IMU.GyroWalk", "IMU.AccWalk"))
    return Calibration(Rig(cameras, noise), has_extrinsics=key is not None)


def _as_given(file: Fields) -> _Placed:
    first = _lens(file, "Camera1" if "Camera1.fx" in file else "Camera")
    placed = [(first, np.eye(4))]
    if key := next((key for key in ("Stereo.T_c1_c2", "Tlr") if key in file), None):
        placed.append((_lens(file, "Camera2"), file.pose(key)))
    elif ("Stereo.b" in file or "Camera.bf" in file) and not any(key in file for key in _DEPTH_CAMERA_KEYS):
        baseline = file.number("Stereo.b") if "Stereo.b" in file else file.number("Camera.bf") / (first.fx or 1)
        placed.append((first, _to_the_right(file, baseline)))
    return placed


def _before_rectification(file: Fields) -> _Placed:
    """Older files describe the rectified pair under `Camera`, and the images as recorded under LEFT and RIGHT."""
    lenses, rectifications = [], []
    for side in ("LEFT", "RIGHT"):
        intrinsics = file.numbers(f"{side}.K", 9)[[0, 4, 2, 5]].tolist()
        lenses.append(pinhole(file, intrinsics, "radtan", file.numbers(f"{side}.D").tolist()))
        rectifications.append(file.checked_pose(file.numbers(f"{side}.R", 9).reshape(3, 3), np.zeros(3), f"{side}.R"))
    P = file.numbers("RIGHT.P", 12)
    T_left_right = inverse(rectifications[0]) @ _to_the_right(file, -P[3] / (P[0] or 1)) @ rectifications[1]
    return [(lenses[0], np.eye(4)), (lenses[1], T_left_right)]


def _to_the_right(file: Fields, baseline: float) -> Array:
    if not 0 < baseline < 5:
        raise file.error(f"a stereo baseline of {baseline:g} m is not plausible")
    return pose(np.eye(3), np.array([baseline, 0.0, 0.0]))


def _lens(file: Fields, name: str) -> Lens:
    kind = file.text("Camera.type", "PinHole").lower()
    if kind not in ("pinhole", "rectified", "kannalabrandt8"):
        raise file.error(f"{kind!r} is none of PinHole, Rectified and KannalaBrandt8", "Camera.type")
    intrinsics = [file.number(f"{name}.{key}") for key in ("fx", "fy", "cx", "cy")]
    if kind == "kannalabrandt8":
        return pinhole(file, intrinsics, "equidistant", [file.number(f"{name}.k{n}") for n in (1, 2, 3, 4)])
    keys = () if kind == "rectified" else ("k1", "k2", "p1", "p2", "k3")
    return pinhole(file, intrinsics, "radtan", [file.number(f"{name}.{key}", 0.0) for key in keys])

"""Kalibr's camera chains, as Kalibr, OpenVINS and D2SLAM write them, and as we do."""

import re
from contextlib import suppress
from dataclasses import astuple
from difflib import SequenceMatcher
from itertools import pairwise
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import yaml

from d2swarm_core.arrays import Array
from d2swarm_core.errors import InputError
from d2swarm_core.lenses import DoubleSphere, Equidistant, ExtendedUnified, Lens, Unified
from d2swarm_core.lie import inverse
from d2swarm_core.rig import ImuNoise, Rig
from d2swarm_io.calibration import imu_scale
from d2swarm_io.calibration.description import Calibration
from d2swarm_io.calibration.fields import Fields
from d2swarm_io.calibration.sensors import NOISE_KEYS, RADIAL_TANGENTIAL, camera, imu_noise, pinhole

FORMAT = 1
# Kalibr takes every top-level key for a camera, so what it has no place for goes under this key of cam0.
_OURS = "d2swarm"
_LONGEST_READOUT_S = 0.2
_AGREES, _DISAGREES = 0.002, 0.03  # in the entries of a transform


def matches(file: Fields) -> bool:
    return "cam0" in file or _OURS in file


def read(file: Fields, inverted: bool = False, direction_warning: str = "") -> Calibration:
    """`inverted`: T_cam_imu holds the camera's pose in the IMU's frame, unless the file itself shows otherwise.

    `direction_warning` is the warning for a file that shows neither.
    """
    chain = [file.section(f"cam{n}") for n in range(sum(bool(re.fullmatch(r"cam\d+", name)) for name in file.names))]
    holder = chain[0] if chain and _OURS in chain[0] else file
    ours = holder.section(_OURS) if _OURS in holder else Fields({}, file.path)
    if ours.number("format", FORMAT) > FORMAT:
        raise ours.error(f"it has format {ours.text('format')}, and this d2swarm reads up to {FORMAT}. Upgrade d2swarm")
    warnings: list[str] = []
    has_extrinsics = not chain or "T_cam_imu" in chain[0] or "T_imu_cam" in chain[0]
    poses = _poses(chain, inverted, direction_warning, warnings) if has_extrinsics else [np.eye(4)] * len(chain)
    cameras = (camera(each, lens(each), each.numbers("resolution", 2), T) for each, T in zip(chain, poses, strict=True))
    imu = ours.section("imu") if "imu" in ours else _imu_section(file)
    rig = Rig(
        tuple(cameras),
        imu_noise(imu) if imu else ImuNoise(),
        _time_offset_s(chain, warnings),
        ours.pose("T_imu_lidar") if "T_imu_lidar" in ours else None,
        _readout_s(chain, ours),
    )
    return Calibration(
        rig,
        imu_topic=imu.text("rostopic", "") if imu else "",
        camera_topics=tuple(each.text("rostopic", "") for each in chain),
        lidar_topic=ours.text("lidar_topic", ""),
        lidar_time_offset_s=ours.time_offset_s("lidar_time_offset_s"),
        has_extrinsics=has_extrinsics,
        imu_correction=imu_scale.from_kalibr(imu) if imu else None,
        pairs_strictly=ours.text("pairs_strictly", "").lower() == "true",
        warnings=tuple(warnings),
    )


def lens(fields: Fields) -> Lens:
    """From a camera of a chain, or from a EuRoC sensor.yaml, which has the same keys but one."""
    model, distortion = fields.text("camera_model", "pinhole").lower(), fields.text("distortion_model", "").lower()
    key = "distortion_coefficients" if "distortion_coefficients" in fields else "distortion_coeffs"
    coefficients = fields.numbers(key).tolist() if key in fields or distortion not in ("", "none") else []
    if model == "pinhole":
        return pinhole(fields, fields.numbers("intrinsics", 4).tolist(), distortion, coefficients)
    if model == "omni" and (not coefficients or (distortion in RADIAL_TANGENTIAL and len(coefficients) == 4)):
        xi, fx, fy, cx, cy = fields.numbers("intrinsics", 5).tolist()
        return Unified(fx, fy, cx, cy, xi, *coefficients)
    if model in ("ds", "eucm") and not any(coefficients):
        first, second, fx, fy, cx, cy = fields.numbers("intrinsics", 6).tolist()
        return (DoubleSphere if model == "ds" else ExtendedUnified)(fx, fy, cx, cy, first, second)
    raise fields.error(
        f"the model '{model}-{distortion}' with {len(coefficients)} coefficients is not supported. Calibrate with "
        "pinhole-radtan, pinhole-equi, omni-radtan, omni-none, ds-none or eucm-none"
    )


def _poses(chain: list[Fields], inverted: bool, direction_warning: str, warnings: list[str]) -> list[Array]:
    """Each T_imu_camera. The redundant T_cn_cnm1, or else the sides of a pair, tell which way round they are given."""
    poses: list[Array] = []
    for each in chain:
        if "T_imu_cam" in each:
            poses.append(each.pose("T_imu_cam"))
        elif "T_cam_imu" in each or "T_cn_cnm1" not in each:
            poses.append(each.pose("T_cam_imu") if inverted else inverse(each.pose("T_cam_imu")))
        else:
            poses.append(poses[-1] @ inverse(each.pose("T_cn_cnm1")))
    flipped = [inverse(T) for T in poses]
    errors, flipped_errors, sign = _disagreements(chain, poses), _disagreements(chain, flipped), "T_cn_cnm1"
    if not errors:
        errors, flipped_errors = ([float(_has_sides_swapped(chain, each))] for each in (poses, flipped))
        sign = "which camera is on the left"
    pairs = list(zip(errors, flipped_errors, strict=True))
    votes = sum((a > max(_AGREES, 4 * b)) - (b > max(_AGREES, 4 * a)) for a, b in pairs)
    if votes > 0:
        poses, errors = flipped, flipped_errors
    if votes > 0 and not direction_warning:
        warnings.append(f"{chain[0].path}: {sign} shows that the camera-IMU transforms are inverted; corrected.")
    elif votes == 0 and direction_warning:
        warnings.append(direction_warning)
    if max(errors) > _DISAGREES and sign == "T_cn_cnm1":
        warnings.append(f"{chain[0].path}: T_cn_cnm1 disagrees with the camera-IMU transforms, which are used.")
    return poses


def _disagreements(chain: list[Fields], poses: list[Array]) -> list[float]:
    return [
        float(np.abs(inverse(T) @ T_previous - each.pose("T_cn_cnm1")).max())
        for each, (T_previous, T) in zip(chain[1:], pairwise(poses), strict=True)
        if "T_cn_cnm1" in each
    ]


def _has_sides_swapped(chain: list[Fields], poses: list[Array]) -> bool:
    """Whether the camera whose topic says "right" is not to the right of the one whose topic says "left"."""
    left, right = (
        [T for each, T in zip(chain, poses, strict=True) if side in each.text("rostopic", "").lower()]
        for side in ("left", "right")
    )
    return len(left) == len(right) == 1 and (inverse(left[0]) @ right[0])[0, 3] < 0


def _time_offset_s(chain: list[Fields], warnings: list[str]) -> float:
    shifts = [each.time_offset_s("timeshift_cam_imu") for each in chain if "timeshift_cam_imu" in each] or [0.0]
    if max(shifts) - min(shifts) > 0.002:
        warnings.append(f"{chain[0].path}: the cameras' time shifts differ, {shifts}; the first is used for all.")
    return shifts[0]


def _readout_s(chain: list[Fields], ours: Fields) -> float:
    """Kalibr's rolling-shutter calibration gives the seconds from one row to the next."""
    if "camera_readout_s" in ours or not chain or "line_delay" not in chain[0]:
        holder, key, rows = ours, "camera_readout_s", 1.0
    else:
        holder, key, rows = chain[0], "line_delay", chain[0].numbers("resolution", 2)[1] - 1
    if abs(readout_s := holder.number(key, 0.0) * rows) > _LONGEST_READOUT_S:
        raise holder.error(f"a readout time of {readout_s:g} s is too long. Give this value in seconds", key)
    return float(readout_s)


def _imu_section(file: Fields) -> Fields | None:
    """The IMU's entry, from this file or else from the one beside it whose name is most alike."""
    beside = [path for path in sorted(file.path.parent.glob("*.y*ml")) if "imu" in path.name.lower()]
    beside.sort(key=lambda path: -SequenceMatcher(None, _run_name(path), _run_name(file.path)).ratio())
    for path in [file.path, *beside[:20]]:
        with suppress(InputError):
            other = file if path == file.path else Fields.read(path)
            imu = other.section("imu0") if "imu0" in other else other
            if NOISE_KEYS[0] in imu:
                return imu
    return None


def _run_name(path: Path) -> str:
    return re.sub(r"camchain|imucam|imu|[-_]", "", path.stem.lower())


def to_files(calibration: Calibration, name: str) -> dict[str, bytes]:
    """The content of each mask and, last, of the chain, by file name."""
    rig = calibration.rig
    ours: dict[str, Any] = {"format": FORMAT, "imu": dict(zip(NOISE_KEYS, map(float, astuple(rig.imu)), strict=True))}
    if calibration.imu_topic:
        ours["imu"]["rostopic"] = calibration.imu_topic
    if calibration.imu_correction is not None:
        ours["imu"]["correction"] = calibration.imu_correction.tolist()
    if rig.camera_readout_s:
        ours["camera_readout_s"] = float(rig.camera_readout_s)
    if calibration.pairs_strictly:
        ours["pairs_strictly"] = True
    if rig.T_imu_lidar is not None:
        ours |= {"T_imu_lidar": rig.T_imu_lidar.tolist(), "lidar_topic": calibration.lidar_topic}
        ours["lidar_time_offset_s"] = float(calibration.lidar_time_offset_s)
    chain = {f"cam{n}": _camera_entry(calibration, n) for n in range(len(rig.cameras))}
    files = {}
    for (key, entry), each in zip(chain.items(), rig.cameras, strict=True):
        if each.mask is not None:
            entry["mask"] = f"{Path(name).stem}_{key}_mask.png"
            files[entry["mask"]] = cv2.imencode(".png", each.mask)[1].tobytes()
    chain.get("cam0", chain)[_OURS] = ours
    return files | {name: yaml.safe_dump(chain, default_flow_style=None, sort_keys=False, width=120).encode()}


def _camera_entry(calibration: Calibration, n: int) -> dict[str, Any]:
    cameras = calibration.rig.cameras
    T_camera_imu = inverse(cameras[n].T_imu_camera)
    entry: dict[str, Any] = {"T_cam_imu": T_camera_imu.tolist()}
    if n:
        entry["T_cn_cnm1"] = (T_camera_imu @ cameras[n - 1].T_imu_camera).tolist()
    keys = ("camera_model", "intrinsics", "distortion_model", "distortion_coeffs")
    entry |= dict(zip(keys, _lens_entry(cameras[n].lens), strict=True))
    entry["resolution"] = [int(cameras[n].width), int(cameras[n].height)]
    entry["rostopic"] = "".join(calibration.camera_topics[n : n + 1])
    entry["timeshift_cam_imu"] = float(calibration.rig.camera_time_offset_s)
    return entry


def _lens_entry(lens: Lens) -> tuple[str, list[float], str, list[float]]:
    values = [float(value) for value in astuple(lens)]
    centre, shape = values[:4], values[4:]
    if isinstance(lens, DoubleSphere | ExtendedUnified):
        return "ds" if isinstance(lens, DoubleSphere) else "eucm", shape + centre, "none", []
    if isinstance(lens, Unified):
        return "omni", shape[:1] + centre, "radtan", shape[1:]
    if isinstance(lens, Equidistant):
        return "pinhole", centre, "equidistant", shape
    if any(shape[5:]):
        return "pinhole", centre, "rational_polynomial", shape
    return "pinhole", centre, "radtan", shape[: 5 if shape[4] else 4]

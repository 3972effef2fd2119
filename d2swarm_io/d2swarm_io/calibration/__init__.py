"""Calibration files of other programs, each dialect in a module of its own, recognised by its keys."""

from dataclasses import replace
from pathlib import Path
from types import ModuleType

from d2swarm_core.errors import InputError
from d2swarm_core.files import find
from d2swarm_core.limits import MAX_CAMERAS
from d2swarm_core.rig import Rig
from d2swarm_io.calibration import basalt, euroc, fast_lio, kalibr, orb_slam, ros, vins
from d2swarm_io.calibration.description import Calibration
from d2swarm_io.calibration.fields import Fields

__all__ = [
    "Calibration",
    "load_calibration",
    "load_rig",
    "require_extrinsics",
    "rig_to_files",
    "save_calibration",
    "save_rig",
]

_DIALECTS = (kalibr, vins, basalt, orb_slam, ros, fast_lio)
_KNOWN = "Kalibr, OpenVINS, EuRoC, VINS, D2SLAM, Basalt, ORB-SLAM3, ROS camera_info or FAST-LIO"
# Keys that mark one part of a calibration, and the file to give instead.
_PARTS = {
    "model_type": "the settings file that names it",
    "sensor_type": "the folder that holds cam0 and imu0",
    "imu0": "the camchain-imucam file beside it",
    "gyroscope_noise_density": "the camchain-imucam file beside it",
}


def load_rig(path: Path) -> Rig:
    return require_extrinsics(load_calibration(path), path).rig


def save_rig(rig: Rig, path: Path) -> None:
    save_calibration(Calibration(rig), path)


def rig_to_files(rig: Rig, name: str) -> dict[str, bytes]:
    """What `save_rig` would write for the file `name`, by file name."""
    return kalibr.to_files(Calibration(rig), name)


def load_calibration(path: Path) -> Calibration:
    """From a file, or from a folder that holds one calibration."""
    try:
        calibration = _read_folder(path) if path.is_dir() else _read_file(Fields.read(path))
    except OSError as error:
        raise InputError(f"Cannot read the calibration {path}: {error.strerror or error}.") from error
    cameras = calibration.rig.cameras
    if len(cameras) > MAX_CAMERAS:
        raise InputError(f"{path} has {len(cameras)} cameras, over the limit of {MAX_CAMERAS}.")
    if not cameras and calibration.rig.T_imu_lidar is None:
        raise InputError(f"{path} describes neither a camera nor a LiDAR.")
    return calibration


def save_calibration(calibration: Calibration, path: Path) -> None:
    """Write a Kalibr camera chain. Masks go into PNG files beside it."""
    try:
        for name, content in kalibr.to_files(calibration, path.name).items():
            unfinished = path.with_name(f".{name}.part")
            unfinished.write_bytes(content)
            unfinished.replace(path.with_name(name))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


def require_extrinsics(calibration: Calibration, path: Path) -> Calibration:
    if not calibration.has_extrinsics:
        raise InputError(
            f"{path} describes lenses, but not where the cameras are in relation to the IMU. Find that with "
            f"`d2swarm calibrate REC --calib {path} --out FILE`, or give Kalibr's camchain-imucam file."
        )
    return calibration


def _dialect(file: Fields) -> ModuleType | None:
    return next((dialect for dialect in _DIALECTS if dialect.matches(file)), None)


def _read_file(file: Fields) -> Calibration:
    if dialect := _dialect(file):
        return dialect.read(file)
    if whole := next((whole for key, whole in _PARTS.items() if key in file), None):
        raise file.error(f"this is only a part of a calibration. Give {whole}")
    raise file.error(f"this is not a calibration of {_KNOWN}. Its first keys are: {', '.join(file.names[:6])}")


def _read_folder(folder: Path) -> Calibration:
    mav0 = find(folder, "mav0") or folder
    if mav0.is_dir() and euroc.matches(mav0):
        return euroc.read(mav0)
    files, errors = [], []
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in (".yaml", ".yml", ".json") and not path.name.startswith("."):
            try:
                files.append(Fields.read(path))
            except InputError as error:
                errors.append(f" {error}")
    candidates = [file for file in files if _dialect(file)]
    if not candidates:
        raise InputError(f"{folder} holds no calibration of {_KNOWN}.{''.join(errors[:3])}")
    if len(candidates) > 1:
        names = ", ".join(file.path.name for file in candidates)
        raise InputError(f"{folder} holds several calibrations: {names}. Give the one that is meant.")
    calibration = _read_file(candidates[0])
    return replace(calibration, warnings=(*calibration.warnings, *(f"Not used:{error}" for error in errors)))

"""An IMU's scale and misalignment, as one 6x6 matrix that turns measured readings into true ones."""

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_io.calibration.fields import Fields

_LARGEST_CHANGE = 0.3


def from_kalibr(imu: Fields) -> Array | None:
    """Kalibr and OpenVINS have one model: gyro = M C ω + A C a, and accelerometer = M a, each with its own M."""
    if "correction" in imu:
        return checked(imu, imu.numbers("correction", 36).reshape(6, 6))
    measured = np.eye(6)
    if imu.has_section("gyroscopes"):
        gyro = imu.section("gyroscopes")
        C = _matrix(gyro, "C_gyro_i")
        measured[:3] = np.hstack([_matrix(gyro, "M") @ C, _matrix(gyro, "A", 0.0) @ C])
    else:
        measured[:3] = np.hstack([_matrix(imu, "Tw") @ _matrix(imu, "R_IMUtoGYRO"), _matrix(imu, "Tg", 0.0)])
    if imu.has_section("accelerometers"):
        measured[3:, 3:] = _matrix(imu.section("accelerometers"), "M")
    else:
        measured[3:, 3:] = _matrix(imu, "Ta") @ _matrix(imu, "R_IMUtoACC")
    return None if checked(imu, measured) is None else np.linalg.inv(measured)


def from_basalt(root: Fields) -> Array | None:
    """After each bias come the columns of what is added to the identity; the accelerometer's is lower triangular."""
    correction = np.eye(6)
    if "calib_gyro_bias" in root:
        correction[:3, :3] += root.numbers("calib_gyro_bias", 12)[3:].reshape(3, 3).T
    if "calib_accel_bias" in root:
        correction[3:, 3:].T[np.triu_indices(3)] += root.numbers("calib_accel_bias", 9)[3:]
    return checked(root, correction)


def checked(fields: Fields, matrix: Array) -> Array | None:
    """None for one that changes nothing."""
    change = np.linalg.norm(matrix - np.eye(6), 2)
    if change > _LARGEST_CHANGE:
        raise fields.error(f"the IMU's scale and misalignment change its readings by {change:.0%}. Look for a mistake")
    return matrix if change > 1e-9 else None


def _matrix(fields: Fields, key: str, diagonal: float = 1.0) -> Array:
    return fields.numbers(key, 9).reshape(3, 3) if key in fields else diagonal * np.eye(3)

"""What `calibrate` has found, and how sure it is."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core.arrays import Array
from d2swarm_io.calibration import Calibration

_WORST_DEG, _WORST_M = 2.0, 0.08  # standard deviations beyond which a ruler does better


@dataclass(frozen=True, eq=False)
class Estimate:
    name: str
    T_imu_sensor: Array
    time_offset_s: float
    sigmas: Array  # rad about the IMU's axes, m along them, then s
    notes: tuple[tuple[str, str], ...] = ()  # a subject, and what was found

    @property
    def is_usable(self) -> bool:
        return bool(np.degrees(self.sigmas[:3].max()) < _WORST_DEG and self.sigmas[3:6].max() < _WORST_M)

    @property
    def uncertainty(self) -> str:
        degrees, centimetres = np.degrees(self.sigmas[:3].max()), 100 * self.sigmas[3:6].max()
        return f"It fixes {self.name} only to ±{degrees:.1f}° and ±{centimetres:.0f} cm"

    @property
    def facts(self) -> list[tuple[str, str]]:
        turn = np.degrees(Rotation.from_matrix(self.T_imu_sensor[:3, :3]).as_rotvec())
        return [
            ("rotation vector", _with_sigmas(turn, np.degrees(self.sigmas[:3]), "°", 2)),
            ("lever arm", _with_sigmas(100 * self.T_imu_sensor[:3, 3], 100 * self.sigmas[3:6], " cm", 1)),
            ("time offset", f"{1e3 * self.time_offset_s:+.1f} ± {1e3 * self.sigmas[6]:.1f} ms"),
            *self.notes,
        ]


@dataclass(frozen=True, eq=False)
class Result:
    calibration: Calibration
    estimates: list[Estimate]
    missing_motion: list[str]
    warnings: list[str]


def _with_sigmas(values: Array, sigmas: Array, unit: str, digits: int) -> str:
    parts = zip("xyz", values, sigmas, strict=True)
    return ", ".join(f"{axis} {value:.{digits}f} ± {sigma:.{digits}f}{unit}" for axis, value, sigma in parts)

"""Checked access to the values of a calibration file. Every error names the file, the key and the value."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core.arrays import Array
from d2swarm_core.errors import InputError
from d2swarm_core.files import REPEATED, read_yaml
from d2swarm_core.lie import pose

_LONGEST_LEVER_M = 5.0
_LONGEST_TIME_OFFSET_S = 2.0


class Fields:
    """A mapping from a file. Keys match in any letter case."""

    def __init__(self, values: Any, path: Path, prefix: str = "") -> None:
        self.path, self._prefix = path, prefix
        if not isinstance(values, dict):
            raise self.error(
                f"expected keys with values, and found {'nothing' if values is None else str(values)[:60]}"
            )
        self._values = {str(key).strip().lower(): value for key, value in values.items() if value is not None}

    @classmethod
    def read(cls, path: Path) -> "Fields":
        return cls(read_yaml(path, mark_repeats=True), path)

    def __contains__(self, key: str) -> bool:
        return key.lower() in self._values

    @property
    def names(self) -> list[str]:
        return list(self._values)

    def error(self, problem: str, key: str = "") -> InputError:
        place = (self._prefix + key).rstrip(".")
        return InputError(f"{self.path}: {f'{place}: ' if place else ''}{problem}.")

    def has_section(self, key: str) -> bool:
        return isinstance(self._values.get(key.lower()), dict)

    def section(self, key: str) -> "Fields":
        return Fields(self._get(key), self.path, f"{self._prefix}{key}.")

    def sections(self, key: str) -> list["Fields"]:
        values = self._get(key)
        if not isinstance(values, list):
            raise self.error("expected a list", key)
        return [Fields(value, self.path, f"{self._prefix}{key}[{n}].") for n, value in enumerate(values)]

    def text(self, key: str, default: str | None = None) -> str:
        return default if default is not None and key not in self else str(self._get(key)).strip()

    def file(self, key: str) -> Path:
        """A file that is named here. Settings copied from another machine keep its paths, so look beside this one."""
        name = self.text(key).replace("\\", "/")
        for path in (self.path.parent / name, self.path.parent / name.rpartition("/")[2]):
            if len(name) < 250 and "\0" not in name and path.is_file():
                return path
        raise self.error(f"there is no file {name!r} in {self.path.parent}", key)

    def number(self, key: str, default: float | None = None) -> float:
        return default if default is not None and key not in self else float(self.numbers(key, 1)[0])

    def numbers(self, key: str, *counts: int) -> Array:
        """A flat array, from a number, nested lists or a matrix with `data`. Its size is one of `counts`, if given."""
        values = np.array([self._as_number(value, key) for value in _flattened(self._get(key))])
        if counts and len(values) not in counts:
            hint = ". Write decimals with a point" if len(values) > max(counts) else ""
            raise self.error(f"expected {' or '.join(map(str, counts))} numbers, and found {len(values)}{hint}", key)
        return values

    def time_offset_s(self, key: str, unit_s: float = 1.0) -> float:
        offset_s = self.number(key, 0.0) * unit_s
        if abs(offset_s) > _LONGEST_TIME_OFFSET_S:
            raise self.error(f"a time offset of {offset_s:g} s is too large. Is it in another unit? Correct it", key)
        return offset_s

    def pose(self, key: str) -> Array:
        rows = self.numbers(key, 16, 12).reshape(-1, 4)
        if len(rows) == 4 and not np.allclose(rows[3], (0, 0, 0, 1), atol=1e-6):
            raise self.error(f"the last row is {rows[3].tolist()}, not [0, 0, 0, 1]. Write the matrix row by row", key)
        return self.checked_pose(rows[:3, :3], rows[:3, 3], key)

    def checked_pose(self, R: Array, p: Array, key: str) -> Array:
        """Rounded digits are forgiven; a mistyped one or a mirror is not."""
        if np.abs(R.T @ R - np.eye(3)).max() > 0.015:
            raise self.error(f"{R.round(3).tolist()} is not a rotation. Look for a mistyped digit or sign", key)
        if np.linalg.det(R) < 0:
            raise self.error("the rotation is a mirror image: one axis has the wrong sign, or two are swapped", key)
        if np.linalg.norm(p) > _LONGEST_LEVER_M:
            raise self.error(f"the sensor is {np.linalg.norm(p):.1f} m away. Give the translation in metres", key)
        return pose(Rotation.from_matrix(R).as_matrix(), p)

    def _get(self, key: str) -> Any:
        if key not in self:
            raise self.error("this key is missing", key)
        if self._values[key.lower()] is REPEATED:
            raise self.error("this key is set twice. Keep one", key)
        return self._values[key.lower()]

    def _as_number(self, value: Any, key: str) -> float:
        try:
            number = float(str(value).replace(",", ".").replace("\u2212", "-"))
        except ValueError:
            number = math.nan
        if not abs(number) < 1e15:
            raise self.error(f"{str(value)[:40]!r} is not a usable number", key)
        return number


def _flattened(value: Any) -> list[Any]:
    if isinstance(value, dict):
        value = next((data for key, data in value.items() if str(key).lower() == "data"), value)
    return [leaf for item in value for leaf in _flattened(item)] if isinstance(value, list) else [value]

"""How the fields of a dataclass lie in its `.msg` file. Worked out once for each type."""

import dataclasses
import functools
import math
import re
import typing
from collections.abc import Callable
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from d2swarm_core import messages
from d2swarm_core.arrays import Array
from d2swarm_core.codec.values import DecodeError, poses_from_rows, rows_from_poses
from d2swarm_core.messages.fields import PoseRows, Shape

DEFINITIONS = Path(messages.__file__).parent / "definitions"
TYPESTORE = get_typestore(Stores.EMPTY)


class ArrayField:
    """An array or a stack of poses, which is flat on the wire."""

    def __init__(self, index: int, name: str, annotation: Shape | PoseRows, element: str) -> None:
        self.index, self.name = index, name
        self.is_pose = isinstance(annotation, PoseRows)
        if isinstance(annotation, PoseRows):
            self.sizes: tuple[Any, ...] = (7,) if annotation.count is None else (annotation.count, 7)
        else:
            self.sizes = annotation.sizes
        self.size_names = [size for size in self.sizes if isinstance(size, str)]
        self.fixed_count = math.prod(size for size in self.sizes if isinstance(size, int))
        self._wire_dtype = np.dtype(element)
        widens = self.is_pose or (self._wire_dtype.kind == "f" and not self.size_names)
        self._dtype = np.dtype(np.float64) if widens else self._wire_dtype

    def flatten(self, array: Array) -> Array:
        if self.is_pose:
            array = rows_from_poses(np.array(array, np.float64, order="C").reshape(-1, 4, 4))
        return np.asarray(array, self._wire_dtype).ravel()

    def restore(self, flat: Array | tuple[Any, ...], sizes: dict[str, int]) -> Array:
        """Give the array its shape. `sizes` holds the named sizes that other fields have settled, and gains ours."""
        shape = self._shape(len(flat), sizes) if self.size_names else self.sizes
        array = np.array(flat, self._dtype)
        if not self.is_pose:
            return array if len(shape) == 1 else array.reshape(shape)
        poses, all_unit = poses_from_rows(array)
        if not all_unit:
            raise DecodeError(f"{self.name} has a quaternion that is not of unit length")
        return poses if self.size_names else poses[0]

    def _shape(self, count: int, sizes: dict[str, int]) -> list[int]:
        if len(self.sizes) == 1 and sizes.setdefault(self.sizes[0], count) == count:
            return [count]
        if unknown := [name for name in self.size_names if name not in sizes]:
            known = self.fixed_count * math.prod(sizes.get(name, 1) for name in self.size_names)
            sizes[unknown[0]] = round((count // max(known, 1)) ** (1 / len(unknown)))  # a root, for square matrices
        shape = [sizes.get(size, size) for size in self.sizes]
        if math.prod(shape) != count:
            raise DecodeError(f"{self.name} has {count} values, which do not fill the shape {tuple(shape)}")
        return shape


@dataclasses.dataclass(frozen=True, slots=True)
class Field:
    name: str
    element: str  # its type in the `.msg` file
    count: int  # 0 where the length is open
    is_float: bool
    array: ArrayField | None  # None for a number, a string or bytes


class Layout:
    """Raises TypeError where the dataclass does not mirror the `.msg` file."""

    def __init__(self, message_type: type) -> None:
        self._type_name = message_type.__name__
        self.wire_name = f"d2swarm_msgs/msg/{self._type_name}"
        definitions = get_types_from_msg((DEFINITIONS / f"{self._type_name}.msg").read_text("utf-8"), self.wire_name)
        TYPESTORE.register(definitions)
        self.wire_type: Any = TYPESTORE.types[self.wire_name]
        wire_fields: list[tuple[str, Any]] = definitions[self.wire_name][1]

        names = [field.name for field in dataclasses.fields(message_type)]
        wire_names = [name for name, _ in wire_fields]
        expected = [re.sub(r"(^|_)T_", r"\1pose_", name).lower() for name in names]
        self._require(wire_names == expected, f"its fields are {wire_names}, not {expected}")
        self.read_message = _reader(names)

        self.arrays: list[ArrayField] = []
        self.blobs: list[int] = []
        self.fields: list[Field] = []
        hints = typing.get_type_hints(message_type, include_extras=True)
        for index, (name, (_, (kind, detail))) in enumerate(zip(names, wire_fields, strict=True)):
            self._add_field(index, name, hints[name], kind, detail)
        self._order_arrays()

    def _add_field(self, index: int, name: str, hint: Any, kind: Nodetype, detail: Any) -> None:
        is_array = kind in (Nodetype.ARRAY, Nodetype.SEQUENCE)
        (element_kind, base), length = detail if is_array else ((kind, detail), 0)
        self._require(element_kind == Nodetype.BASE, f"{name} is a nested message, and only flat ones are supported")
        element = base[0]
        array = None
        if not is_array:
            scalar = {"bool": bool, "string": str, "float32": float, "float64": float}.get(element, int)
            self._require(hint is scalar, f"{name} is {element}, not {hint}")
            length = int(element != "string")
        elif hint is bytes:
            self._require((kind, element) == (Nodetype.SEQUENCE, "uint8"), f"{name} is bytes, so must be uint8[]")
            self.blobs.append(index)
        else:
            array = self._array_field(index, name, hint, element, kind, length)
        self.fields.append(Field(name, element, length, element.startswith("float"), array))

    def _array_field(self, index: int, name: str, hint: Any, element: str, kind: Nodetype, length: int) -> ArrayField:
        self._require(hasattr(hint, "__metadata__"), f"{name} is an array, and needs a Shape or PoseRows")
        array = ArrayField(index, name, hint.__metadata__[0], element)
        wanted = (Nodetype.SEQUENCE, length) if array.size_names else (Nodetype.ARRAY, array.fixed_count)
        self._require((kind, length) == wanted, f"the length of {name} does not suit the shape {array.sizes}")
        self.arrays.append(array)
        return array

    def _order_arrays(self) -> None:
        """An array with two named sizes comes after those that settle one of them."""
        self.arrays.sort(key=lambda array: len(set(array.size_names)))
        settled: set[str] = set()
        for array in self.arrays:
            self._require(len(set(array.size_names) - settled) <= 1, f"no other field settles a size of {array.name}")
            settled.update(array.size_names)

    def _require(self, condition: bool, problem: str) -> None:
        if not condition:
            raise TypeError(f"{self._type_name}.msg does not mirror its dataclass: {problem}.")


layout_of: Callable[[type], Layout] = functools.cache(Layout)


def _reader(names: list[str]) -> Callable[[Any], tuple[Any, ...]]:
    read = attrgetter(*names)
    return read if len(names) > 1 else lambda message: (read(message),)

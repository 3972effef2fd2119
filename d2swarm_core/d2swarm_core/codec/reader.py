"""Reads CDR straight into a message's fields. A drone in a large swarm does this hundreds of times a second."""

import functools
import struct
from typing import Any, Literal

import numpy as np

from d2swarm_core.codec.layout import Field, layout_of
from d2swarm_core.codec.values import DecodeError, require_finite

_HEADER_BYTES, _MOST_PADDING = 4, 3
_Order = Literal["<", ">"]
_BYTE_ORDERS: dict[bytes, _Order] = {b"\0\0": ">", b"\0\1": "<"}
_LENGTH = "uint32"  # comes before a string, and before an array of open length


def read_fields(data: bytes | memoryview, message_type: type, check_values: bool) -> list[Any]:
    """Raises ValueError or struct.error for bytes that are no such message."""
    if (order := _BYTE_ORDERS.get(bytes(data[:2]))) is None:
        raise DecodeError("it is not CDR")
    fields: list[Any] = []
    sizes: dict[str, int] = {}
    at = _HEADER_BYTES
    for field, head, alignment, element in _plan(message_type, order):
        at += (_HEADER_BYTES - at) % alignment
        value: Any = head.unpack_from(data, at)
        at += head.size
        if element is not None:
            at += (_HEADER_BYTES - at) % element.itemsize if value[0] else 0
            start, at = at, at + value[0] * element.itemsize
            if at > len(data):
                raise DecodeError(f"{field.name} is cut short")
            if field.array is None:
                fields.append(_text(data[start:at]) if field.element == "string" else bytes(data[start:at]))
                continue
            value = np.frombuffer(data, element, value[0], start)
        if check_values and field.is_float:
            require_finite(value, field.name)
        fields.append(value if field.array else value[0])
    if at + _MOST_PADDING < len(data):
        raise DecodeError(f"it has {len(data) - at} bytes too many")
    for array in layout_of(message_type).arrays:
        fields[array.index] = array.restore(fields[array.index], sizes)
    return fields


@functools.cache
def _plan(message_type: type, order: _Order) -> list[tuple[Field, struct.Struct, int, np.dtype | None]]:
    """For each field, what has a fixed size: its values, or their number. Then the type of the values that follow."""
    plan = []
    for field in layout_of(message_type).fields:
        head = np.dtype(field.element if field.count else _LENGTH)
        code = {"int64": "q", "uint64": "Q"}.get(head.name, head.char)
        element = None if field.count else np.dtype(field.element.replace("string", "uint8")).newbyteorder(order)
        plan.append((field, struct.Struct(f"{order}{field.count or 1}{code}"), head.itemsize, element))
    return plan


def _text(data: bytes | memoryview) -> str:
    if data[-1:] != b"\0":
        raise DecodeError("a string does not end")
    return str(data[:-1], "utf-8")

"""Message dataclasses to CDR and back, by their `.msg` files. ROS 2 and the radio carry the same bytes.

Decoded arrays are fresh, writable and C-contiguous. Poses and float arrays of fixed size come back as float64; other
arrays have the element type of the `.msg` file. A message may refuse values by raising ValueError in `__post_init__`.
"""

import struct
from typing import Any

import numpy as np

from d2swarm_core.codec import values
from d2swarm_core.codec.layout import TYPESTORE, layout_of
from d2swarm_core.codec.reader import read_fields
from d2swarm_core.codec.values import DecodeError
from d2swarm_core.topics import M

__all__ = ["MAX_MESSAGE_BYTES", "DecodeError", "decode", "encode", "prepare", "warm_up"]

MAX_MESSAGE_BYTES = 64 << 20


def encode(message: Any) -> bytes:
    layout = layout_of(type(message))
    fields = list(layout.read_message(message))
    for array in layout.arrays:
        fields[array.index] = array.flatten(fields[array.index])
    for index in layout.blobs:
        fields[index] = np.frombuffer(fields[index], np.uint8)
    return bytes(TYPESTORE.serialize_cdr(layout.wire_type(*fields), layout.wire_name))


def decode(data: bytes | memoryview, message_type: type[M], *, check_values: bool = True) -> M:
    """Raises DecodeError unless size and shapes are right and, with `check_values`, every number is finite."""
    if len(data) > MAX_MESSAGE_BYTES:
        raise DecodeError(f"{message_type.__name__} has {len(data)} bytes, and the limit is {MAX_MESSAGE_BYTES}")
    try:
        return message_type(*read_fields(data, message_type, check_values))
    except (struct.error, ValueError) as error:
        raise DecodeError(f"{message_type.__name__}: {error}") from error


def prepare(message_type: type) -> None:
    """Generate its serialiser now, which would otherwise delay the first message by a frame or so."""
    TYPESTORE.get_msgdef(layout_of(message_type).wire_name)


def warm_up() -> None:
    values.poses_from_rows(values.rows_from_poses(np.eye(4)[None]))

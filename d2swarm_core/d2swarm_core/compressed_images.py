"""Compressed images, from a driver or a teammate, decoded within limits."""

import re
import struct

import cv2
import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.errors import InputError
from d2swarm_core.limits import MAX_IMAGE_PIXELS

_JPEG_FRAME_MARKERS = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


def decompress(data: bytes, format_name: str = "") -> Array:
    """As grey, of 8 or 16 bits. The bytes say what they are: drivers spell `format` in many ways."""
    check_size(*_declared_size(data, format_name))
    flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
    try:
        grey = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error as error:
        raise InputError(f"OpenCV cannot decode it ({error.err})") from error
    if grey is None:
        raise InputError("its data are damaged")
    return grey


def _declared_size(data: bytes, format_name: str) -> tuple[int, int]:
    """Width and height from the header, so that a huge image is refused before it is decoded."""
    try:
        if data.startswith(b"\x89PNG"):
            width, height = struct.unpack_from(">II", data, 16)
            check_size(width, height)
            if data.rfind(b"IEND") < 0:
                raise InputError("it is cut off")
            return width, height
        if data.startswith(b"BM"):
            width, height = struct.unpack_from("<ii", data, 18)
            return width, abs(height)
        if data.startswith(b"\xff\xd8"):
            at = 2
            while data[at + 1] not in _JPEG_FRAME_MARKERS:
                at += 1 if data[at + 1] == 0xFF else 2 + struct.unpack_from(">H", data, at + 2)[0]
            if data.rfind(b"\xff\xd9") < at:
                raise InputError("it is cut off")
            height, width = struct.unpack_from(">HH", data, at + 5)
            return width, height
    except (struct.error, IndexError) as error:
        raise InputError("it is cut off") from error
    if found := re.match(rb"P[56]\s+(\d{1,9})\s+(\d{1,9})\s", re.sub(rb"#.*", b"", data[:1000])):
        return int(found[1]), int(found[2])
    raise InputError(f"it is not JPEG, PNG, BMP or PGM{f' (its format is {format_name!r})' if format_name else ''}")


def check_size(width: int, height: int) -> None:
    if width <= 0 or height <= 0:
        raise InputError("it is empty")
    if width * height > MAX_IMAGE_PIXELS:
        raise InputError(f"{width}x{height} is over the limit of {MAX_IMAGE_PIXELS // 10**6} megapixels")

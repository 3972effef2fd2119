"""Livox's CustomMsg from its bytes. A general reader makes an object of each point, which takes longer than a scan."""

import struct
from types import SimpleNamespace
from typing import Any

import numpy as np

_POINT = {
    "names": ["offset_time", "x", "y", "z", "reflectivity"],
    "formats": ["<u4", "<f4", "<f4", "<f4", "u1"],
    "offsets": [0, 4, 8, 12, 16],
}
_POINT_BYTES = 19


def read_livox(data: bytes, is_ros1: bool = False) -> Any:
    """A message whose `points` are records. A damaged one raises struct.error or ValueError."""
    sec, nanosec, length = struct.unpack_from("<iII", data, 4)  # after ROS 1's sequence number, or CDR's header
    at = 16 + length if is_ros1 else 4 + -(-(12 + length) // 8) * 8
    timebase, count = struct.unpack_from("<Q8xI", data, at)
    step = _POINT_BYTES if is_ros1 else _POINT_BYTES + 1
    if not 0 <= len(data) - (at + 20) - max(count * step - (step - _POINT_BYTES), 0) < 4:
        raise ValueError("its length is not that of its points")
    layout: Any = _POINT | {"itemsize": _POINT_BYTES}
    points = np.ndarray((count,), np.dtype(layout), data, at + 20, (step,))
    frame = bytes(data[16 : 16 + length]).rstrip(b"\0").decode()
    header = SimpleNamespace(stamp=SimpleNamespace(sec=sec, nanosec=nanosec), frame_id=frame)
    return SimpleNamespace(header=header, timebase=timebase, points=points)

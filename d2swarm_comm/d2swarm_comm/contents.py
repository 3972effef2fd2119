"""From the bytes that a teammate sent to a message that components may use."""

import dataclasses
import functools
from typing import Any

from d2swarm_core import codec
from d2swarm_core.protocol import MAX_MESSAGE_BYTES
from d2swarm_core.topics import M

_LATEST_STAMP_NS = 1 << 62  # so that sums and differences of stamps fit 64 bits


def unpack(data: bytes, message_type: type[M]) -> M:
    """Raises ValueError unless it is a valid message."""
    if len(data) > MAX_MESSAGE_BYTES:
        raise ValueError(f"it has {len(data)} bytes, and the limit is {MAX_MESSAGE_BYTES}")
    return codec.decode(data, message_type)


def require_addresses(message: Any, sender: int, own_id: int) -> None:
    if message.sender != sender:
        raise ValueError(f"it claims to be from drone {message.sender}")
    if getattr(message, "receiver", 0) not in (0, own_id):
        raise ValueError(f"it is meant for drone {message.receiver}")


def on_own_clock(message: Any, offset_ns: int) -> Any:
    stamps = {name: getattr(message, name) for name in _stamp_fields(message.__class__)}
    for name, stamp in stamps.items():
        extremes = (stamp,) if isinstance(stamp, int) else (int(stamp.min(initial=0)), int(stamp.max(initial=0)))
        if max(map(abs, extremes)) + abs(offset_ns) >= _LATEST_STAMP_NS:
            raise ValueError(f"{name} is not a usable stamp")
    if not offset_ns or not stamps:
        return message
    return dataclasses.replace(message, **{name: stamp - offset_ns for name, stamp in stamps.items()})


@functools.cache
def _stamp_fields(message_type: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(message_type) if f"_{field.name}".endswith("_t_ns")]

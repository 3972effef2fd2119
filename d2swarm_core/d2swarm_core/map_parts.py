"""A saved map as components see it: named arrays for each flight. `d2swarm_io.saved_map` keeps the file.

A component saves by publishing `part_artifact(...)` on finish, and loads by having a method `load_map(SavedMap)`.
"""

import io
import zipfile
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.codec import DecodeError, decode, encode
from d2swarm_core.errors import InputError
from d2swarm_core.messages.artifacts import Artifact
from d2swarm_core.topics import M

FIRST_SAVED_DRONE = 60_000  # saved flights act as drones with ids from here on, so that a LoopEdge can name them
PART_SUFFIX = ".map-part.npz"
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError, RuntimeError, MemoryError)

Members = dict[tuple[int, str], bytes]  # by flight and part name


@dataclass(frozen=True)
class Part:
    """What one component saved of one flight."""

    where: str
    arrays: dict[str, Array]

    def array(self, name: str, dtype: type, *shape: int | None) -> Array:
        """A field, checked. None in the shape stands for any size."""
        if name not in self.arrays:
            raise self.error(name, "is missing")
        array = self.arrays[name]
        if array.dtype.kind != np.dtype(dtype).kind:
            raise self.error(name, f"holds {array.dtype}, not {np.dtype(dtype)}")
        if array.ndim != len(shape) or any(want not in (None, n) for want, n in zip(shape, array.shape, strict=True)):
            raise self.error(name, f"has the shape {array.shape}, not {shape}".replace("None", "any"))
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            raise self.error(name, "holds a number that is not finite")
        return array.astype(dtype, copy=False)

    def pieces(self, name: str, sizes_name: str, dtype: type, *shape: int) -> list[Array]:
        """A field that holds arrays one after another, and whose lengths are in another field."""
        sizes, whole = self.array(sizes_name, np.int64, None), self.array(name, dtype, None, *shape)
        if (sizes <= 0).any() or sum(sizes.tolist()) != len(whole):
            raise self.error(sizes_name, f"does not divide the {len(whole)} rows of '{name}'")
        return np.split(whole, np.cumsum(sizes))[:-1]

    def messages(self, name: str, sizes_name: str, message_type: type[M]) -> list[M]:
        """What `packed` has made."""
        try:
            return [decode(data.tobytes(), message_type) for data in self.pieces(name, sizes_name, np.uint8)]
        except DecodeError as error:
            raise self.error(name, f"holds a damaged keyframe ({error})") from None

    def error(self, name: str, problem: str) -> InputError:
        return InputError(f"{self.where}: the field '{name}' {problem}. Restore the map, or save it again.")


@dataclass(frozen=True)
class SavedMap:
    path: Path
    members: Members

    def parts(self, name: str, version: int) -> dict[int, Part]:
        """The parts of this name, by the drone id of their flight. Those newer than `version` are refused."""
        return {
            FIRST_SAVED_DRONE + flight: _unpack(f"{self.path}, flight{flight}/{name}.npz", data, version)
            for (flight, part), data in sorted(self.members.items())
            if part == name
        }


def part_artifact(name: str, version: int, **arrays: Array) -> Artifact:
    """A component's share of the map. Publish it on finish, if `settings.pgo.save_map` is set."""
    buffer = io.BytesIO()
    fields: dict[str, Any] = {"version": np.int64(version), **arrays}
    np.savez(buffer, **fields)  # before NumPy 2.2, allow_pickle would be saved as one more field
    return Artifact(name + PART_SUFFIX, buffer.getvalue())


def packed(messages: Iterable[object]) -> tuple[Array, Array]:
    """Messages as they cross the radio, one after another, and their sizes."""
    encoded = [encode(message) for message in messages]
    return np.frombuffer(b"".join(encoded), np.uint8), np.array([len(one) for one in encoded], np.int64)


def _unpack(where: str, data: bytes, newest_version: int) -> Part:
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(data), allow_pickle=False) as fields:
            part = Part(where, {name: np.asarray(array) for name, array in fields.items()})
    except DAMAGE as error:
        raise InputError(f"{where} is damaged: {error}. Restore the map, or save it again.") from None
    version = int(part.array("version", np.int64))
    if version > newest_version:
        raise InputError(f"{where} has version {version}, and this d2swarm reads {newest_version}. Upgrade d2swarm.")
    return part

"""Reads what is left of a bag whose index is missing or damaged, as after a crash or a flat battery.

rosbags needs the index, which comes last in the file. These readers go through the file from its start.
"""

import io
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple
from zlib import crc32

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.errors import InputError
from d2swarm_core.limits import MAX_BAG_CHUNK_BYTES
from d2swarm_io.recordings.unpacking import decompress

_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\x02", b"\x05", b"\x07"
_MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK = 3, 4, 5, 6


class Record(NamedTuple):
    topic: str
    type_name: str
    log_ns: int  # when it was recorded
    data: bytes


def salvage_ros1(path: Path) -> Iterator[Record]:
    connections: dict[bytes, tuple[str, str]] = {}
    with path.open("rb") as file:
        file.readline(20)
        for header, data in _ros1_records(file, in_chunk=False):
            with suppress(KeyError, struct.error, UnicodeError):
                if header[b"op"] == _ROS1_CONNECTION:
                    type_name = _ros1_fields(data)[b"type"].decode().replace("/", "/msg/")
                    connections[header[b"conn"]] = header[b"topic"].decode(), type_name
                elif header[b"op"] == _ROS1_MESSAGE:
                    seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                    yield Record(*connections[header[b"conn"]], seconds * NS_PER_S + nanoseconds, data)


def _ros1_records(file: BinaryIO, in_chunk: bool) -> Iterator[tuple[dict[bytes, bytes], bytes]]:
    """An unfinished chunk has the length 0. If it is not compressed, its records follow as if outside a chunk."""
    while header := _ros1_fields(_sized(file, 4)[0]):
        data, is_whole = _sized(file, 4)
        if header.get(b"op") == _ROS1_CHUNK and not in_chunk:
            chunk = _chunk(data, header.get(b"compression", b""))
            yield from _ros1_records(io.BytesIO(chunk), in_chunk=True)
        elif is_whole:
            yield header, data


def _ros1_fields(block: bytes) -> dict[bytes, bytes]:
    fields, stream = {}, io.BytesIO(block)
    while field := _sized(stream, 4)[0]:
        name, _, value = field.partition(b"=")
        fields[name] = value
    return fields


def salvage_mcap(path: Path) -> Iterator[Record]:
    schemas: dict[bytes, str] = {}
    channels: dict[bytes, tuple[str, str]] = {}
    with path.open("rb") as file:
        file.seek(8)
        for kind, data in _mcap_records(file, in_chunk=False):
            with suppress(KeyError, UnicodeError):
                if kind == _MCAP_SCHEMA:
                    schemas[data[:2]] = _sized(io.BytesIO(data[2:]), 4)[0].decode()
                elif kind == _MCAP_CHANNEL:
                    channels[data[:2]] = _sized(io.BytesIO(data[4:]), 4)[0].decode(), schemas[data[2:4]]
                elif kind == _MCAP_MESSAGE:
                    yield Record(*channels[data[:2]], int.from_bytes(data[6:14], "little"), data[22:])


def _mcap_records(file: BinaryIO, in_chunk: bool) -> Iterator[tuple[int, bytes]]:
    while (kind := file.read(1)) not in (b"", b"\0"):
        data, is_whole = _sized(file, 8)
        if kind[0] == _MCAP_CHUNK and not in_chunk:
            body = io.BytesIO(data[28:])
            method = _sized(body, 4)[0]
            chunk, checksum = _chunk(_sized(body, 8)[0], method), int.from_bytes(data[24:28], "little")
            if not is_whole or checksum in (0, crc32(chunk)):
                yield from _mcap_records(io.BytesIO(chunk), in_chunk=True)
        elif is_whole:
            yield kind[0], data


def salvage_sqlite(path: Path) -> Iterator[Record]:
    # A write-ahead log beside the file holds its newest messages, and "immutable" would ignore it.
    mode = "mode=ro" if has_write_ahead_log(path) else "immutable=1"
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as database:
        database.execute("PRAGMA writable_schema = ON")  # lets a file open that is shorter than its header says
        topics = {row[0]: (str(row[1]), str(row[2])) for row in database.execute("SELECT id, name, type FROM topics")}
        for topic, log_ns, data in database.execute("SELECT topic_id, timestamp, data FROM messages ORDER BY id"):
            if topic in topics and isinstance(log_ns, int) and isinstance(data, bytes):
                yield Record(*topics[topic], log_ns, data)


def has_write_ahead_log(path: Path) -> bool:
    log = path.with_name(f"{path.name}-wal")
    return log.is_file() and log.stat().st_size > 0


def _sized(file: BinaryIO, length_bytes: int) -> tuple[bytes, bool]:
    """A block that follows its length, and whether all of it was there."""
    prefix = file.read(length_bytes)
    length = int.from_bytes(prefix, "little")
    data = file.read(min(length, MAX_BAG_CHUNK_BYTES))
    return data, len(prefix) == length_bytes and len(data) == length


def _chunk(data: bytes, method: bytes) -> bytes:
    """Nothing, where it is damaged. Each decompressor has errors of its own."""
    try:
        return decompress(data, method.decode())
    except InputError:
        raise
    except Exception:
        return b""

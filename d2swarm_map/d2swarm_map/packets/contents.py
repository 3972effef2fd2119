"""The contents of a packet: a format byte, then zlib of records. A record is a kind, a length and a message as CDR."""

import struct
import zlib

from d2swarm_core import codec
from d2swarm_core.map_parts import FIRST_SAVED_DRONE
from d2swarm_core.messages.graph import LoopEdge
from d2swarm_core.messages.packets import SparseFactors, Subgraph
from d2swarm_core.messages.places import Place

Record = SparseFactors | Subgraph | Place | LoopEdge

FORMAT = 1
MAX_RECORDS = 256
_KINDS: tuple[type[Record], ...] = (SparseFactors, Subgraph, Place, LoopEdge)
_MOST_OF_KIND = (1, 1, 16, MAX_RECORDS)  # bounds the work that one packet causes
_HEADER = struct.Struct("<BI")
_MAX_BYTES = 4 << 20
_MAX_EDGE_VALUE = 1e4


def pack(records: list[Record]) -> bytes:
    encoded = [(_KINDS.index(type(record)), codec.encode(record)) for record in records]
    return bytes([FORMAT]) + zlib.compress(b"".join(_HEADER.pack(kind, len(data)) + data for kind, data in encoded))


def unpack(contents: bytes, origin: int) -> list[Record]:
    """Raises ValueError unless all of it is valid. Kinds that a later release adds are passed over."""
    if not contents:
        raise ValueError("the teammate that passed it on had no room to keep it")
    if contents[0] != FORMAT:
        raise ValueError(f"it has format {contents[0]}, and this drone reads {FORMAT}. Update the older drone")
    data, records, start = _inflate(contents[1:]), list[Record](), 0
    for _ in range(MAX_RECORDS):
        if start + _HEADER.size > len(data):
            break
        kind, size = _HEADER.unpack_from(data, start)
        start += _HEADER.size + size
        if kind < len(_KINDS) and start <= len(data):
            records.append(codec.decode(data[start - size : start], _KINDS[kind]))
    if start != len(data):
        raise ValueError("its records are cut short, or too many")
    for kind, most in zip(_KINDS, _MOST_OF_KIND, strict=True):
        if sum(isinstance(record, kind) for record in records) > most:
            raise ValueError(f"it has more than {most} of {kind.__name__}")
    for record in records:
        _require_from(origin, record)
    return records


def _require_from(origin: int, record: Record) -> None:
    if origin >= FIRST_SAVED_DRONE:
        raise ValueError("its origin is no drone's id")
    if isinstance(record, Place) and record.sender != origin:
        raise ValueError("it holds a view from another drone")
    if isinstance(record, LoopEdge):
        ends = {(record.drone_a, record.keyframe_a), (record.drone_b, record.keyframe_b)}
        if len(ends) < 2 or origin not in (record.drone_a, record.drone_b) or max(ends)[0] >= FIRST_SAVED_DRONE:
            raise ValueError("a loop edge does not join a keyframe of that drone to another")
        if max(abs(record.T_a_b).max(), abs(record.covariance).max()) > _MAX_EDGE_VALUE:
            raise ValueError("a loop edge is impossibly long or vague")


def _inflate(packed: bytes) -> bytes:
    inflater = zlib.decompressobj()
    try:
        data = inflater.decompress(packed, _MAX_BYTES)
    except zlib.error as error:
        raise ValueError("it is damaged") from error
    if not inflater.eof:
        raise ValueError(f"it is cut short, or unpacks to over {_MAX_BYTES} bytes")
    return data

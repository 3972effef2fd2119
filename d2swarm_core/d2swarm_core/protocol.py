"""What all drones agree on: the version, the limits, and the tag that guards a packet."""

import hmac
import struct
import zlib
from dataclasses import dataclass

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.radio import Packet

VERSION = 2  # rises when drones of two releases would misread each other
HEARTBEAT = "heartbeat"
RECEIPT = "receipt"

LOST_AFTER_NS = 2 * NS_PER_S
MAX_TEAMMATES = 255
MAX_MESSAGE_BYTES = 1_000_000
FRAGMENT_BYTES = 1200  # with the headers of DDS and IP, still one Wi-Fi frame
PACKET_OVERHEAD_BYTES = 56

_HEADER = struct.Struct("<HHIIIHHBI")


@dataclass(eq=False, slots=True)
class Parcel:
    """What a packet carries, before it is numbered and tagged."""

    channel: str
    receiver: int
    payload: bytes
    fragment: int = 0
    part: int = 0
    parts: int = 0


class Seal:
    """Tags packets: with a checksum, which finds damage, or given a key with an HMAC, which also finds forgery."""

    def __init__(self, key: str) -> None:
        self._key = key.encode()

    def close(self, sender: int, boot: int, sequence: int, parcel: Parcel) -> Packet:
        header = (sender, parcel.receiver, boot, sequence, parcel.fragment, parcel.part, parcel.parts, VERSION)
        return Packet(*header, parcel.channel, parcel.payload, self._tag(header, parcel.channel, parcel.payload))

    def is_intact(self, p: Packet) -> bool:
        header = (p.sender, p.receiver, p.boot, p.sequence, p.fragment, p.part, p.parts, p.version)
        return hmac.compare_digest(p.tag, self._tag(header, p.channel, p.payload))

    def _tag(self, header: tuple[int, ...], channel: str, payload: bytes) -> bytes:
        data = _HEADER.pack(*header, len(payload)) + channel.encode() + payload
        return hmac.digest(self._key, data, "sha256")[:16] if self._key else zlib.crc32(data).to_bytes(4, "little")

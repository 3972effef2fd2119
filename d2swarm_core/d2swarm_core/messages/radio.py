"""What crosses the radio. Comm wraps the message of every Channel in a Packet."""

from dataclasses import dataclass
from typing import Annotated

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Shape
from d2swarm_core.topics import Topic


@dataclass(frozen=True, eq=False)
class Packet:
    sender: int
    receiver: int  # 0 for all
    boot: int  # changes when the sender restarts
    sequence: int  # counts the sender's packets
    fragment: int  # on a reliable channel: counts the sender's fragments, and stays when one is sent again
    part: int  # this fragment's place in its message
    parts: int  # 0 on a channel that is not reliable
    version: int
    channel: str
    payload: bytes  # the channel's message as CDR, or a part of it
    tag: bytes  # a checksum or a signature of all the above


@dataclass(frozen=True, eq=False)
class Heartbeat:
    """A drone's sign of life. It answers the last heartbeat of each teammate, which gives that one the clock offset."""

    clock_ns: int
    teammates: Annotated[Array, Shape("teammates")]
    boots: Annotated[Array, Shape("teammates")]
    asked_ns: Annotated[Array, Shape("teammates")]  # clock_ns of that teammate's last heartbeat
    heard_ns: Annotated[Array, Shape("teammates")]  # when it arrived, on the sender's clock


@dataclass(frozen=True, eq=False)
class Receipt:
    """Tells a teammate which fragments of its reliable messages have arrived."""

    boot: int  # of that teammate
    fragments: Annotated[Array, Shape("fragments")]


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The teammates that can be heard. Published when the set changes or one of them restarts, and once a second."""

    ids: Annotated[Array, Shape("neighbours")]
    boots: Annotated[Array, Shape("neighbours")]  # changes when that drone restarts


PACKETS = Topic("/swarm/packets", Packet)
NEIGHBOURS = Topic("neighbours", Neighbours)

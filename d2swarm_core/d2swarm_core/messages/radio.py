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
    channel: str
    payload: Annotated[Array, Shape("bytes")]  # the channel's message, as CDR


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The teammates that can be heard. Published when the set changes or one of them restarts, and once a second."""

    ids: Annotated[Array, Shape("neighbours")]
    boots: Annotated[Array, Shape("neighbours")]  # changes when that drone restarts


PACKETS = Topic("/swarm/packets", Packet)
NEIGHBOURS = Topic("neighbours", Neighbours)

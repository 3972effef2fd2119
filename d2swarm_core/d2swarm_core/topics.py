"""Topics: the typed names over which components talk. Each is declared beside its message."""

import functools
from dataclasses import dataclass
from enum import IntEnum
from typing import Generic, TypeVar

M = TypeVar("M")


@dataclass(frozen=True)
class Topic(Generic[M]):
    """A topic inside one drone. Under ROS 2 its name is relative to the drone's namespace."""

    name: str
    message_type: type[M]


class Priority(IntEnum):
    """When the bandwidth budget is short, lower values are sent first."""

    STATE = 0
    CONSENSUS = 1
    MAP = 2
    BULK = 3


CHANNELS: dict[str, "Channel"] = {}


@dataclass(frozen=True)
class Channel(Generic[M]):
    """A kind of message between drones. Components publish on `outgoing` and subscribe to `incoming`; comm carries it.

    Its message has a field `sender`, and may have `receiver` (0 for all). On arrival, comm moves every field whose
    name ends in `t_ns` onto the receiver's clock. Other integers, keyframe ids among them, arrive as they were sent.
    """

    name: str
    message_type: type[M]
    priority: Priority
    reliable: bool = False  # sent again until acknowledged, and delivered once

    def __post_init__(self) -> None:
        CHANNELS[self.name] = self

    @functools.cached_property
    def outgoing(self) -> Topic[M]:
        return Topic(f"radio/out/{self.name}", self.message_type)

    @functools.cached_property
    def incoming(self) -> Topic[M]:
        return Topic(f"radio/in/{self.name}", self.message_type)

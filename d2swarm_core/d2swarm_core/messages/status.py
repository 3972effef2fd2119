"""What a component tells the user."""

from dataclasses import dataclass
from enum import IntEnum

from d2swarm_core.topics import Topic


class Level(IntEnum):
    INFO = 0
    WARNING = 1
    ERROR = 2


@dataclass(frozen=True)
class Event:
    t_ns: int
    level: int
    kind: str  # a short tag that groups events, such as "initialised" or "loop"
    text: str


EVENTS = Topic("events", Event)

"""The messages that drive a replayed drone: their topics, and when they arrive."""

import dataclasses
from typing import Any

from d2swarm_core.messages.baseline import RANGES, UwbRange
from d2swarm_core.messages.sensors import IMAGES, IMU, SCANS, Images, ImuSamples, Scan
from d2swarm_core.messages.status import EVENTS, Event
from d2swarm_core.messages.tracks import TRACKS, Tracks
from d2swarm_core.topics import Topic

FRAME_TOPICS: frozenset[Topic[Any]] = frozenset({IMAGES, SCANS, TRACKS})
_TOPICS: dict[type, Topic[Any]] = {
    ImuSamples: IMU,
    Images: IMAGES,
    Scan: SCANS,
    Tracks: TRACKS,
    UwbRange: RANGES,
    Event: EVENTS,
}


def timed(item: Any, offset_ns: int) -> tuple[int, Topic[Any], Any]:
    """A source's item is a sensor message, or a topic and any message with `t_ns`. It is moved into replay time."""
    topic, message = item if isinstance(item, tuple) else (_TOPICS[type(item)], item)
    if offset_ns:
        message = dataclasses.replace(message, t_ns=message.t_ns + offset_ns)
    return int(message.t_ns[-1] if isinstance(message, ImuSamples) else message.t_ns), topic, message

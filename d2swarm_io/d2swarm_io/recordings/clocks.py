"""Puts recordings on one clock, replay time."""

from collections.abc import Sequence
from typing import Protocol


class Span(Protocol):
    start_ns: int
    end_ns: int
    is_slice: bool


def offsets_ns(recordings: Sequence[Span]) -> list[int]:
    """What to add to each recording's stamps. Those that overlap keep their common clock; the rest start together."""
    starts_ns = [recording.start_ns for recording in recordings]
    group_start_ns = group_end_ns = None
    for k, recording in sorted(enumerate(recordings), key=lambda item: item[1].start_ns):
        if recording.is_slice:
            continue
        if group_start_ns is None or group_end_ns is None or recording.start_ns > group_end_ns:
            group_start_ns = group_end_ns = recording.start_ns
        starts_ns[k], group_end_ns = group_start_ns, max(group_end_ns, recording.end_ns)
    return [starts_ns[0] - start_ns for start_ns in starts_ns]

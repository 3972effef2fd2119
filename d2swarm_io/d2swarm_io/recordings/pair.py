"""What the estimator `variable_baseline` needs of a run."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import starmap
from typing import Any

import numpy as np

from d2swarm_core.drone import estimator_name
from d2swarm_core.errors import InputError
from d2swarm_core.messages.baseline import UwbRange
from d2swarm_io.recordings import Recording


def messages_for(estimator: str, recording: Recording) -> Iterator[Any]:
    """The recording's messages, with its ranges among them if the estimator uses those."""
    messages = recording.messages()
    if estimator != "variable_baseline" or not recording.has_ranges:
        return messages
    return heapq.merge(starmap(UwbRange, recording.ranges()), messages, key=lambda message: np.max(message.t_ns))


def require_pair(estimator: str | None, solo: bool, has_ranges: Sequence[bool] | None = None) -> None:
    """`has_ranges` has an entry for each recording. In flight there are none, and the estimator says what it lacks."""
    if not estimator or estimator_name(estimator) != "variable_baseline":
        return
    missing = []
    if solo:
        missing.append("the radio, so leave out --solo")
    if has_ranges is not None and len(has_ranges) != 2:
        missing.append(f"exactly two drones, so give two recordings, not {len(has_ranges)}")
    if has_ranges is not None and not any(has_ranges):
        missing.append(
            "UWB ranges between the drones, and no recording has any: add mav0/uwb0/data.csv to a folder, or a "
            "sensor_msgs/Range topic to a bag (see docs/methods/variable_baseline.md)"
        )
    if missing:
        raise InputError(f"The estimator 'variable_baseline' needs {'. It also needs '.join(missing)}.")

"""Which node gets a busy CPU first: the controller's outputs, then odometry, then the radio, and maps last."""

import os

_NICENESS = {"outputs": 0, "comm": 8, "places": 13, "scans": 13, "pgo": 19, "packets": 19, "dense": 19}
_ODOMETRY_NICENESS = 4


def give_way(part: str) -> None:
    """Lowering the priority needs no privilege. On Linux it holds for this thread, so DDS's own stay prompt."""
    os.nice(_NICENESS.get(part, _ODOMETRY_NICENESS))

"""Which node gets a busy CPU first: odometry and the controller's outputs, then the radio, and maps last."""

import os

# Odometry keeps its priority, or any other program on the drone would go first.
_NICENESS = {"comm": 5, "places": 12, "scans": 12, "pgo": 14, "packets": 14, "dense": 14}


def give_way(part: str) -> None:
    """Lowering the priority needs no privilege. On Linux it holds for this thread, so DDS's own stay prompt."""
    os.nice(_NICENESS.get(part, 0))

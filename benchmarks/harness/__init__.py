"""What the benchmark cases share."""

from harness.figures import Figure, case, health_figures
from harness.runs import Result, d2swarm, run, scratch, shared_tool, yardstick_ms
from harness.sets import CACHE, DATA, SHARED, cached, named_set, simulated_set

__all__ = [
    "CACHE",
    "DATA",
    "SHARED",
    "Figure",
    "Result",
    "cached",
    "case",
    "d2swarm",
    "health_figures",
    "named_set",
    "run",
    "scratch",
    "shared_tool",
    "simulated_set",
    "yardstick_ms",
]

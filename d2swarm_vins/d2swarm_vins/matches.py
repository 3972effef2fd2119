"""The filters' names for `d2swarm_estimation.match_gate`."""

from d2swarm_estimation.match_gate import MatchGate, levelled, measured_alignment, upright

__all__ = ["MatchGate", "levelled", "measured_alignment", "upright"]

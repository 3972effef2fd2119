"""A match with a teammate, as landmarks in a window."""

import numpy as np

from d2swarm_core.messages.matches import TeammateMatch
from d2swarm_estimation.match_gate import MatchGate, levelled, measured_alignment, upright
from d2swarm_estimation.tables import OBSERVATION, joined
from d2swarm_vins.window.window import Window

__all__ = ["MatchGate", "add_landmarks", "levelled", "measured_alignment", "upright"]

_MAX_LANDMARKS = 60  # of one match


def add_landmarks(window: Window, match: TeammateMatch, copy: int) -> None:
    """Add the teammate's observations: to own tracks' landmarks, or to new ones that the own keyframe sees too."""
    count = len(match.track_ids)
    rows = np.linspace(0, count - 1, min(count, _MAX_LANDMARKS)).astype(int)
    own, theirs = np.zeros(len(rows), OBSERVATION), np.zeros(len(rows), OBSERVATION)
    is_new = window.find(match.track_ids[rows]) < 0
    own["landmark"] = theirs["landmark"] = np.where(is_new, window.local_ids(len(rows)), match.track_ids[rows])
    own["weight"] = theirs["weight"] = 1 / match.teammate_sigma_rad
    own["frame"], own["camera"], own["bearing"] = match.keyframe, match.cameras[rows], match.bearings[rows]
    own["inverse_range"] = match.inverse_depths[rows]
    own["inverse_range_weight"] = 1 / np.maximum(match.inverse_depth_sigmas[rows], 1e-4)
    theirs["frame"], theirs["bearing"] = copy, match.teammate_bearings[rows]
    theirs["camera"] = match.teammate_cameras[rows]
    counted = window.observations["landmark"][window.observations["frame"] == copy]
    window.add_observations(joined(own.compress(is_new), theirs.compress(~np.isin(theirs["landmark"], counted))))

"""Which landmarks this drone solves for: Algorithm 2 of the paper."""

import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_core.settings.vins import VinsSettings
from d2swarm_vins.window.window import Window

_OUTLIER_WEIGHT = 2  # Eq. 18. It has no term for teammates here: consensus keeps all common landmarks


def selected(window: Window, settings: VinsSettings) -> tuple[Array, Array]:
    """The observations of the chosen landmarks, and their indices."""
    indices = window.indices(window.observations)
    is_used = select(window.landmarks, indices, settings.max_landmarks, settings.max_sightings)
    return window.observations.compress(is_used), indices.compress(is_used, axis=0)


def select(landmarks: Array, indices: Array, max_landmarks: int, max_observations: int) -> Array:
    """A mask of the observations to use. `indices` has each observation's row in the frames and in the landmarks.

    The candidates are the landmarks that this drone discovered, as only those are in its window.
    """
    frame_of, landmark_of = indices[:, 0], indices[:, 1]
    chosen = np.bincount(landmark_of, minlength=len(landmarks)) >= 2
    if np.count_nonzero(chosen) > max_landmarks or np.count_nonzero(chosen[landmark_of]) > max_observations:
        worth = np.bincount(landmark_of, minlength=len(landmarks)) - _OUTLIER_WEIGHT * landmarks["outliers"]
        counts = np.zeros((frame_of.max() + 1, len(landmarks)), np.int64)
        np.add.at(counts, (frame_of, landmark_of), chosen[landmark_of])
        chosen = choose_greedily(counts, np.argsort(-worth, kind="stable"), max_landmarks, max_observations)
    return chosen[landmark_of]


@kernel
def choose_greedily(counts: Array, best_first: Array, max_landmarks: int, max_observations: int) -> Array:
    """In turn, give the frame with the fewest observations its best landmark. `counts` is frames x landmarks."""
    frames, landmarks = counts.shape
    chosen, used, cursors = np.zeros(landmarks, np.bool_), np.zeros(frames, np.int64), np.zeros(frames, np.int64)
    while max_landmarks > 0:
        poorest = -1
        for frame in range(frames):
            if cursors[frame] < landmarks and (poorest < 0 or used[frame] < used[poorest]):
                poorest = frame
        if poorest < 0:
            break
        landmark = best_first[cursors[poorest]]
        cursors[poorest] += 1
        if chosen[landmark] or counts[poorest, landmark] == 0:
            continue
        for frame in range(frames):
            used[frame] += counts[frame, landmark]
            max_observations -= counts[frame, landmark]
        if max_observations < 0:
            break
        chosen[landmark] = True
        max_landmarks -= 1
    return chosen

"""When each point of a sweep was measured, for clouds that do not say."""

import numpy as np

from d2swarm_core.arrays import Array

_LEAST_POINTS = 400
_STRIDES = 200
_STEADY_SHARE = 0.85  # of the strides, that turn the same way
_JITTER_RAD = 0.5  # lasers of one column may point this far back
_SAME_RING_RAD = 0.002
_TURN = 2 * np.pi


def sweep_shares(points: Array, columns: Array | None = None) -> Array | None:
    """Each point's place in the sweep, from 0 to 1; None if the points are in no order that a scanner has.

    `columns` is that place for a cloud that is an image with a row for each laser.
    """
    if columns is not None or len(points) < _LEAST_POINTS:
        return columns
    x, y, z = points.T.astype(np.float64)
    azimuths = np.arctan2(y, x)
    turning = np.sign(np.sin(np.diff(azimuths[:: max(len(points) // _STRIDES, 1)])))
    if abs(turning.mean()) < 2 * _STEADY_SHARE - 1:
        return None
    steps = np.diff(azimuths)
    forward = np.sign(np.median(np.sin(azimuths[16:] - azimuths[:-16]))) or np.sign(turning.mean())
    progress = np.concatenate([[0.0], np.cumsum((forward * steps + _JITTER_RAD) % _TURN - _JITTER_RAD)])
    climbs = np.abs(np.diff(np.arctan2(z, np.hypot(x, y))))
    if progress[-1] > 1.5 * _TURN and np.median(climbs) < _SAME_RING_RAD:  # ring by ring, each a whole turn
        starts = azimuths[np.concatenate([[0], np.flatnonzero(climbs > _SAME_RING_RAD) + 1])]
        start = np.angle(np.exp(1j * starts).sum())
        return (forward * (azimuths - start) + 0.01) % _TURN / _TURN
    return np.clip(1 - (progress.max() - progress) / max(progress.max(), _TURN), 0, 1)

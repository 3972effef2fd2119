"""A camera's rate of turn from one image to the next, by their optical flow alone."""

from typing import NamedTuple

import cv2
import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array, normalised
from d2swarm_core.lenses import Lens
from d2swarm_core.rig import Camera
from d2swarm_io.checks.gyro_fit import Motion

_LEAST_POINTS = 25
_SHORTEST_STEP_NS, _LONGEST_STEP_NS = 30_000_000, 250_000_000
_SMOOTHING_S = 0.04  # of the gyro, whose vibration a camera's rate would alias
_HEADINGS = normalised(np.random.default_rng(0).normal(size=(60, 3)))
_DAMPING = 1e-9 * np.eye(3)


class Flow(NamedTuple):
    """Pixels in one image, and where they are in the next."""

    start_ns: int
    end_ns: int
    starts: Array
    ends: Array

    def motion(self, lens: Lens) -> Motion | None:
        """None if the camera stood still, or too little was followed."""
        a, b = lens.unproject(self.starts), lens.unproject(self.ends)
        good = np.isfinite(a + b).all(axis=1)
        if good.sum() < _LEAST_POINTS or np.median(np.linalg.norm((a - b)[good], axis=1)) < 1e-3:
            return None
        turn = _turn_from_flow(normalised((a + b)[good]), (a - b)[good], 0.3 / lens.pixels_per_radian)
        return Motion(self.start_ns, self.end_ns, turn * NS_PER_S / (self.end_ns - self.start_ns), None, _SMOOTHING_S)


class CameraMotion:
    def __init__(self, camera: Camera) -> None:
        self._lens, self._halvings = camera.lens, max(int(np.log2(camera.width / 300)), 0)
        step = 2**self._halvings
        self._mask = None if camera.mask is None else np.ascontiguousarray(camera.mask[::step, ::step])
        self._previous: tuple[int, Array] | None = None

    def forget(self) -> None:
        self._previous = None

    def add(self, t_ns: int, image: Array) -> Motion | None:
        flow = self.follow(t_ns, image)
        return flow and flow.motion(self._lens)

    def follow(self, t_ns: int, image: Array) -> Flow | None:
        previous = self._previous
        if previous and t_ns - previous[0] < _SHORTEST_STEP_NS:
            return None
        for _ in range(self._halvings):
            image = cv2.pyrDown(image)
        self._previous = t_ns, image
        if previous is None or t_ns - previous[0] > _LONGEST_STEP_NS:
            return None
        starts = cv2.goodFeaturesToTrack(previous[1], 120, 0.01, 15, mask=self._mask)
        if starts is None:
            return None
        ends, found, _ = cv2.calcOpticalFlowPyrLK(previous[1], image, starts, None, winSize=(15, 15))
        returns = cv2.calcOpticalFlowPyrLK(image, previous[1], ends, None, winSize=(15, 15))[0]
        good = (found.ravel() == 1) & (np.abs(returns - starts).reshape(-1, 2).max(1) < 0.5)
        return Flow(previous[0], t_ns, *(2**self._halvings * pixels.reshape(-1, 2)[good] for pixels in (starts, ends)))


def _turn_from_flow(bearings: Array, flow: Array, noise: float) -> Array:
    """For small motion, flow = turn × bearing + a part along the heading, which depends on the unknown depth.

    Across the heading only the turn is left, so each candidate heading gives a linear problem. The best one wins, and
    the search is repeated around it.
    """
    headings, columns, moments = _HEADINGS, bearings.T.copy(), np.cross(bearings, flow).T
    for reach in (0.25, 0.08, 0.0):
        cosines = (headings @ columns)[:, None]
        scales = 1 / np.sqrt(np.maximum(1 - cosines * cosines, 1e-12))
        design = (headings[:, :, None] - cosines * columns) * scales  # bearing × the unit vector across the heading
        wanted, weighted = (headings @ moments)[:, None] * scales, design
        for _ in range(4):
            turns = np.linalg.solve(weighted @ design.swapaxes(1, 2) + _DAMPING, weighted @ wanted.swapaxes(1, 2))
            costs = 1 + np.square((turns.swapaxes(1, 2) @ design - wanted) / noise)
            weighted = design / costs
        best = np.argmin(np.log(costs).sum(axis=(1, 2)))
        headings = np.vstack([headings[best], normalised(headings[best] + reach * _HEADINGS[:20])])
    return turns[best, :, 0]

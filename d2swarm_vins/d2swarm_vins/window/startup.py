"""Starting at rest or in motion: the first keyframes are solved as one batch, until gravity and speed are known."""

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.component import Component
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.tracks import Tracks
from d2swarm_estimation.inertial import InertialModel
from d2swarm_vins.window import health
from d2swarm_vins.window.odometer import MIN_OBSERVATIONS, Odometer

_PASSES, _ITERATIONS = 3, 3
_MAX_KEYFRAMES = 20
_PATIENCE_NS = 3 * NS_PER_S  # a failed try or two is normal with one camera, and not worth a warning


class Initialiser:
    """Lives in an estimator, and reports through it."""

    def __init__(self, host: Component, inertial: InertialModel) -> None:
        self._host, self._inertial = host, inertial
        self._odometer: Odometer | None = None
        self._warn_ns: int | None = None
        self.obstacle = "no keyframe with features has come from the front-end"

    def add(self, tracks: Tracks, T_last: Array) -> Odometer | None:
        """Take a frame. Once it is ready, returns an odometer that goes on from the position and heading of T_last."""
        if not tracks.is_keyframe or tracks.t_ns < self._inertial.samples.oldest_ns:
            return None
        self._warn_ns = self._warn_ns or tracks.t_ns + _PATIENCE_NS
        if self._odometer is not None and (failure := self._extend(self._odometer, tracks)):
            self._odometer, self.obstacle = None, failure
            if tracks.t_ns >= self._warn_ns:
                self._warn_ns = tracks.t_ns + _PATIENCE_NS
                self._host.report("starting", f"Odometry could not start, and tries again: {failure}.", Level.WARNING)
        if self._odometer is None:
            if len(tracks.ids) >= MIN_OBSERVATIONS:
                self._odometer = Odometer(tracks, self._inertial, self._host.rig, self._host.settings.vins, T_last)
                self.obstacle = health.TOO_EARLY
            return None
        self.obstacle = health.why_not_ready(self._odometer) or ""
        if self.obstacle:
            return None
        ready, self._odometer, self._warn_ns = self._odometer, None, None
        self.obstacle = health.TOO_EARLY
        self._host.report("initialised", f"Odometry has started, with {len(ready.window.landmarks)} landmarks.")
        return ready

    def _extend(self, odometer: Odometer, tracks: Tracks) -> str | None:
        """Add a keyframe to the batch. Returns why this try has failed, if it has."""
        if len(odometer.window.frames) >= _MAX_KEYFRAMES:
            return self.obstacle
        try:
            odometer.add_keyframe(tracks, np.zeros_like(odometer.locate(tracks)))
            for _ in range(_PASSES):
                odometer.reintegrate()
                odometer.solve(_ITERATIONS)
        except np.linalg.LinAlgError:
            return "the solver broke down"
        odometer.reject_outliers()
        return health.why_lost(odometer) or health.why_inconsistent(odometer)

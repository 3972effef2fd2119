"""Starting at rest or in motion: the first keyframes are solved as one batch, until gravity and speed are known."""

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.component import Component
from d2swarm_core.messages.health import HealthState
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.tracks import Tracks
from d2swarm_estimation.inertial import InertialModel
from d2swarm_vins.window.calibration import Calibration
from d2swarm_vins.window.health import MIN_OBSERVATIONS
from d2swarm_vins.window.odometer import Odometer

_PASSES, _ITERATIONS = 3, 3
_MAX_KEYFRAMES = 20
_MIN_START_NS = 550_000_000
_TOO_EARLY = "it needs about half a second of images and IMU samples"
_MAX_TILT_SIGMA, _MAX_SPEED_SIGMA = np.radians(1.5), 0.05
_MAX_SPEED_SHARE = 0.07  # in a fast cruise among far things, the speed is never known better
_MIN_INLIER_SHARE = 0.8
_PATIENCE_NS = 3 * NS_PER_S  # a failed try or two is normal with one camera, and not worth a warning


class Initialiser:
    """Lives in an estimator, and reports through it."""

    def __init__(self, host: Component, inertial: InertialModel) -> None:
        self._host, self._inertial = host, inertial
        self._odometer: Odometer | None = None
        self._warn_ns: int | None = None
        self.calibration: Calibration | None = None  # as it was last refined in good health, for a restart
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
                rig, settings = self._host.rig, self._host.settings.vins
                self._odometer = Odometer(tracks, self._inertial, rig, settings, T_last, self.calibration)
                self.obstacle = _TOO_EARLY
            return None
        self.obstacle = _why_not_ready(self._odometer) or ""
        if self.obstacle:
            return None
        ready, self._odometer, self._warn_ns = self._odometer, None, None
        self.obstacle = _TOO_EARLY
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
        fatal = [fault for fault in odometer.evidence.faults(odometer.frame[0]) if fault.state == HealthState.LOST]
        return fatal[0].reason if fatal else _why_inconsistent(odometer)


def _why_not_ready(odometer: Odometer) -> str | None:
    window, variances = odometer.window, np.diag(odometer.covariance())
    if window.frames[-1]["id"] - window.frames[0]["id"] < _MIN_START_NS:
        return _TOO_EARLY
    if len(window.landmarks) < MIN_OBSERVATIONS:
        return f"only {len(window.landmarks)} features are tracked"
    max_speed_sigma = max(_MAX_SPEED_SIGMA, _MAX_SPEED_SHARE * np.linalg.norm(odometer.frame[0]["v"]))
    if np.sqrt(variances[:2].max()) > _MAX_TILT_SIGMA or np.sqrt(variances[6:].max()) > max_speed_sigma:
        return "gravity and speed cannot be told yet; hold the drone still, or move it from side to side"
    return None


def _why_inconsistent(odometer: Odometer) -> str | None:
    if odometer.inlier_share < _MIN_INLIER_SHARE:
        return f"only {odometer.inlier_share:.0%} of the features agree with the IMU; check the calibration"
    return None

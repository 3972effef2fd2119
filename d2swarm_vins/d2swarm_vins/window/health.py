"""The evidence on which a camera estimator's health is judged."""

from collections import deque

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.health import HealthState
from d2swarm_estimation.health import Fault
from d2swarm_estimation.imu_checks import bias_faults
from d2swarm_estimation.tables import Row

MIN_OBSERVATIONS = 10  # with fewer, a frame is blind
BLIND = "no_features"
_BLIND_NS, _LOST_BLIND_NS = NS_PER_S, 3 * NS_PER_S  # the IMU alone is good for about a second
_MIN_INLIER_SHARE = 0.35  # people close by can carry half of the features
_STEP_ERROR_M, _STEP_ERROR_SHARE = 0.1, 0.1  # what `good` promises of one second's step
_SIGMAS = 1.2  # of the velocity's trace, which allows for vibration and so is about twice its error
_MAX_TURN_CORRECTION, _MAX_VELOCITY_CORRECTION = np.radians(2.0), 0.3  # in a second; rad and m/s
_MAX_SHIFT_SHARE = 0.7  # of the step's allowed error: a correction shows only a part of it
_LOST_DISAGREEMENT_NS = 5 * NS_PER_S
_MAX_SPEED, _MAX_GYRO_BIAS, _MAX_ACCEL_BIAS = 100.0, 0.5, 1.5
_ADVICE = "check the calibration and the IMU with `d2swarm doctor`"


class Evidence:
    """How well the features fit, how far they have moved the IMU's predictions, and how sure the velocity is."""

    def __init__(self, t_ns: int) -> None:
        self.seen_ns = t_ns  # of the newest frame that was not blind
        self._agreed_ns = t_ns  # of the newest at which cameras and IMU agreed
        self._is_blind, self._inlier_share, self._speed_sigma = False, 1.0, 0.0
        self._corrections: deque[tuple[int, Array]] = deque()
        self._sizes = [0.0, 0.0, 0.0]  # of the last second's corrections to rotation, position and velocity

    def add_features(self, t_ns: int, tested: int, inliers: int) -> None:
        self._is_blind = inliers < MIN_OBSERVATIONS
        if not self._is_blind:
            self.seen_ns = t_ns
        self._inlier_share = inliers / tested if tested >= 2 * MIN_OBSERVATIONS else 1.0

    def add_keyframe(self, predicted: Row, estimated: Row, velocity_covariance: Array) -> None:
        t_ns, turn = int(estimated["id"]), lie.so3_log(estimated["R"] @ predicted["R"].T)
        self._corrections.append(
            (t_ns, np.array([turn, estimated["p"] - predicted["p"], estimated["v"] - predicted["v"]]))
        )
        while self._corrections[0][0] <= t_ns - NS_PER_S:
            self._corrections.popleft()
        sums = np.cumsum([correction for _, correction in reversed(self._corrections)], axis=0)
        self._sizes = np.linalg.norm(sums, axis=2).max(axis=0).tolist()
        self._speed_sigma = float(np.sqrt(np.abs(np.trace(velocity_covariance))))

    def faults(self, frame: Row) -> list[Fault]:
        """At the newest frame, causes before symptoms."""
        t_ns, speed = int(frame["id"]), float(np.linalg.norm(frame["v"]))
        allowed_m = _STEP_ERROR_M + _STEP_ERROR_SHARE * speed
        blindness, disagreement = self._blindness(t_ns), self._disagreement(t_ns, allowed_m)
        faults = disagreement + blindness if self._inlier_share < _MIN_INLIER_SHARE else blindness + disagreement
        faults += _runaway(frame, speed) or bias_faults(frame["bias"][:3], frame["bias"][3:])
        if not _SIGMAS * self._speed_sigma < allowed_m:
            if self._is_blind:
                return [*faults, Fault(BLIND, "too few features are tracked")]
            reason = (
                f"the scale is unobservable, and the speed known only to {self._speed_sigma:.2f} m/s: "
                "the scene is too far for stereo, or there is one camera, and the drone accelerates too little"
            )
            faults.append(Fault("unobservable_scale", reason))
        return faults

    def _blindness(self, t_ns: int) -> list[Fault]:
        if t_ns - self.seen_ns > _LOST_BLIND_NS:
            return [Fault(BLIND, f"no usable features for {_LOST_BLIND_NS / NS_PER_S:.0f} s", HealthState.LOST)]
        return [Fault(BLIND, "too few features are tracked")] if t_ns - self.seen_ns > _BLIND_NS else []

    def _disagreement(self, t_ns: int, allowed_m: float) -> list[Fault]:
        turn, shift, velocity = self._sizes
        if self._inlier_share < _MIN_INLIER_SHARE:
            what = f"only {self._inlier_share:.0%} of the features move as the IMU says"
            advice = f"the scene itself moves, or else {_ADVICE}"
        elif turn > _MAX_TURN_CORRECTION:
            what, advice = f"cameras and gyro disagree by {np.degrees(turn):.1f}° in a second", _ADVICE
        elif shift > _MAX_SHIFT_SHARE * allowed_m or velocity > max(_MAX_VELOCITY_CORRECTION, allowed_m):
            what, advice = (
                f"cameras and accelerometer disagree by {shift:.2f} m and {velocity:.2f} m/s in a second",
                _ADVICE,
            )
        else:
            self._agreed_ns = t_ns
            return []
        state = HealthState.LOST if t_ns - self._agreed_ns > _LOST_DISAGREEMENT_NS else HealthState.DEGRADED
        return [Fault("disagreement", f"{what}; {advice}", state)]


def _runaway(frame: Row, speed: float) -> list[Fault]:
    gyro_bias, accel_bias = np.linalg.norm(frame["bias"][:3]), np.linalg.norm(frame["bias"][3:])
    if not speed < _MAX_SPEED:
        return [Fault("diverged", f"the speed has run away to {speed:.0f} m/s", HealthState.LOST)]
    if not (gyro_bias < _MAX_GYRO_BIAS and accel_bias < _MAX_ACCEL_BIAS):
        reason = f"the IMU's biases have run away to {gyro_bias:.2f} rad/s and {accel_bias:.1f} m/s²; {_ADVICE}"
        return [Fault("imu_bias", reason, HealthState.LOST)]
    return []

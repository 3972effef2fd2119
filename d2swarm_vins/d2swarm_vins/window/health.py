"""The evidence on which a camera estimator's health is judged."""

import math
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
_FEW_FEATURES = Fault(BLIND, "too few features are tracked")
_BLIND_NS, _LOST_BLIND_NS = NS_PER_S, 3 * NS_PER_S  # the IMU alone is good for about a second
_DARK_NS, _DARK_OBSERVATIONS = NS_PER_S // 3, 3  # with next to nothing in view, an autopilot is told sooner
_MIN_INLIER_SHARE = 0.35  # people close by can carry half of the features
_STEP_ERROR_M, _STEP_ERROR_SHARE = 0.1, 0.1  # what `good` promises of one second's step
_SIGMAS = 1.2  # of the velocity's trace, which allows for vibration and so is about twice its error
_MAX_TURN_CORRECTION, _MAX_VELOCITY_CORRECTION = np.radians(2.0), 0.3  # in a second; rad and m/s
_MAX_SHIFT_SHARE = 0.7  # of the step's allowed error: a correction shows only a part of it
_SCALE_MEMORY_NS, _MAX_SCALE_ERROR = 10 * NS_PER_S, 0.07
_SETTLING_NS = 4 * NS_PER_S  # a start finds its scale by such corrections
_LEAST_EXCITATION = 0.02  # (m/s)², below which the IMU says little of the scale
_LOST_DISAGREEMENT_NS = 5 * NS_PER_S
_MAX_SPEED, _MAX_GYRO_BIAS, _MAX_ACCEL_BIAS = 100.0, 0.5, 1.5
_ADVICE = "check the calibration and the IMU with `d2swarm doctor`"


class Evidence:
    """How well the features fit, how far they have moved the IMU's predictions, and how sure the velocity is."""

    def __init__(self, t_ns: int) -> None:
        self.seen_ns = t_ns  # of the newest frame that was not blind
        self._any_feature_ns = t_ns  # of the newest with any features to speak of
        self._agreed_ns = t_ns  # of the newest at which cameras and IMU agreed
        self._is_blind, self._inlier_share, self._speed_sigma = False, 1.0, 0.0
        self._settled_ns = t_ns + _SETTLING_NS
        self._last_velocity: tuple[int, Array] | None = None
        self._scale_products = np.zeros(2)  # means of the velocity's correction, and of its change, times that change
        self._corrections: deque[tuple[int, Array]] = deque()
        self._sizes = [0.0, 0.0, 0.0]  # of the last second's corrections to rotation, position and velocity

    def add_features(self, t_ns: int, tested: int, inliers: int) -> None:
        if inliers >= _DARK_OBSERVATIONS:
            self._any_feature_ns = t_ns
        self._is_blind = inliers < MIN_OBSERVATIONS
        if not self._is_blind:
            self.seen_ns = t_ns
        self._inlier_share = inliers / tested if tested >= 2 * MIN_OBSERVATIONS else 1.0

    def add_untested(self, t_ns: int, features: int) -> None:
        """A frame whose features are followed, but wait for the next keyframe to be used."""
        if features >= _DARK_OBSERVATIONS:
            self._any_feature_ns = t_ns

    def add_keyframe(self, predicted: Row, estimated: Row, velocity_covariance: Array) -> None:
        t_ns, turn = int(estimated["id"]), lie.so3_log(estimated["R"] @ predicted["R"].T)
        last_ns, last_velocity = self._last_velocity or (t_ns, estimated["v"])
        shifts = estimated["p"] - predicted["p"], estimated["v"] - predicted["v"], estimated["v"] - last_velocity
        self._last_velocity = t_ns, estimated["v"].copy()
        self._corrections.append((t_ns, np.array([turn, *shifts])))
        while self._corrections[0][0] <= t_ns - NS_PER_S:
            self._corrections.popleft()
        sums = np.cumsum([correction for _, correction in reversed(self._corrections)], axis=0)
        self._sizes = np.linalg.norm(sums[:, :3], axis=2).max(axis=0).tolist()
        # With a wrong scale, the cameras keep correcting a fixed share of each change in velocity.
        share = min((t_ns - last_ns) / _SCALE_MEMORY_NS, 1.0) * (t_ns > self._settled_ns)
        self._scale_products += share * (sums[-1, 2:] @ sums[-1, 3] - self._scale_products)
        self._speed_sigma = float(np.sqrt(np.abs(np.trace(velocity_covariance))))

    def faults(self, frame: Row) -> list[Fault]:
        """At the newest frame, causes before symptoms."""
        t_ns, speed = int(frame["id"]), math.hypot(*frame["v"].tolist())
        allowed_m = _STEP_ERROR_M + _STEP_ERROR_SHARE * speed
        blindness, disagreement = self._blindness(t_ns), self._wrong_scale() + self._disagreement(t_ns, allowed_m)
        faults = disagreement + blindness if self._inlier_share < _MIN_INLIER_SHARE else blindness + disagreement
        gyro_bias, accel_bias = frame["bias"].reshape(2, 3).tolist()
        faults += _runaway(speed, math.hypot(*gyro_bias), math.hypot(*accel_bias)) or bias_faults(gyro_bias, accel_bias)
        if not _SIGMAS * self._speed_sigma < allowed_m:
            if self._is_blind:
                return [*faults, _FEW_FEATURES]
            reason = (
                f"the scale is unobservable, and the speed known only to {self._speed_sigma:.2f} m/s: "
                "the scene is too far for stereo, or there is one camera, and the drone accelerates too little"
            )
            faults.append(Fault("unobservable_scale", reason))
        return faults

    def _wrong_scale(self) -> list[Fault]:
        error = self._scale_products[0] / (self._scale_products[1] + _LEAST_EXCITATION)
        if abs(error) < _MAX_SCALE_ERROR:
            return []
        reason = f"the cameras see {abs(error):.0%} {'more' if error > 0 else 'less'} motion than the accelerometer"
        return [
            Fault("wrong_scale", f"{reason}; check the distance between the cameras, and the accelerometer's scale")
        ]

    def _blindness(self, t_ns: int) -> list[Fault]:
        if t_ns - self.seen_ns > _LOST_BLIND_NS:
            return [Fault(BLIND, f"no usable features for {_LOST_BLIND_NS / NS_PER_S:.0f} s", HealthState.LOST)]
        is_blind = t_ns - self.seen_ns > _BLIND_NS or t_ns - self._any_feature_ns > _DARK_NS
        return [_FEW_FEATURES] if is_blind else []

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


def _runaway(speed: float, gyro_bias: float, accel_bias: float) -> list[Fault]:
    if not speed < _MAX_SPEED:
        return [Fault("diverged", f"the speed has run away to {speed:.0f} m/s", HealthState.LOST)]
    if not (gyro_bias < _MAX_GYRO_BIAS and accel_bias < _MAX_ACCEL_BIAS):
        reason = f"the IMU's biases have run away to {gyro_bias:.2f} rad/s and {accel_bias:.1f} m/s²; {_ADVICE}"
        return [Fault("imu_bias", reason, HealthState.LOST)]
    return []

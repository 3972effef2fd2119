"""Whether an estimate can be trusted: to start publishing, and to go on."""

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_vins.window.odometer import MIN_OBSERVATIONS, Odometer

TOO_EARLY = "it needs about half a second of images and IMU samples"
_MIN_START_NS = 550_000_000
_MAX_BLIND_NS = 3 * NS_PER_S
_MAX_TILT_SIGMA, _MAX_SPEED_SIGMA = np.radians(1.5), 0.05
_MIN_INLIER_SHARE = 0.8
_MAX_SPEED, _MAX_GYRO_BIAS, _MAX_ACCEL_BIAS = 100.0, 0.5, 1.5


def why_not_ready(odometer: Odometer) -> str | None:
    window, variances = odometer.window, np.diag(odometer.covariance())
    if window.frames[-1]["id"] - window.frames[0]["id"] < _MIN_START_NS:
        return TOO_EARLY
    if len(window.landmarks) < MIN_OBSERVATIONS:
        return f"only {len(window.landmarks)} features are tracked"
    if np.sqrt(variances[:2].max()) > _MAX_TILT_SIGMA or np.sqrt(variances[6:].max()) > _MAX_SPEED_SIGMA:
        return "gravity and speed cannot be told yet; hold the drone still, or move it from side to side"
    return None


def why_inconsistent(odometer: Odometer) -> str | None:
    if odometer.inlier_share < _MIN_INLIER_SHARE:
        return f"only {odometer.inlier_share:.0%} of the features agree with the IMU; check the calibration"
    return None


def why_lost(odometer: Odometer) -> str | None:
    frame = odometer.frame[0]
    speed, gyro_bias, accel_bias = (np.linalg.norm(v) for v in (frame["v"], frame["bias"][:3], frame["bias"][3:]))
    if frame["id"] - odometer.seen_ns > _MAX_BLIND_NS:
        return f"no usable features for {_MAX_BLIND_NS / NS_PER_S:.0f} s"
    if not speed < _MAX_SPEED:
        return f"the speed has run away to {speed:.0f} m/s"
    if not (gyro_bias < _MAX_GYRO_BIAS and accel_bias < _MAX_ACCEL_BIAS):
        return (
            f"the IMU's biases have run away to {gyro_bias:.2f} rad/s and {accel_bias:.1f} m/s²; "
            "check the calibration and the IMU's units with `d2swarm doctor`"
        )
    return None

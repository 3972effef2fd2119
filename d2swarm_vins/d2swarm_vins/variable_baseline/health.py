"""The evidence that the pair's odometry may be wrong, from the IMU, the camera, the partner and the ranges."""

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.health import Health
from d2swarm_estimation import imu, imu_checks
from d2swarm_estimation.health import Fault
from d2swarm_vins.variable_baseline.local_map import LocalMap
from d2swarm_vins.variable_baseline.tracker import PoseTracker
from d2swarm_vins.variable_baseline.window import SPAN_NS

_UNSEEN_NS = NS_PER_S // 2
_NO_FEATURES = Fault("no_features", "the camera sees too few of the map's points where the IMU expects them")
_RANGE_SIGMAS = 3.0
_ACCELERATION, _ACCELERATION_PER_DEPTH = 0.5, 3e-3  # m/s²; and for each metre of depth, by which the map wanders


def find_faults(
    local_map: LocalMap,
    tracker: PoseTracker,
    samples: imu.ImuBuffer,
    images: Health,
    scaled_ns: int,
    range_sigma_m: float,
) -> list[Fault]:
    """`images` is the front-end's finding, and `scaled_ns` when ranges last took part in the bundle adjustment."""
    faults = imu_checks.reading_faults(samples, tracker.t_ns)
    if tracker.t_ns - tracker.observed_ns > _UNSEEN_NS:
        faults.append(Fault(images.cause, images.reason) if images.cause else _NO_FEATURES)
    unexplained = float(np.linalg.norm(tracker.unexplained_acceleration))
    if unexplained > _ACCELERATION + _ACCELERATION_PER_DEPTH * local_map.depth_m:
        reason = f"the IMU and the camera disagree by {unexplained:.1f} m/s²; check the calibration and the ranges"
        faults.append(Fault("disagreement", reason))
    if tracker.t_ns - scaled_ns > SPAN_NS:
        faults.append(Fault("unobservable_scale", "the scale drifts: the other drone or the UWB ranges are missing"))
    elif (error_m := local_map.range_error_m or 0.0) > _RANGE_SIGMAS * range_sigma_m:
        faults.append(Fault("ranges_disagree", f"the UWB ranges are {error_m:.2f} m off what the cameras see"))
    return faults + imu_checks.bias_faults(tracker.bias[:3], tracker.bias[3:])

"""What is wrong with the odometry, and why."""

import math
from dataclasses import replace

import numpy as np

from d2swarm_core.messages.health import HealthState
from d2swarm_estimation.health import Fault
from d2swarm_estimation.imu_checks import bias_faults
from d2swarm_lio.odometry.filter import SCAN_OVERDUE_NS, LidarFilter
from d2swarm_lio.odometry.state import ACCEL_BIAS, GYRO_BIAS, VELOCITY

# While no scan fixes the pose, the velocity's sigma says how far a second's step may be off. In m/s:
_DEGRADED_SIGMA, _LOST_SIGMA = 0.04, 1.0
# What a sound IMU may miss from one scan to the next, beyond three sigmas. Gyros have scale errors, too.
_MISSED_RAD, _MISSED_M, _MISSED_SHARE_S = math.radians(0.2), 0.02, 0.002
_STEADY_MATCHES = 5
_MEMORY = 0.8  # of the running mean, at each scan

NO_SCANS = Fault("no_scans", "no LiDAR scan arrives")
EMPTY_SCANS = Fault("no_scans", "the LiDAR has next to no returns beyond lio.min_range_m; it is covered, or has failed")
FROZEN_SCANS = Fault("frozen_scans", "the LiDAR repeats one scan while the drone moves")
_DEGENERATE = Fault("lidar_degenerate", "the LiDAR sees too little shape to fix the pose, as in a smooth corridor")
MISMATCH = Fault("scan_mismatch", "the scans do not fit each other, as in dust or rain, or with a wrong mount")
_DISAGREEMENT = Fault(
    "imu_disagrees", "the IMU and the scans disagree on the motion; check the LiDAR's mount and time offset"
)


class Diagnosis:
    def __init__(self, own: LidarFilter) -> None:
        self._own = own
        self._disagreement = 0.0  # the running mean of innovations over what is allowed
        self.steady_ns, self._matches_in_a_row = own.state.t_ns, _STEADY_MATCHES  # when scans last kept fitting the map
        self._why_missing = NO_SCANS

    def note_skipped(self, fault: Fault) -> None:
        self._why_missing = fault

    def note_scan(self) -> None:
        """Call after each scan is registered."""
        self._why_missing, innovation = NO_SCANS, self._own.innovation
        self._matches_in_a_row = self._matches_in_a_row + 1 if innovation else 0
        if self._matches_in_a_row >= _STEADY_MATCHES:
            self.steady_ns = self._own.scan_ns
        if innovation is None:
            return
        error, variances = innovation.pose.tolist(), innovation.variances.tolist()
        allowed_rad = _MISSED_RAD + _MISSED_SHARE_S * math.hypot(*innovation.turn_rate)
        allowed_m = _MISSED_M
        if not self._own.imu.is_contradicted:  # from then on, the variances are widened by the disagreement itself
            allowed_rad += 3 * math.sqrt(max(*variances[:3], 0.0))
            allowed_m += 3 * math.sqrt(max(*variances[3:], 0.0))
        excess = max(math.hypot(*error[:3]) / allowed_rad, math.hypot(*error[3:]) / allowed_m)
        self._disagreement = _MEMORY * self._disagreement + (1 - _MEMORY) * min(excess, 6.0)
        self._own.imu.is_contradicted = self._disagreement > 1

    def faults(self) -> list[Fault]:
        """Root causes come first."""
        own, vector = self._own, self._own.state.vector
        faults = list(own.imu.faults)
        if own.degenerate and (sigma := self.velocity_sigma) > _DEGRADED_SIGMA:
            state = HealthState.LOST if sigma > _LOST_SIGMA else HealthState.DEGRADED
            faults.append(replace(self.lidar_fault(own.state.t_ns), state=state))
        if own.imu.is_contradicted:
            faults.append(_DISAGREEMENT)
        biases = vector[GYRO_BIAS], np.zeros(3) if own.imu.has_clipped else vector[ACCEL_BIAS]
        return faults + [replace(it, reason=f"{it.reason}, the LiDAR's mount first") for it in bias_faults(*biases)]

    def lidar_fault(self, t_ns: int) -> Fault:
        """Why the LiDAR does not fix the pose at this time."""
        own = self._own
        if t_ns - own.scan_ns > SCAN_OVERDUE_NS:
            return self._why_missing
        if own.imu.is_contradicted:
            return _DISAGREEMENT
        return MISMATCH if own.matched_ns < own.scan_ns else _DEGENERATE

    @property
    def velocity_sigma(self) -> float:
        """In m/s, on the worst axis or nearly so."""
        return float(np.linalg.norm(self._own.state.covariance[VELOCITY, VELOCITY]) ** 0.5)

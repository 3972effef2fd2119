"""What the LiDAR estimator tells the user besides its health."""

import math

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.component import Component
from d2swarm_core.messages.lidar import UNAIDED
from d2swarm_core.messages.status import Level
from d2swarm_estimation.imu_checks import bounded_noise
from d2swarm_lio.odometry.state import MOUNT
from d2swarm_lio.session import Session

_STEADY_NS = NS_PER_S // 2  # a change is reported once it has lasted so long
_CALIBRATION_PERIOD_NS = 2 * NS_PER_S
_NOTABLE_S, _NOTABLE_RAD = 0.005, math.radians(1.0)
_FIXED, _DRIFTS = "The LiDAR fixes the pose again.", "Nothing else holds the pose. It drifts."


class Notices:
    def __init__(self, host: Component) -> None:
        self._host = host
        self._support, self._agreed_ns, self._checked_ns = _FIXED, 0, 0
        self._told: set[str] = set()

    def started(self, speed: float) -> None:
        self._support = _FIXED
        sensors = "LiDAR-visual" if self._host.rig.cameras else "LiDAR"
        self._host.report("initialised", f"{sensors}-inertial odometry has started, at {speed:.1f} m/s.")
        self._tell_once("imu_noise", bounded_noise(self._host.rig.imu)[1])

    def follow(self, session: Session) -> None:
        """Call after each step."""
        t_ns, support = session.own.state.t_ns, _support(session)
        if support == self._support or not self._agreed_ns:
            self._agreed_ns = t_ns
        elif abs(t_ns - self._agreed_ns) >= _STEADY_NS:
            self._support, self._agreed_ns = support, t_ns
            self._host.report("degenerate", support, Level.WARNING if support.endswith(_DRIFTS) else Level.INFO)
        if abs(t_ns - self._checked_ns) > _CALIBRATION_PERIOD_NS:
            self._checked_ns = t_ns
            self._check_calibration(session)

    def obstacles(self, session: Session) -> list[str]:
        reasons = [self._support] if self._support.endswith(_DRIFTS) else []
        team, known = session.observer.team, session.observer.extrinsics.known
        heard = team.heard(team.seconds(session.own.state.t_ns))
        if missing := ", ".join(map(str, sorted(team.ids[heard[~known[heard]]].tolist()))):
            reasons.append(
                f"Drones that are heard but not calibrated: {missing}. One drone must fly a curve of a few metres "
                "where the others' LiDARs see its reflective tape, on a path that no other drone copies; or they must "
                "have flown through one place."
            )
        return reasons

    def _check_calibration(self, session: Session) -> None:
        own, sigmas = session.own, session.own.calibration_sigmas
        if sigmas[3] < _NOTABLE_S / 8 and abs(own.time_offset_s) > _NOTABLE_S:
            text = f"The LiDAR's stamps are {-1e3 * own.time_offset_s:+.0f} ms off the IMU's. This is corrected."
            self._tell_once("lidar_time_offset", text)
        if sigmas[:3].max() < _NOTABLE_RAD / 4 and (angle := np.linalg.norm(own.state.vector[MOUNT])) > _NOTABLE_RAD:
            text = f"The LiDAR is turned {np.degrees(angle):.1f}° from its calibration. This is corrected."
            self._tell_once("lidar_mount", text)

    def _tell_once(self, kind: str, text: str) -> None:
        if text and kind not in self._told:
            self._told.add(kind)
            advice = " `d2swarm calibrate` makes that permanent." if kind.startswith("lidar") else ""
            self._host.report(kind, text + advice, Level.WARNING)


def _support(session: Session) -> str:
    """What holds the pose."""
    if not session.own.degenerate:
        return _FIXED
    t_ns = session.own.state.t_ns
    cause = session.diagnosis.lidar_fault(t_ns).reason
    if session.cameras and t_ns - session.cameras.tracked_ns < _STEADY_NS:
        aid = "The cameras hold the pose."
    else:
        aid = _DRIFTS if session.observer.hops == UNAIDED else "Teammates hold it in place."
    return f"{cause[0].upper()}{cause[1:]}. {aid}"

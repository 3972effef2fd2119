"""Watches the messages of one drone, from a recording or live, and judges them as they come."""

from collections import deque
from dataclasses import replace
from itertools import combinations

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.sensors import Images, ImuSamples, Scan
from d2swarm_io.calibration import Calibration
from d2swarm_io.checks.camera_motion import CameraMotion
from d2swarm_io.checks.findings import Diagnosis, Finding, Severity
from d2swarm_io.checks.gyro_fit import Motion
from d2swarm_io.checks.imu_readings import judge_imu
from d2swarm_io.checks.lidar_motion import LidarMotion
from d2swarm_io.checks.mounting import MountingCheck
from d2swarm_io.checks.stereo import StereoCheck
from d2swarm_io.streams.cameras import STAMPS_DIFFER
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.imu import joined_batches

_LEAST_RATES_HZ = {"imu": 45.0, "cameras": 7.0, "lidar": 4.0}
_EVERY_NS = NS_PER_S // 2  # between judgements, and between the frames that the stereo check takes
_IMU_NEEDED_NS = 3 * NS_PER_S // 2
_SAME_DIRECTION = np.cos(np.radians(40))
_TURNING = 0.06  # rad/s, by which the gyro has changed within a second
_EXPOSED_TOGETHER_S = 0.005
_LIDAR = -1


class Examination:
    """Frames cost time only while the drone turns, and only until their sensor's check is settled."""

    def __init__(
        self, calibration: Calibration, faults: Faults, is_thorough: bool = False, is_flying: bool = False
    ) -> None:
        """`faults` are those of the guards that the messages have passed. A thorough one uses all the motion.

        While `is_flying`, a fault that is only a warning comes without its correction.
        """
        self._is_flying = is_flying
        self.diagnosis = Diagnosis()  # of the latest judgement
        self._calibration, self._faults, self._is_thorough = calibration, faults, is_thorough
        cameras = calibration.rig.cameras
        self._imu: list[ImuSamples] = []
        self._recent_rates: deque[tuple[int, Array]] = deque()
        self._frames_ns: dict[str, list[int]] = {"cameras": []} if cameras else {}
        self._ranges_m: list[float] = []
        self._contrasts: list[list[float]] = [[] for _ in cameras]
        self._stereo = [
            StereoCheck(cameras, i, j)
            for i, j in combinations(range(len(cameras)), 2)
            if cameras[i].T_imu_camera[:3, 2] @ cameras[j].T_imu_camera[:3, 2] > _SAME_DIRECTION
        ]
        self._leaders = [min([k, *(c.pair[0] for c in self._stereo if c.pair[1] == k)]) for k in range(len(cameras))]
        self._camera_motions = [CameraMotion(camera) for camera in cameras]
        self._lidar_motion = LidarMotion()
        self.mountings: dict[int, MountingCheck] = {}  # by leading camera, or -1 for the LiDAR
        for leader in sorted(set(self._leaders)):
            unit = tuple(k for k in range(len(cameras)) if k == leader or self._leaders[k] == leader)
            self.mountings[leader] = MountingCheck(calibration, unit, [c for c in self._stereo if c.pair[0] == leader])
        if calibration.rig.T_imu_lidar is not None:
            self.mountings[_LIDAR], self._frames_ns["lidar"] = MountingCheck(calibration, (), []), []
        self._followers: dict[int, MountingCheck] = {}  # cameras whose stamps are not their leader's
        self._first_ns = self._stereo_ns = self._judged_ns = -(2**62)

    @property
    def is_settled(self) -> bool:
        """Whether the latest judgement calls for action, or more data would change nothing."""
        if self.diagnosis.fatal or any(finding.correct for finding in self.diagnosis.findings):
            return True
        return all(check.is_settled for check in (*self.mountings.values(), *self._followers.values()))

    @property
    def contradicted(self) -> list[str]:
        """The sensors that do not turn as the calibration has it."""
        return [check.name for check in self.mountings.values() if check.is_contradicted]

    def add(self, message: ImuSamples | Images | Scan) -> None:
        if isinstance(message, ImuSamples):
            self._imu.append(message)
            return
        self._first_ns = self._first_ns if any(self._frames_ns.values()) else message.t_ns
        self._frames_ns.setdefault("cameras" if isinstance(message, Images) else "lidar", []).append(message.t_ns)
        is_turning = self._is_turning()
        self._add_images(message, is_turning) if isinstance(message, Images) else self._add_scan(message, is_turning)
        is_early = message.t_ns - self._first_ns < 2 * _IMU_NEEDED_NS
        wait_ns = _EVERY_NS if is_turning or is_early else 8 * _EVERY_NS
        if message.t_ns - max(self._judged_ns, self._first_ns) >= wait_ns and not self._is_thorough:
            self._judged_ns = message.t_ns
            self.judge(is_last=False)

    def judge(self, is_last: bool = True) -> Diagnosis:
        """With `is_last`, also say what the data so far make likely, but not yet certain."""
        diagnosis, imu = Diagnosis(), self.imu()
        for name, stamps_ns in {"imu": imu.t_ns, **self._frames_ns}.items():
            _judge_rate(name, np.asarray(stamps_ns), diagnosis)
        if len(imu.t_ns) > 20 and (is_last or imu.t_ns[-1] - imu.t_ns[0] > _IMU_NEEDED_NS):
            judge_imu(imu, diagnosis)
        self._judge_views(diagnosis)
        if not diagnosis.fatal:
            self._judge_calibration(imu, diagnosis, is_last)
        self.diagnosis = diagnosis
        return diagnosis

    def imu(self) -> ImuSamples:
        """All samples so far."""
        self._imu = [joined_batches(self._imu)]
        return self._imu[0]

    def _judge_calibration(self, imu: ImuSamples, diagnosis: Diagnosis, is_last: bool) -> None:
        """The cameras' places come first: the turns were measured with lenses that may be swapped."""
        stereo, mountings = Diagnosis(), Diagnosis()
        for check in self.mountings.values():
            check.judge(imu, mountings, is_last)
        if self._is_flying:
            mountings.findings = [each if each.is_error else replace(each, correct=None) for each in mountings.findings]
        for pair in (pair for pair in self._stereo if pair.is_settled or is_last):
            unit = self.mountings[self._leaders[pair.pair[0]]]
            pair.judge(stereo, may_be_inverted=unit.fits_inverted() if unit.fit else is_last)
        for follower in self._followers.values():
            follower.judge(imu, Diagnosis(), is_last)
        diagnosis.facts += stereo.facts + mountings.facts
        if corrections := [finding for finding in stereo.findings if finding.correct]:
            diagnosis.findings += corrections[:1]
        elif any(finding.correct for finding in mountings.findings) and not mountings.fatal:
            diagnosis.findings += mountings.findings  # which may also mend the stereo pair
        else:
            is_final = is_last or all(check.is_settled for check in self.mountings.values())
            waiting = () if is_final else ("stereo calibration",)
            diagnosis.findings += [finding for finding in stereo.findings if finding.kind not in waiting]
            diagnosis.findings += mountings.findings + self._exposure_findings()

    def _exposure_findings(self) -> list[Finding]:
        for index, follower in self._followers.items():
            fit, leader = follower.fit, self.mountings[self._leaders[index]].fit
            if fit and leader and not self._calibration.pairs_strictly:
                apart_s, sigma_s = fit.offset_s - leader.offset_s, np.hypot(fit.offset_sigma_s, leader.offset_sigma_s)
                if abs(apart_s) > max(_EXPOSED_TOGETHER_S, 3 * sigma_s):
                    text = (
                        f"The motion shows that cam{index} is exposed {1e3 * apart_s:+.0f} ms from "
                        f"cam{self._leaders[index]}, so images whose stamps differ must not be paired."
                    )
                    fix = "Trigger the cameras together."
                    return [
                        Finding("exposed apart", text, fix, Severity.ERROR, lambda c: replace(c, pairs_strictly=True))
                    ]
        return []

    def _is_turning(self) -> bool:
        if not self._imu or not len(self._imu[-1].t_ns):
            return False
        recent, t_ns = self._recent_rates, int(self._imu[-1].t_ns[-1])
        recent.append((t_ns, np.concatenate([each.gyro[-20:] for each in self._imu[-20:]])[-20:].mean(axis=0)))
        while recent[0][0] < t_ns - NS_PER_S:
            recent.popleft()
        return bool(np.ptp([rate for _, rate in recent], axis=0).max() > _TURNING)

    def _is_measured(self, check: MountingCheck | None, is_turning: bool) -> bool:
        return check is not None and is_turning and (check.wants_more if self._is_thorough else not check.is_settled)

    def _add_scan(self, scan: Scan, is_turning: bool) -> None:
        if len(scan.points):
            self._ranges_m.append(float(np.median(np.linalg.norm(scan.points[::20], axis=1))))
        if self._is_measured(self.mountings.get(_LIDAR), is_turning):
            _keep(self.mountings[_LIDAR], self._lidar_motion.add(scan))
        else:
            self._lidar_motion.forget()

    def _add_images(self, message: Images, is_turning: bool) -> None:
        images = message.images
        for index, image in enumerate(images):
            if (
                self._faults.counts[f"cam{index}: {STAMPS_DIFFER}"] >= 3
                and index not in self.mountings | self._followers
            ):
                self._followers[index] = MountingCheck(self._calibration, (index,), [])
            check = self.mountings.get(index) or self._followers.get(index)
            if image is not None:
                self._contrasts[index].append(float(image[::16, ::16].std()))
            if image is not None and check and self._is_measured(check, is_turning):
                _keep(check, self._camera_motions[index].add(message.t_ns, image))
            else:
                self._camera_motions[index].forget()
        if message.t_ns > self._stereo_ns + _EVERY_NS // 2:
            self._stereo_ns = message.t_ns
            for pair in self._stereo:
                first, second = (images[index] for index in pair.pair)
                if first is not None and second is not None and not pair.is_settled:
                    pair.add(first, second)

    def _judge_views(self, diagnosis: Diagnosis) -> None:
        for index, contrasts in enumerate(self._contrasts):
            if contrasts and np.median(contrasts) < 3:
                text, fix = (
                    f"cam{index}'s images are nearly blank.",
                    "Take off the lens cap, and check the exposure and the encoding.",
                )
                diagnosis.findings.append(Finding("blank images", text, fix, Severity.ERROR))
        if self._ranges_m and not 0.2 < (range_m := np.median(self._ranges_m)) < 200:
            text = f"Half of the LiDAR's points are {'beyond' if range_m > 1 else 'within'} {range_m:.3g} m."
            severity = Severity.FATAL if range_m > 1 else Severity.ERROR
            diagnosis.findings.append(
                Finding("lidar range", text, "Have the driver send metres, and uncover it.", severity)
            )


def _keep(check: MountingCheck, motion: Motion | None) -> None:
    if motion:
        check.motions.append(motion)


def _judge_rate(name: str, stamps_ns: Array, diagnosis: Diagnosis) -> None:
    if len(stamps_ns) < 3:
        diagnosis.facts.append((name, f"{len(stamps_ns)} messages"))
        return
    steps_s = np.diff(stamps_ns) / 1e9
    rate_hz = 1 / steps_s[steps_s <= 2 * np.quantile(steps_s, 0.95)].mean()
    diagnosis.facts.append((name, f"{len(stamps_ns)} at {rate_hz:.1f} Hz; longest step {1e3 * steps_s.max():.0f} ms"))
    if rate_hz < _LEAST_RATES_HZ[name]:
        text = f"{name}: {rate_hz:.1f} Hz is too slow for flight."
        fix = "Raise the rate in the driver: the IMU to 200 Hz, cameras to 20 Hz, a LiDAR to 10 Hz."
        diagnosis.findings.append(Finding(f"{name}: low rate", text, fix))
    if np.mean(steps_s < 0.2 / rate_hz) > 0.2:
        text = f"{name}: the stamps come in bursts, so they are times of arrival, not of measurement."
        diagnosis.findings.append(Finding(f"{name}: bursts", text, "Have the driver stamp with the sensor's clock."))

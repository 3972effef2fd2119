"""Watches the messages of one drone, from a recording or live, and judges them."""

from itertools import combinations

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.sensors import Images, ImuSamples, Scan
from d2swarm_core.rig import GRAVITY, Rig
from d2swarm_tools.doctor.findings import Diagnosis, Finding
from d2swarm_tools.doctor.rotation import RotationCheck
from d2swarm_tools.doctor.stereo import StereoCheck

_LEAST_RATES_HZ = {"imu": 45.0, "cameras": 7.0, "lidar": 4.0}
_STEREO_FRAMES, _STEREO_EVERY_NS = 12, NS_PER_S // 2
_SAME_DIRECTION = np.cos(np.radians(40))


class Examination:
    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._imu: list[ImuSamples] = []
        self._frames_ns: list[int] = []
        self._ranges_m: list[float] = []
        self._contrasts: list[list[float]] = [[] for _ in rig.cameras]
        self._stereo = {
            (i, j): StereoCheck(first, second, f"cam{i} and cam{j}")
            for (i, first), (j, second) in combinations(enumerate(rig.cameras), 2)
            if first.T_imu_camera[:3, 2] @ second.T_imu_camera[:3, 2] > _SAME_DIRECTION
        }
        self._stereo_ns: list[int] = []
        self._rotations = {
            index: RotationCheck(camera, f"cam{index}", rig.camera_time_offset_s)
            for index, camera in enumerate(rig.cameras)
            if not any(index == second for _, second in self._stereo)
        }

    def add(self, message: ImuSamples | Images | Scan) -> None:
        if isinstance(message, ImuSamples):
            self._imu.append(message)
            return
        self._frames_ns.append(message.t_ns)
        if isinstance(message, Images):
            self._add_images(message)
        elif len(message.points):
            self._ranges_m.append(float(np.median(np.linalg.norm(message.points[::20], axis=1))))

    def conclude(self, diagnosis: Diagnosis) -> None:
        imu_ns = np.concatenate([np.empty(0, np.int64), *(each.t_ns for each in self._imu)])
        gyro, accel = (np.vstack([np.empty((0, 3)), *(getattr(i, k) for i in self._imu)]) for k in ("gyro", "accel"))
        _judge_rate("imu", imu_ns, diagnosis)
        _judge_rate("cameras" if self._rig.cameras else "lidar", np.array(self._frames_ns), diagnosis)
        if len(imu_ns) > 20:
            _judge_imu(gyro, accel, diagnosis)
        self._judge_views(diagnosis)
        for check in self._stereo.values():
            check.conclude(diagnosis)
        for rotation in self._rotations.values():
            rotation.conclude(imu_ns, gyro, diagnosis)

    def _add_images(self, message: Images) -> None:
        images = message.images
        for index, image in enumerate(images):
            if image is not None:
                self._contrasts[index].append(float(image[::16, ::16].std()))
                if index in self._rotations:
                    self._rotations[index].add(message.t_ns, image)
        if (
            len(self._stereo_ns) < _STEREO_FRAMES
            and message.t_ns > max(self._stereo_ns, default=-(2**62)) + _STEREO_EVERY_NS
        ):
            self._stereo_ns.append(message.t_ns)
            for (i, j), check in self._stereo.items():
                first, second = images[i], images[j]
                if first is not None and second is not None:
                    check.add(first, second)

    def _judge_views(self, diagnosis: Diagnosis) -> None:
        for index, contrasts in enumerate(self._contrasts):
            if contrasts and np.median(contrasts) < 3:
                fix = "Take off the lens cap, and check the exposure and the encoding."
                diagnosis.findings.append(Finding("blank images", f"cam{index}'s images are nearly blank.", fix, True))
        if self._ranges_m and not 0.2 < (range_m := np.median(self._ranges_m)) < 200:
            text = f"Half of the LiDAR's points are {'beyond' if range_m > 1 else 'within'} {range_m:.3g} m."
            diagnosis.findings.append(
                Finding("lidar range", text, "Have the driver send metres, and uncover it.", True)
            )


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


def _judge_imu(gyro: Array, accel: Array, diagnosis: Diagnosis) -> None:
    force, turn = (float(np.median(np.linalg.norm(values, axis=1))) for values in (accel, gyro))
    diagnosis.facts.append(("imu", f"median acceleration {force:.2f} m/s², rate of turn {turn:.2f} rad/s"))
    if abs(turn - GRAVITY) < 1.5 and gyro.std(axis=0).max() < GRAVITY / 2:
        text = f"The gyro reads {turn:.1f}, like gravity: its values and the accelerometer's are swapped."
        diagnosis.findings.append(Finding("imu: swapped", text, "Put the gyro's three columns first.", True))
    elif not 0.7 * GRAVITY < force < 2.5 * GRAVITY:
        text = f"The accelerometer reads {force:.3g} m/s², and gravity alone is {GRAVITY}."
        fix = "Use the IMU's raw topic, which keeps gravity in, and check inputs.accel_unit."
        diagnosis.findings.append(Finding("imu: gravity", text, fix, True))
    elif not gyro.any():
        diagnosis.findings.append(
            Finding("imu: no gyro", "The gyro reads only zeros.", "Turn it on in the driver.", True)
        )

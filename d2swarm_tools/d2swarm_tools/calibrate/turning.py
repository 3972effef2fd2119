"""The first pass: the stretch in which the drone is waved, and each sensor's rough rotation and time offset."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.errors import InputError
from d2swarm_core.lenses import Lens, RadialTangential
from d2swarm_core.messages.sensors import Images, ImuSamples, Scan
from d2swarm_io.checks.camera_motion import CameraMotion, Flow
from d2swarm_io.checks.findings import Diagnosis
from d2swarm_io.checks.gyro_fit import GyroFit, Motion, MotionComparison
from d2swarm_io.checks.imu_readings import judge_imu
from d2swarm_io.checks.lidar_motion import LidarMotion
from d2swarm_io.recordings import Recording
from d2swarm_io.streams.imu import joined_batches, low_passed

_LONGEST_NS, _MEASURED_NS = 40 * NS_PER_S, 10 * NS_PER_S  # of the stretch, and of the part that the rough fit uses
_BEGINS = 0.2  # rad/s
_LEAST_RATE, _GOOD_RATE = 0.04, 0.15  # rad/s, RMS about an axis
_GOOD_ACCELERATION = 0.7  # m/s², RMS
_LEAST_MOTIONS, _TRIED_FLOWS = 25, 50
_GOOD_MISFIT, _WORST_MISFIT = 0.12, 0.5
_HOW = "Wave the drone about all three axes for half a minute, and move it up, down and sideways meanwhile."


@dataclass(frozen=True, eq=False)
class Turns:
    start_ns: int
    end_ns: int
    imu: ImuSamples
    lenses: list[Lens]  # the given ones, unless they were too rough
    cameras: list[GyroFit]
    lidar: GyroFit | None


def survey_turns(recording: Recording) -> Turns:
    rig, batches = recording.rig, []
    followers, lidar = [CameraMotion(camera) for camera in rig.cameras], LidarMotion()
    flows: list[list[Flow]] = [[] for _ in followers]
    sweeps: list[Motion] = []
    start_ns = end_ns = 0
    for message in recording.messages():
        if isinstance(message, ImuSamples):
            batches.append(message)
            continue
        rate = np.linalg.norm(joined_batches(batches[-3:]).gyro.mean(axis=0)) if batches else 0.0
        start_ns = start_ns or message.t_ns * bool(rate > _BEGINS)
        if start_ns and message.t_ns > start_ns + _LONGEST_NS:
            break
        end_ns = message.t_ns
        if not start_ns or rate < _BEGINS / 2:
            continue
        if isinstance(message, Scan) and _is_short(sweeps):
            sweeps += filter(None, [lidar.add(message)])
        for n, image in enumerate(message.images if isinstance(message, Images) else ()):
            if image is not None and _is_short(flows[n]):
                flows[n] += filter(None, [followers[n].follow(message.t_ns, image)])
    imu = joined_batches(batches)
    _require_sound_imu(imu)
    kept = imu.t_ns > start_ns - NS_PER_S
    imu = ImuSamples(
        imu.t_ns[kept], imu.gyro[kept], imu.accel[kept], None if imu.clipped is None else imu.clipped[kept]
    )
    rates = np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(low_passed(imu.gyro).T, bias=True))))
    if not start_ns or rates[1] < _LEAST_RATE:
        seen = "hardly turns" if rates[2] < _LEAST_RATE or not start_ns else "turns about one axis only"
        raise InputError(f"The motion is too little to calibrate: the drone {seen}. {_HOW}")
    lenses = [_better_lens(camera.lens, each, imu) for camera, each in zip(rig.cameras, flows, strict=True)]
    fits = [_fit(f"cam{n}", _motions(flows[n], lens), imu) for n, lens in enumerate(lenses)]
    return Turns(
        start_ns, end_ns, imu, lenses, fits, None if rig.T_imu_lidar is None else _fit("the LiDAR", sweeps, imu)
    )


def missing_motion(imu: ImuSamples) -> list[str]:
    """A sentence for each kind of motion of which more would help."""
    rates, up = low_passed(imu.gyro).std(axis=0), int(np.argmax(np.abs(imu.accel.mean(axis=0))))
    missing = [
        f"Turn it more about the IMU's {'xyz'[axis]} axis, which {'points up or down' if axis == up else 'is level'}: "
        f"it turned at {np.degrees(rates[axis]):.0f}°/s, and {np.degrees(_GOOD_RATE):.0f}°/s is wanted."
        for axis in np.flatnonzero(rates < _GOOD_RATE)
    ]
    if np.linalg.norm(low_passed(imu.accel).std(axis=0)) < _GOOD_ACCELERATION:
        missing.append("Move it more briskly up, down and sideways: only acceleration gives lengths their scale.")
    return missing


def _is_short(steps: Sequence[Motion | Flow]) -> bool:
    return sum(each.end_ns - each.start_ns for each in steps) < _MEASURED_NS


def _motions(flows: list[Flow], lens: Lens) -> list[Motion]:
    return list(filter(None, (flow.motion(lens) for flow in flows)))


def _better_lens(lens: Lens, flows: list[Flow], imu: ImuSamples) -> Lens:
    """Under a lens that is far off, moving looks like turning. Try other distortions, then other focal lengths."""

    @cache
    def misfit(candidate: Lens) -> float:
        motions = _motions(flows[:: max(len(flows) // _TRIED_FLOWS, 1)], candidate)
        if len(motions) < _LEAST_MOTIONS:
            return np.inf
        fit = MotionComparison(motions, imu.t_ns, imu.gyro).widest_fit(0.0)
        return fit.misfit + abs(np.log(fit.scale))

    if isinstance(lens, RadialTangential) and misfit(lens) > _GOOD_MISFIT:
        # Such a k2 keeps the distortion from folding back, and is near that of real wide lenses.
        lens = min([lens, *(replace(lens, k1=k1, k2=k1 * k1) for k1 in (0.0, -0.1, -0.2, -0.3, -0.4))], key=misfit)
    if misfit(lens) > _GOOD_MISFIT:
        lens = min([lens, *(replace(lens, fx=k * lens.fx, fy=k * lens.fy) for k in (0.8, 0.9, 1.1, 1.25))], key=misfit)
    return lens


def _require_sound_imu(imu: ImuSamples) -> None:
    diagnosis = Diagnosis()
    if len(imu.t_ns) < 100:
        raise InputError(f"The motion is too little to calibrate: there are {len(imu.t_ns)} IMU samples. {_HOW}")
    judge_imu(imu, diagnosis)
    if diagnosis.fatal:
        raise InputError(str(diagnosis.fatal[0]))


def _fit(name: str, motions: list[Motion], imu: ImuSamples) -> GyroFit:
    if len(motions) < _LEAST_MOTIONS:
        raise InputError(
            f"The motion is too little to calibrate: {name} followed its surroundings over {len(motions)} frames only. "
            f"{_HOW} Stay near things with texture and edges."
        )
    fit = MotionComparison(motions, imu.t_ns, imu.gyro).widest_fit(0.0)
    if fit.misfit > _WORST_MISFIT:
        raise InputError(f"The turns of {name} and of the gyro are too small or too unlike to calibrate. {_HOW}")
    if np.linalg.det(fit.R) < 0 or not 0.5 < fit.scale < 2:
        seen = "is a mirror image of" if np.linalg.det(fit.R) < 0 else f"turns {fit.scale:.3g} times as far as"
        raise InputError(f"The gyro {seen} {name}. Correct its axes or unit, or the focal length, and try again.")
    return fit

"""What users get wrong about their sensors, put into a clip of `rewrites`."""

from dataclasses import replace

import numpy as np


def _with_sensors(clip, change):
    poses = [change(np.reshape(sensor["T_BS"]["data"], (4, 4))) for sensor in clip.sensors]
    return replace(
        clip, sensors=[s | {"T_BS": {"data": T.ravel().tolist()}} for s, T in zip(clip.sensors, poses, strict=True)]
    )


def _mono(clip):
    return replace(clip, sensors=clip.sensors[:1], frames=clip.frames[:1])


def _shifted(frames, milliseconds):
    return [(t_ns + milliseconds * 1_000_000, image) for t_ns, image in frames]


def _imu_rows(clip, rows):
    return replace(clip, imu_ns=clip.imu_ns[rows], imu=clip.imu[rows])


def _imu_scaled(*factors):
    return lambda clip: replace(clip, imu=clip.imu * factors)


_QUARTER_TURN = np.array([[1, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1.0]])
# What a user may get wrong, the kind of finding that names it, and the clip with that mistake.
MISTAKES = {
    "swapped cameras": ("swapped cameras", lambda clip: replace(clip, frames=clip.frames[::-1])),
    "one camera twice": ("same images", lambda clip: replace(clip, frames=clip.frames[:1] * 2)),
    "inverted extrinsics": ("inverted extrinsic", lambda clip: _with_sensors(clip, np.linalg.inv)),
    "inverted extrinsic, mono": ("inverted extrinsic", lambda clip: _with_sensors(_mono(clip), np.linalg.inv)),
    "another IMU's extrinsic": ("wrong extrinsic", lambda clip: _with_sensors(clip, lambda T: _QUARTER_TURN @ T)),
    "another rig's lenses": (
        "stereo calibration",
        lambda clip: replace(clip, sensors=[clip.sensors[0], clip.sensors[1] | {"intrinsics": [458, 457, 367, 235]}]),
    ),
    "images 15 ms late": ("time offset", lambda clip: replace(clip, frames=[_shifted(f, 15) for f in clip.frames])),
    "images 80 ms early": ("time offset", lambda clip: replace(clip, frames=[_shifted(f, -80) for f in clip.frames])),
    "right stamps late": ("cam1: stamps differ", lambda c: replace(c, frames=[c.frames[0], _shifted(c.frames[1], 15)])),
    "cameras not triggered together": (
        "exposed apart",
        lambda clip: replace(clip, frames=[clip.frames[0], _shifted(clip.frames[1][1:], -35)]),
    ),
    "a camera drops out": ("cam1: dropout", lambda clip: replace(clip, frames=[clip.frames[0], clip.frames[1][:30]])),
    "blank images": ("blank images", lambda c: replace(c, frames=[[(t, 0 * i) for t, i in f] for f in c.frames])),
    "slow cameras": ("cameras: low rate", lambda clip: replace(clip, frames=[f[::5] for f in clip.frames])),
    "acceleration in g": ("imu: accel unit", _imu_scaled(1, 1, 1, *[1 / 9.80665] * 3)),
    "gyro in deg/s": ("imu: gyro unit", _imu_scaled(*[180 / np.pi] * 3, 1, 1, 1)),
    "gyro's range misread": ("gyro scale", _imu_scaled(2, 2, 2, 1, 1, 1)),
    "left-handed gyro": ("mirrored axes", _imu_scaled(1, -1, 1, 1, 1, 1)),
    "gyro and accelerometer swapped": ("imu: swapped", lambda clip: replace(clip, imu=np.roll(clip.imu, 3, axis=1))),
    "gravity taken out": (
        "imu: gravity",
        lambda clip: replace(clip, imu=clip.imu - np.r_[0, 0, 0, clip.imu.mean(0)[3:]]),
    ),
    "saturated IMU": (
        "imu: saturated",
        lambda clip: replace(clip, imu=np.clip(clip.imu * (1, 1, 1, 2, 1, 1), -19.6, 19.6)),
    ),
    "slow IMU": ("imu: low rate", lambda clip: _imu_rows(clip, slice(None, None, 8))),
    "IMU gap": ("imu: gap", lambda clip: _imu_rows(clip, np.r_[:200, 260 : len(clip.imu)])),
    "IMU stamps go back": ("imu: backward stamp", lambda clip: _imu_rows(clip, np.r_[:200, 150 : len(clip.imu)])),
    "IMU stamped on arrival": (
        "imu: bursts",
        lambda clip: replace(clip, imu_ns=np.repeat(clip.imu_ns[::4], 4)[: len(clip.imu)] + np.arange(len(clip.imu))),
    ),
}

"""A spinning LiDAR and its IMU, waved about in a box, as ROS messages. It shares no code with the simulator."""

import numpy as np
from scipy.spatial.transform import Rotation

from ros_messages import NS, Messages

EPOCH_NS = 1_700_000_000 * NS
MOUNT, LEVER = Rotation.from_rotvec([0.1, -0.2, 0.8]), np.array([0.12, -0.06, 0.1])
_ROOM = np.array([[-4.0, -3.0, -1.5], [5.0, 3.5, 2.0]])
_H = 1e-4


def _attitude(t):
    return Rotation.from_rotvec(np.sin(np.outer(t, [2.3, 3.1, 1.7]) + np.array([0, 1, 2])) * [0.3, 0.25, 0.5])


def _position(t):
    return 0.3 * np.sin(np.outer(t, [1.9, 1.3, 2.7]))


def sweep(start_s, columns=150, rings=16):
    """Points in the order of firing, and their times after the start."""
    after_s = np.repeat(np.arange(columns) * 0.1 / columns, rings)
    azimuth, elevation = 1 - 2 * np.pi * after_s / 0.1, np.tile(np.linspace(-0.5, 0.5, rings), columns)
    rays = np.c_[np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    R = _attitude(start_s + after_s)
    origins, directions = _position(start_s + after_s) + R.apply(LEVER), (R * MOUNT).apply(rays)
    ranges = ((_ROOM[:, None] - origins) / directions).max(axis=0).min(axis=1)
    return rays * (ranges + np.random.default_rng(0).normal(0, 0.005, len(rays)))[:, None], after_s


def events(seconds, R_told=MOUNT, p_told=LEVER, late_s=0.0, has_times=True):
    """Time of arrival, topic and message."""
    make, t, T = Messages(), np.arange(-0.3, seconds + 0.4, 0.005), np.eye(4)
    gyro = (_attitude(t - _H).inv() * _attitude(t + _H)).as_rotvec() / (2 * _H) + [0.02, -0.03, 0.01]
    acceleration = (_position(t - _H) - 2 * _position(t) + _position(t + _H)) / _H**2
    rows = np.hstack([gyro, _attitude(t).inv().apply(acceleration + np.array([0, 0, 9.81]))])
    stamps = (EPOCH_NS + np.round(t * NS).astype(int)).tolist()
    T[:3] = np.c_[R_told.as_matrix(), p_told]
    found = [(stamps[0], "/tf_static", make.transforms(("imu", "lidar", T)))]
    found += [(t_ns, "/imu", make.imu(t_ns, row)) for t_ns, row in zip(stamps, rows, strict=True)]
    for start_s in np.arange(0, seconds, 0.1):
        points, after_s = sweep(start_s)
        columns = (
            dict(zip("xyz", points.T, strict=True))
            | {"intensity": 0 * after_s}
            | ({"time": after_s} if has_times else {})
        )
        cloud = make.cloud(EPOCH_NS + round(start_s * NS) + round(late_s * NS), "lidar", **columns)
        found.append((EPOCH_NS + round((start_s + 0.1) * NS), "/points", cloud))
    return sorted(found, key=lambda event: event[0])

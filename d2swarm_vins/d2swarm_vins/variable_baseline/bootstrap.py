"""The start (Sect. IV-F): a first map from two views and the ranges, then gravity, speed and the gyro's bias."""

from typing import NamedTuple

import cv2
import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.rig import GRAVITY
from d2swarm_estimation import imu
from d2swarm_vins.variable_baseline import bundle, factors
from d2swarm_vins.variable_baseline.local_map import MIN_OBSERVATIONS, LocalMap, on_image_plane, triangulate
from d2swarm_vins.variable_baseline.window import Key, Observations, View, Window

_MIN_KEYFRAMES = 4  # of each drone
_MIN_RANGES = 10
_ITERATIONS = 5
_LOOSE_RAD = 0.1  # a penalty that fixes the gauge and no more
_GRAVITY_TOLERANCE = 1.0  # m/s²


class NotYetError(Exception):
    """Says what is missing for a start."""


class Motion(NamedTuple):
    """At the newest own keyframe, on the map's axes."""

    t_ns: int
    T_map_imu: Array
    velocity: Array
    up: Array
    gyro_bias: Array


def first_map(window: Window, range_sigma_m: float) -> LocalMap:
    own, partners = window.split([key for key, view in window.views.items() if len(view.track_ids) >= MIN_OBSERVATIONS])
    if len(own) < _MIN_KEYFRAMES:
        raise NotYetError("too few keyframes have features")
    if len(partners) < _MIN_KEYFRAMES:
        raise NotYetError("the two cameras have seen too little in common")
    partner = partners[-2]
    nearest = min(own, key=lambda key: abs(window.t_ns(key) - window.t_ns(partner)))
    T_own_partner = relative_pose(window.views[nearest], window.views[partner])
    local_map = LocalMap(own[-1].id, window, {nearest: np.eye(4), partner: T_own_partner})
    for _ in range(2):  # the points of two views, then every keyframe that sees them
        local_map.update()
    keys = sorted(local_map.poses)
    ranges = factors.RangeFactors(window, keys)
    if len(ranges.measured) < _MIN_RANGES:
        raise NotYetError("too few UWB ranges fall between keyframes that both drones have located")
    for _ in range(_ITERATIONS):
        local_map.rescale(float(np.median(ranges.measured / ranges.predict(local_map.stack(keys))[0])))
        bundle.adjust(local_map, {}, range_sigma_m, _LOOSE_RAD)
    misfit_m = np.median(np.abs(ranges.measured - ranges.predict(local_map.stack(keys))[0]))
    if not misfit_m < 3 * range_sigma_m:
        raise NotYetError(f"the UWB ranges are {misfit_m:.2f} m off what the cameras see; check baseline.range_sigma_m")
    return local_map


def joined_map(map_id: int, window: Window, poses: dict[Key, Array], range_sigma_m: float) -> LocalMap:
    """Own points on the poses of the partner's map."""
    if len(window.split(poses)[0]) < _MIN_KEYFRAMES - 1:
        raise NotYetError("the other drone has not found this one in its map: the cameras see too little in common")
    local_map = LocalMap(map_id, window, dict(poses))
    for _ in range(2):
        local_map.update()
        bundle.adjust(local_map, poses, range_sigma_m, bundle.PENALTY_RAD)
    return local_map


def relative_pose(first: View, second: View) -> Array:
    """T_first_second, up to scale. On flat ground an essential matrix is ambiguous, so a homography competes."""
    ids, in_first, in_second = np.intersect1d(first.track_ids, second.track_ids, return_indices=True)
    a, b = first.bearings[in_first], second.bearings[in_second]
    ahead = on_image_plane(a)[0] & on_image_plane(b)[0]
    if np.count_nonzero(ahead) < 2 * MIN_OBSERVATIONS:
        raise NotYetError("the two cameras have seen too little in common")
    pixels, limit, motions = (on_image_plane(a[ahead])[1], on_image_plane(b[ahead])[1]), 2 / second.weight, []
    if (E := cv2.findEssentialMat(*pixels, np.eye(3), cv2.RANSAC, 0.999, limit)[0]) is not None:
        *rotations, shift = cv2.decomposeEssentialMat(E[:3])
        motions += [(R, sign * shift) for R in rotations for sign in (1, -1)]
    if (H := cv2.findHomography(*pixels, cv2.RANSAC, 2 * limit)[0]) is not None:
        motions += zip(*cv2.decomposeHomographyMat(H, np.eye(3))[1:3], strict=True)
    frames, weights = np.repeat([0, 1], len(ids)), np.repeat([first.weight, second.weight], len(ids))
    observations = Observations(frames, np.tile(ids, 2), np.vstack([a, b]), weights)
    poses = [lie.inverse(lie.pose(R, shift.ravel())) for R, shift in motions if np.isfinite(R + shift).all()]
    support = [len(triangulate(np.array([np.eye(4), T]), observations)) for T in poses]
    if max(support, default=0) < 0.7 * len(ids):
        raise NotYetError("the two views give no depth: fly the drones further apart, side by side")
    return poses[int(np.argmax(support))]


def inertial_motion(local_map: LocalMap, samples: imu.ImuBuffer, T_imu_camera: Array) -> Motion:
    """The ranges gave the scale, so once the gyro's bias is known the rest is linear."""
    window = local_map.window
    keys = [key for key in window.split(local_map.poses)[0] if key.id >= samples.oldest_ns]
    if len(keys) < _MIN_KEYFRAMES or keys[-1].id != window.now_ns:
        raise NotYetError("too few of this drone's keyframes are located in the map")
    poses, times = local_map.stack(keys) @ lie.inverse(T_imu_camera), window.seconds(keys)
    R, spans = poses[:, :3, :3], [samples.steps(keys[0].id, key.id) for key in keys[1:]]

    def integrals(bias: Array) -> list[Array]:
        return [np.array(part) for part in zip(*(imu.preintegrate(s, bias, 0.0, 0.0) for s in spans), strict=True)]

    bias = np.zeros(6)
    for _ in range(2):
        dR, _, _, jacobians, _ = integrals(bias)
        errors = np.concatenate([lie.so3_log(turn) for turn in dR.transpose(0, 2, 1) @ R[0].T @ R[1:]])
        bias[:3] += np.linalg.lstsq(jacobians[:, :3, :3].reshape(-1, 3), errors, rcond=None)[0]
    _, dp, dv, _, _ = integrals(bias)
    falling = poses[:, :3, 3] - np.vstack([np.zeros(3), dp @ R[0].T])  # the path without thrust: a parabola
    _, velocity, half_gravity = np.polynomial.polynomial.polyfit(times, falling, 2)
    gravity = 2 * float(np.linalg.norm(half_gravity))
    if not abs(gravity - GRAVITY) < _GRAVITY_TOLERANCE:
        raise NotYetError(f"camera and IMU disagree: gravity comes out as {gravity:.1f} m/s². Check the calibration")
    return Motion(keys[-1].id, poses[-1], velocity + R[0] @ dv[-1], -2 * half_gravity / gravity, bias[:3])

"""The covariance of a whole simulated flight by gtsam, from all its raw measurements, to hold packets against."""

from functools import cache

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, L, V, X
from scipy.linalg import block_diag, eigvalsh

from d2swarm_core import lie
from d2swarm_core.rig import GRAVITY
from d2swarm_core.settings import Settings
from d2swarm_map.packets.quantities import unpack_covariances


def least_variance_ratio(drone, tracker, packets):
    """The packets' variance over the full problem's, in the direction of the joint steps where that is least."""
    ids = np.unique(np.concatenate([packet.keyframe_ids for packet in packets]))
    stamps, covariance = _poses_covariance(drone, tracker)
    rows = (6 * np.searchsorted(stamps, ids)[:, None] + np.arange(6)).ravel()
    of_poses = covariance[np.ix_(rows, rows)]
    T, J = drone.flight.poses(ids), np.eye(6 * len(ids))[6:]
    for k, T_next_this in enumerate(lie.inverse(T[1:]) @ T[:-1]):
        J[6 * k : 6 * k + 6, 6 * k : 6 * k + 6] = -lie.adjoint(T_next_this)
    claimed = block_diag(*(block for packet in packets for block in unpack_covariances(packet.step_roots, 6)))
    return eigvalsh(claimed, J @ of_poses @ J.T)[0]


@cache
def _poses_covariance(drone, tracker):
    """The stamps of all keyframes, and the joint covariance of their poses."""
    frames = [tracks for tracks in tracker.frames() if tracks.is_keyframe]
    stamps = np.array([tracks.t_ns for tracks in frames])
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for k, (T, velocity) in enumerate(zip(drone.flight.poses(stamps), drone.flight.velocities(stamps), strict=True)):
        values.insert(X(k), gtsam.Pose3(T))
        values.insert(V(k), velocity)
        values.insert(B(k), gtsam.imuBias.ConstantBias())
    graph.addPriorPose3(X(0), values.atPose3(X(0)), gtsam.noiseModel.Isotropic.Sigma(6, 1.0))
    _add_inertial(graph, drone, stamps)
    _add_visual(graph, values, tracker, frames)

    keys, order = [X(k) for k in range(len(stamps))], gtsam.Ordering()
    for key in [*keys, *set(values.keys()) - set(keys)]:
        order.push_back(key)
    information = graph.linearize(values).hessian(order)[0]
    return stamps, np.linalg.solve(information, np.eye(len(information), 6 * len(keys)))[: 6 * len(keys)]


def _add_inertial(graph, drone, stamps):
    samples, noise, settings = drone.imu.samples, drone.rig.imu, Settings().vins
    parameters = gtsam.PreintegrationParams.MakeSharedU(GRAVITY)
    parameters.setGyroscopeCovariance(max(noise.gyro, settings.min_gyro_noise) ** 2 * np.eye(3))
    parameters.setAccelerometerCovariance(max(noise.accel, settings.min_accel_noise) ** 2 * np.eye(3))
    parameters.setIntegrationCovariance(1e-12 * np.eye(3))
    rows = np.searchsorted(samples.t_ns, stamps)
    for k in range(len(stamps) - 1):
        summary = gtsam.PreintegratedImuMeasurements(parameters)
        for n in range(rows[k], rows[k + 1]):
            summary.integrateMeasurement(
                samples.accel[n], samples.gyro[n], (samples.t_ns[n + 1] - samples.t_ns[n]) / 1e9
            )
        graph.add(gtsam.ImuFactor(X(k), V(k), X(k + 1), V(k + 1), B(k), summary))
        walk = gtsam.noiseModel.Diagonal.Sigmas(
            np.repeat([noise.accel_walk, noise.gyro_walk], 3) * summary.deltaTij() ** 0.5
        )
        graph.add(gtsam.BetweenFactorConstantBias(B(k), B(k + 1), gtsam.imuBias.ConstantBias(), walk))


def _add_visual(graph, values, tracker, frames):
    """Each observation is a pinhole's that looks straight at the landmark, so that its noise is an angle."""
    cameras, unit = tracker.drone.rig.cameras, gtsam.Cal3_S2(1.0, 1.0, 0.0, 0.0, 0.0)
    vague = gtsam.noiseModel.Isotropic.Sigma(3, 1e3)
    for k, tracks in enumerate(frames):
        points = tracker.landmarks[tracker.landmark_indices(tracks.ids)]
        for track, camera, bearing, point in zip(
            tracks.ids.tolist(), tracks.cameras, tracks.bearings, points, strict=True
        ):
            if not values.exists(L(track)):
                values.insert(L(track), point)
                graph.addPriorPoint3(L(track), point, vague)
            mount = gtsam.Pose3(cameras[camera].T_imu_camera @ lie.pose(lie.level_rotation(bearing).T, np.zeros(3)))
            noise = gtsam.noiseModel.Isotropic.Sigma(
                2, Settings().vins.pixel_sigma / cameras[camera].lens.pixels_per_radian
            )
            graph.add(gtsam.GenericProjectionFactorCal3_S2(np.zeros(2), noise, X(k), L(track), unit, mount))

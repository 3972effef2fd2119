"""A match, as the pose graph and the sliding window take it."""

import numpy as np

from d2swarm_core.arrays import Array, normalised
from d2swarm_core.lie import inverse, transform
from d2swarm_core.messages.graph import LoopEdge
from d2swarm_core.messages.matches import TeammateMatch
from d2swarm_core.messages.odometry import Keyframe
from d2swarm_core.messages.places import Place
from d2swarm_estimation.pnp import INVERSE_DEPTH, INVERSE_DEPTH_SIGMA, SIGMA
from d2swarm_frontend.places.matching import Match


def loop_edge(match: Match) -> LoopEdge:
    a, b = match.a.place, match.b.place
    return LoopEdge(a.sender, a.keyframe, b.sender, b.keyframe, match.T_a_b, match.covariance)


def teammate_match(match: Match, keyframe: Keyframe) -> TeammateMatch:
    own, other = match.a.place, match.b.place
    rays, cameras, bearings = match.a.rays[match.rows_a], own.cameras[match.rows_a], match.a.bearings[match.rows_a]
    return TeammateMatch(
        keyframe=own.keyframe,
        teammate=other.sender,
        teammate_session=other.session,
        teammate_keyframe=other.keyframe,
        T_imu_teammate=match.T_a_b,
        covariance=match.covariance,
        T_teammate_camera=other.T_imu_camera,
        teammate_sigma_rad=float(np.sqrt(np.mean(match.b.rays[match.rows_b, SIGMA] ** 2))),
        track_ids=_track_ids(own, cameras, bearings, keyframe),
        cameras=cameras,
        bearings=bearings,
        inverse_depths=rays[:, INVERSE_DEPTH],
        inverse_depth_sigmas=rays[:, INVERSE_DEPTH_SIGMA],
        teammate_cameras=other.cameras[match.rows_b],
        teammate_bearings=match.b.bearings[match.rows_b],
        T_odom_teammate_keyframe=other.T_odom_imu,
    )


def _track_ids(place: Place, cameras: Array, bearings: Array, keyframe: Keyframe) -> Array:
    """The track whose landmark lies within half a pixel of each bearing, or -1."""
    ids = np.full(len(cameras), -1, np.int64)
    points, track_ids = keyframe.points[keyframe.track_ids >= 0], keyframe.track_ids[keyframe.track_ids >= 0]
    for camera in np.unique(cameras) if len(points) else ():
        landmarks = normalised(transform(inverse(place.T_imu_camera[camera]), points))
        cosines = bearings[cameras == camera] @ landmarks.T
        on_track = cosines.max(axis=1) > np.cos(place.pixel_rad / 2)
        ids[cameras == camera] = np.where(on_track, track_ids[cosines.argmax(axis=1)], -1)
    return ids

"""Rendered keyframes with exact poses, for tests of place recognition."""

import functools

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from d2swarm_core.lenses import Equidistant
from d2swarm_core.messages.odometry import Keyframe
from d2swarm_core.messages.sensors import Images
from d2swarm_core.rig import Camera, Rig
from d2swarm_core.settings.places import PlacesSettings
from d2swarm_frontend.places.describer import Describer
from d2swarm_frontend.places.features import Features
from d2swarm_sim.camera_drone import stereo_rig
from d2swarm_sim.rendering import Renderer, make_room

S = 1_000_000_000


def at(x=0.0, y=0.0, z=1.5, yaw=0.0, pitch=0.0, roll=0.0):
    return lie.pose(Rotation.from_euler("ZYX", [yaw, pitch, roll], degrees=True).as_matrix(), np.array([x, y, z]))


def _mounted(cameras, T):
    return tuple(Camera(one.lens, one.width, one.height, T @ one.T_imu_camera) for one in cameras)


_FISHEYE = Camera(Equidistant(180.0, 180.0, 319.5, 239.5), 640, 480, stereo_rig().cameras[0].T_imu_camera)
RIGS = {
    "stereo": stereo_rig(),
    "mono": stereo_rig(1),
    "upside down": Rig(_mounted(stereo_rig().cameras, at(z=0, roll=180))),
    "downward": Rig(_mounted(stereo_rig().cameras, at(z=0, pitch=84))),
    "quad": Rig(sum((_mounted([_FISHEYE], at(z=0, yaw=yaw) @ at(0.06, z=0)) for yaw in (45, 135, 225, 315)), ())),
}
room = functools.cache(make_room)


@functools.cache
def _renderers(rig, seed):
    return [Renderer(room(seed), camera) for camera in RIGS[rig].cameras]


def render(rig, T_world_imu, t_ns=S, seed=0):
    greys = [renderer.render(T_world_imu) for renderer in _renderers(rig, seed)]
    noise = np.random.default_rng(t_ns).integers(-2, 3, greys[0].shape)
    return Images(t_ns, tuple(np.clip(grey + noise, 0, 255).astype(np.uint8) for grey in greys))


def keyframe(t_ns, T_odom_imu, recent=(), points=(), session=1):
    ids, poses = np.array([one.id for one in recent], np.int64), np.array([one.T_odom_imu for one in recent])
    points = np.reshape(points, (-1, 3))
    return Keyframe(t_ns, session, T_odom_imu, np.eye(6), ids, poses.reshape(-1, 4, 4), np.arange(len(points)), points)


def describe(rig, T_world_imu, seed=0, T_odom_imu=None, landmarks=(), images=None, **settings):
    describer = Describer(1, RIGS[rig], PlacesSettings(**settings))
    own = keyframe(S, T_world_imu if T_odom_imu is None else T_odom_imu, points=landmarks)
    place = describer.describe(own, images or render(rig, T_world_imu, seed=seed), 1)
    return Features.of(place, describer.dimensions)


def pose_error(T_measured, T_true):
    """In metres and degrees."""
    error = np.linalg.inv(T_measured) @ T_true
    return np.linalg.norm(error[:3, 3]), np.degrees(Rotation.from_matrix(error[:3, :3]).magnitude())

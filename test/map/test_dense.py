from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from d2swarm_core import codec, lie
from d2swarm_core.arrays import NS_PER_S, normalised
from d2swarm_core.errors import InputError
from d2swarm_core.lenses import Equidistant
from d2swarm_core.messages.artifacts import ARTIFACTS
from d2swarm_core.messages.dense import SUBMAP_PIECES, SUBMAP_POSES, SURFACE
from d2swarm_core.messages.graph import TRAJECTORIES, Trajectory
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY, Keyframe, Odometry
from d2swarm_core.messages.radio import NEIGHBOURS, Neighbours
from d2swarm_core.messages.refinement import CAMERA_REFINEMENT, CameraRefinement
from d2swarm_core.messages.sensors import KEYFRAME_IMAGES, SCANS, Images, Scan
from d2swarm_core.rig import Camera, Rig
from d2swarm_core.settings import Settings
from d2swarm_map.dense import meshing, ply, surfels
from d2swarm_map.dense.dense_map import DenseMap
from d2swarm_sim.camera_drone import stereo_rig
from d2swarm_sim.rendering import Renderer, make_room
from surfaces import distances_to_boxes

BOX = np.array([[[-3.0, -2.0, -1.0], [3.0, 2.0, 1.5]]])
LIDAR = Rig(T_imu_lidar=lie.se3_exp(np.array([0.1, 0.2, 0.3, 0.05, 0.0, 0.1])))
NONE, ZERO = np.zeros(0, np.int64), np.zeros(3)


def keyframe(t_ns, T):
    return Keyframe(t_ns, 1, T, np.eye(6), NONE, np.zeros((0, 4, 4)), NONE, np.zeros((0, 3)))


def mesh(dense):
    return ply.decode(dict(dense.finish())[ARTIFACTS].data, "mesh")


def circling(t):
    turns = Rotation.from_rotvec(np.multiply.outer(t, [0, 0, 1])).as_matrix()
    return lie.pose(turns, np.stack([np.cos(t), np.sin(t), 0 * t], axis=-1))


def fly_lidar(dense, start_s, seconds, drift=None):
    """Circle in BOX at 1 rad/s. Odometry is off by `drift`, and by 1 ms. Returns the true keyframe poses by id."""
    rng, truth, drift = np.random.default_rng(start_s), {}, np.eye(4) if drift is None else drift
    for t in start_s + np.arange(0, seconds, 0.2):
        t_ns, offsets = round(t * NS_PER_S), np.linspace(-0.2, 0, 40)
        rays = normalised(rng.normal(size=(40, 100, 3)))
        poses = circling(t + offsets) @ LIDAR.T_imu_lidar
        R_t = poses[:, :3, :3].swapaxes(1, 2)
        ranges = ((BOX[0, :, None, None] - poses[:, None, :3, 3]) / (rays @ R_t)).max(0).min(-1)
        points = (rays * rng.normal(ranges, 0.02)[..., None]).reshape(-1, 3).astype(np.float32)
        truth[t_ns], T = circling(t), drift @ circling(t)
        dense.receive(KEYFRAMES, keyframe(t_ns, T), t_ns)
        dense.receive(
            ODOMETRY, Odometry(t_ns + rng.integers(-(10**6), 10**6), 1, T, *[ZERO] * 5, np.eye(6), np.eye(3)), t_ns
        )
        dense.receive(SCANS, Scan(t_ns, points, offsets.repeat(100), np.zeros(len(points))), t_ns)
    return truth


def test_a_sphere_gives_a_closed_outward_mesh_of_its_area():
    points = np.ones((20_000, surfels.COLUMNS), np.float32)
    points[:, :3] = points[:, 3:6] = normalised(np.random.default_rng(0).normal(size=(len(points), 3)))
    points[:, surfels.SIZE] = 0.1
    vertices, triangles = meshing.mesh_of(points)
    a, b, c = vertices[triangles, :3].transpose(1, 0, 2)
    assert np.abs(np.linalg.norm(vertices[:, :3], axis=1) - 1).max() < 0.02
    assert np.sum(np.cross(b - a, c - a) * normalised(a)) / 2 == pytest.approx(4 * np.pi, rel=0.02)
    assert len(vertices) - len(triangles) / 2 == 2  # Euler's formula


def fisheye_pair():
    lens, ahead = Equidistant(184.0, 184.0, 319.5, 239.5), stereo_rig().cameras[0].T_imu_camera
    turns = [lie.pose(lie.yaw_rotation(side * np.pi / 4), np.array([0, side * 0.08, 0])) for side in (1, -1)]
    return Rig(tuple(Camera(lens, 640, 480, turn @ ahead) for turn in turns))


@pytest.mark.parametrize("rig", [stereo_rig(), fisheye_pair()])
def test_cameras_map_a_room(rig):
    """The second camera's calibration is 1° off, and the estimator has found that out."""
    left, right = rig.cameras
    bent = replace(right, T_imu_camera=right.T_imu_camera @ lie.se3_exp(np.radians([0, 1, 0, 0, 0, 0])))
    room, dense = make_room(0), DenseMap(1, replace(rig, cameras=(left, bent)), Settings())
    mounts = np.array([camera.T_imu_camera for camera in rig.cameras])
    dense.receive(CAMERA_REFINEMENT, CameraRefinement(mounts, np.zeros((2, 3)), 0.0, 0.0), 0)
    renderers = [Renderer(room, camera) for camera in rig.cameras]
    for k in range(5):
        t_ns, T = (k + 1) * NS_PER_S, lie.pose(lie.yaw_rotation(0.05 * k), np.array([3.3, 0.1 * k, 1.5]))
        dense.receive(KEYFRAME_IMAGES, Images(t_ns, tuple(r.render(T).astype(np.uint8) for r in renderers)), t_ns)
        dense.receive(KEYFRAMES, keyframe(t_ns, T), t_ns)
    distances = distances_to_boxes(mesh(dense).vertices[:, :3], room.boxes)
    assert len(distances) > 2000 and np.mean(distances < 0.1) > 0.9


def test_submaps_move_with_a_loop_closure():
    dense, drift = DenseMap(1, LIDAR, Settings()), lie.se3_exp(np.array([0, 0, 0.1, 0.4, -0.3, 0.2]))
    truth = fly_lidar(dense, 100, 6) | fly_lidar(dense, 200, 6, drift)
    assert np.mean(distances_to_boxes(mesh(dense).vertices[:, :3], BOX) < 0.1) < 0.7
    dense.receive(TRAJECTORIES, Trajectory(1, 1, np.array(list(truth)), np.array(list(truth.values()))), 0)
    vertices, triangles = mesh(dense)
    a, b, c = vertices[triangles, :3].transpose(1, 0, 2)
    assert np.mean(distances_to_boxes(vertices[:, :3], BOX) < 0.05) > 0.97
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(
        98, rel=0.2
    )  # each wall once: the box has 98 m²


def test_a_drone_with_cameras_too_maps_by_its_lidar():
    dense = DenseMap(1, replace(stereo_rig(), T_imu_lidar=LIDAR.T_imu_lidar), Settings())
    fly_lidar(dense, 100, 3)
    distances = distances_to_boxes(mesh(dense).vertices[:, :3], BOX)
    assert len(distances) > 3000 and np.mean(distances < 0.05) > 0.97


def test_memory_grows_with_the_surface_and_not_with_time():
    dense, kept = DenseMap(1, LIDAR, Settings()), []
    for start_s, seconds in [(100, 21), (121, 60)]:
        fly_lidar(dense, start_s, seconds)
        kept.append(sum(len(submap.surfels) for submap in dense.layers[0].finished))
    assert 5000 < kept[0] <= kept[1] < 1.2 * kept[0]


def test_submaps_reach_a_teammate_within_the_budget():
    settings = Settings(dense={"bandwidth_kbps": 16})
    sender, receiver, sent = DenseMap(1, LIDAR, settings), DenseMap(2, LIDAR, settings), []
    fly_lidar(sender, 100, 11)
    receiver.receive(KEYFRAMES, keyframe(1, np.eye(4)), 0)
    sender.receive(NEIGHBOURS, Neighbours(np.array([2]), np.array([1])), 0)
    for t_ns in range(0, 30 * NS_PER_S, NS_PER_S // 10):
        for topic, message in sender.tick(t_ns):
            for channel in (SUBMAP_PIECES, SUBMAP_POSES):
                if topic == channel.outgoing:
                    assert sum(sent) <= 2000 * t_ns / NS_PER_S
                    sent.append(len(data := codec.encode(message)))
                    receiver.receive(channel.incoming, codec.decode(data, channel.message_type), t_ns)
    distances = distances_to_boxes(dict(receiver.tick(NS_PER_S))[SURFACE].points[:, :3], BOX)
    assert len(distances) > 1500 and np.mean(distances < 0.05) > 0.95


def test_stale_input_is_skipped():
    dense, image = (
        DenseMap(1, stereo_rig(), Settings()),
        np.random.default_rng(0).integers(0, 255, (400, 660), np.uint8),
    )
    for now_ns, is_mapped in [(100 * NS_PER_S, False), (0, True)]:
        for t_ns in NS_PER_S * np.arange(1, 4):
            dense.receive(KEYFRAME_IMAGES, Images(t_ns, (image[:, :640].copy(), image[:, 20:].copy())), now_ns)
            dense.receive(KEYFRAMES, keyframe(t_ns, np.eye(4)), now_ns)
        assert bool(len(mesh(dense).vertices)) == is_mapped


def test_one_camera_and_damaged_meshes_are_refused():
    with pytest.raises(InputError, match="two cameras that share a view"):
        DenseMap(1, replace(stereo_rig(), cameras=stereo_rig().cameras[:1]), Settings())
    data = ply.encode(meshing.mesh_of(np.ones((1, surfels.COLUMNS), np.float32)))
    with pytest.raises(InputError, match="is damaged"):
        ply.decode(data + b"\0", "mesh.ply")
    with pytest.raises(InputError, match="newer d2swarm"):
        ply.decode(data.replace(b"d2swarm format 1", b"d2swarm format 2"), "mesh.ply")

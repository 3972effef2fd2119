"""From images to the pose between two keyframes."""

import dataclasses

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from d2swarm_core.arrays import normalised
from d2swarm_core.messages.sensors import Images
from d2swarm_core.rig import Rig
from d2swarm_core.settings.places import PlacesSettings
from d2swarm_estimation.pnp import has_depth
from d2swarm_frontend.places.blobs import find_blobs
from d2swarm_frontend.places.describer import Describer
from d2swarm_frontend.places.features import Features, pack_descriptors, unpack_descriptors
from d2swarm_frontend.places.matching import Match, Rejection, best_match
from d2swarm_frontend.places.pyramid import Pyramid
from d2swarm_frontend.places.shutter import RollingLens
from d2swarm_io.calibration import load_rig
from d2swarm_sim.rendering import Renderer
from places_bench import RIGS, S, at, describe, keyframe, pose_error, render, room

HERE, THERE = at(1.5, 0.0, yaw=10, roll=8), at(2.3, -0.6, 1.8, yaw=25, pitch=5, roll=-15)


def assert_pose(match, T_true, metres=0.03, degrees=0.5):
    assert isinstance(match, Match), match
    errors = pose_error(match.T_a_b, T_true)
    assert errors[0] < metres and errors[1] < degrees
    error = lie.se3_log(lie.inverse(match.T_a_b) @ T_true)
    assert error @ np.linalg.solve(match.covariance, error) < 22.5  # 99.9% with six degrees of freedom


def true_ranges(features, T_world_imu):
    """To the room's boxes, along rays that are in the world's axes."""
    origins, directions = features.rays[:, None, :3] + T_world_imu[:3, 3], features.rays[:, None, 3:6]
    planes = (room(0).boxes.transpose(1, 0, 2)[:, None] - origins) / directions
    enter, leave = planes.min(axis=0).max(axis=2), planes.max(axis=0).min(axis=2)
    return np.minimum(leave[:, 0], np.where((enter > 0) & (enter < leave), enter, np.inf).min(axis=1))


@pytest.mark.parametrize("radius", [2.0, 3.3, 6.0, 11.0])
def test_a_blob_is_found_at_its_centre_and_size(radius):
    y, x = np.mgrid[:240, :320]
    pyramid = Pyramid(320, 240)
    pyramid.fill(np.uint8(40 + 180 * np.exp(-((x - 151.3) ** 2 + (y - 118.6) ** 2) / (2 * radius**2))))
    pixels, levels, contrasts = find_blobs(pyramid)
    assert np.linalg.norm(pixels[contrasts.argmax()] - (151.3, 118.6)) < 0.1 * 2 ** (levels[contrasts.argmax()] / 2)
    assert 1.35 * 2 ** (levels[contrasts.argmax()] / 2) == pytest.approx(radius, rel=0.2)


@pytest.mark.parametrize(("dimensions", "distortion"), [(64, 0.0115), (128, 0.1188), (256, 0.3634)])
def test_descriptors_are_packed_as_well_as_by_the_best_uniform_quantiser(dimensions, distortion):
    """The distortions are Max's (1960), for a Gaussian at 4, 2 and 1 bits."""
    descriptors = np.random.default_rng(0).normal(size=(50, dimensions)).astype(np.float32)
    unpacked = unpack_descriptors(pack_descriptors(descriptors), dimensions)
    correlations = np.sum(unpacked * normalised(descriptors - descriptors.mean(axis=1, keepdims=True)), axis=1)
    assert 1 - np.mean(correlations**2) == pytest.approx(distortion, rel=0.15)


@pytest.mark.parametrize("rig", ["stereo", "upside down", "downward", "quad"])
def test_depths_are_right_and_their_sigmas_honest(rig):
    features = describe(rig, THERE)
    known = has_depth(features.rays)
    errors = np.abs(features.rays[:, 7] - 1 / true_ranges(features, THERE))[known]
    assert known.mean() > 0.7
    assert np.median(errors) < (0.006 if rig == "quad" else 0.002)
    assert np.mean(errors < 3 * features.rays[known, 8]) > 0.9


@pytest.mark.parametrize("rig", ["stereo", "upside down", "quad", "mono"])
def test_every_rig_matches_a_stereo_drone_whose_odom_is_elsewhere(rig):
    other = describe(rig, THERE, T_odom_imu=at(7, -3, 2, yaw=140) @ THERE)
    assert_pose(best_match([describe("stereo", HERE)], other), lie.inverse(HERE) @ THERE, 0.05)


@pytest.mark.parametrize("rig", ["quad", "downward"])
def test_heading_does_not_matter_to_rigs_that_see_all_round_or_down(rig):
    turned = at(1.7, 0.1, 1.6, yaw=130)
    assert_pose(best_match([describe(rig, HERE)], describe(rig, turned)), lie.inverse(HERE) @ turned)


def test_one_camera_takes_depth_from_tracked_landmarks():
    tracked = describe("mono", HERE, features=150)
    points = (tracked.rays[:, :3] + tracked.rays[:, 3:6] * true_ranges(tracked, HERE)[:, None]) @ HERE[:3, :3]
    match = best_match([describe("mono", HERE, landmarks=points)], describe("mono", THERE))
    assert_pose(match, lie.inverse(HERE) @ THERE, 0.05)


def test_one_camera_takes_depth_from_an_earlier_keyframe():
    describer, before = Describer(1, RIGS["mono"], PlacesSettings()), at(1.45, 0.2, yaw=14)
    describer.remember(keyframe(1, before), render("mono", before, 1))
    features = Features.of(describer.describe(keyframe(S, HERE), render("mono", HERE), 1), 128)
    assert_pose(best_match([features], describe("mono", THERE)), lie.inverse(HERE) @ THERE, 0.05)


def test_a_far_scene_takes_depth_from_an_earlier_keyframe_too():
    """A stereo pair 2.5 cm wide stands to this room as a common one does to a street."""
    left, right = RIGS["stereo"].cameras
    narrow = dataclasses.replace(right, T_imu_camera=left.T_imu_camera @ at(0.025, z=0))
    images = Images(S, tuple(Renderer(room(0), camera).render(HERE).astype(np.uint8) for camera in (left, narrow)))
    errors, before = [], at(1.45, 0.25, yaw=12)
    for remembers in (False, True):
        describer = Describer(1, Rig((left, narrow)), PlacesSettings())
        if remembers:
            describer.remember(keyframe(1, before), Images(1, (render("mono", before, 1).images[0], None)))
        features = Features.of(describer.describe(keyframe(S, HERE), images, 1), 128)
        errors.append(np.median(np.abs(features.rays[:, 7] * true_ranges(features, HERE) - 1)))
    assert errors[1] < 0.6 * errors[0] and errors[1] < 0.01


def test_a_rolling_shutter_gives_rays_as_of_the_middle_row():
    camera, rng = RIGS["mono"].cameras[0], np.random.default_rng(0)
    turn, shift, pixels = np.array([0.02, -0.03, 0.01]), np.array([0.03, 0.01, 0.02]), rng.uniform(40, 440, (50, 2))
    shares = pixels[:, 1:] / (camera.height - 1) - 0.5
    points = Rotation.from_rotvec(shares * turn).apply(4 * camera.lens.unproject(pixels)) + shares * shift
    lens = RollingLens(camera.lens, camera.height, turn, shift / 4)
    assert np.abs(lens.unproject(pixels) - normalised(points)).max() < 3e-4
    assert np.abs(lens.project(points) - pixels).max() < 0.2 < 5 < np.abs(camera.lens.project(points) - pixels).max()


def test_a_pose_that_disagrees_with_gravity_is_refused():
    other = describe("stereo", HERE, T_odom_imu=at(z=0, pitch=4) @ HERE)
    assert best_match([describe("stereo", HERE)], other) is Rejection.GRAVITY


def test_another_room_does_not_match():
    assert best_match([describe("stereo", HERE)], describe("stereo", HERE, seed=1)) is Rejection.FEW_MATCHES


def test_the_same_poster_in_another_room_does_not_match():
    here, elsewhere = render("stereo", HERE), render("stereo", HERE, seed=1)
    for source, target in zip(here.images, elsewhere.images, strict=True):
        target[100:300, 200:440] = source[100:300, 200:440]
    assert best_match([describe("stereo", HERE)], describe("stereo", HERE, images=elsewhere)) is Rejection.LOOK_ALIKE


@pytest.mark.parametrize("rig", ["stereo", "quad"])
def test_blank_or_missing_images_give_no_place(rig):
    describer, cameras = Describer(1, RIGS[rig], PlacesSettings()), RIGS[rig].cameras
    black = tuple(np.zeros((camera.height, camera.width), np.uint8) for camera in cameras)
    for images in (black, (None,) * len(cameras), (None, *black[1:])):
        assert describer.describe(keyframe(S, HERE), Images(S, images), 1) is None


def test_masked_pixels_give_no_features():
    camera = RIGS["mono"].cameras[0]
    mask = np.full((camera.height, camera.width), 255, np.uint8)
    mask[:, :300] = 0
    describer = Describer(1, Rig((dataclasses.replace(camera, mask=mask),)), PlacesSettings())
    features = Features.of(describer.describe(keyframe(S, HERE), render("mono", HERE), 1), 128)
    assert camera.lens.project(features.bearings)[:, 0].min() > 300


def test_real_keyframes_of_two_visits_match(shared):
    folder = shared / "data/euroc_V1_01_keyframes"
    describer, truth = Describer(1, load_rig(folder), PlacesSettings()), np.loadtxt(folder / "groundtruth.tum")
    places = []
    for file in sorted((folder / "mav0/cam0/data").iterdir())[::3]:
        row = truth[np.abs(truth[:, 0] - int(file.stem) / S).argmin()]
        images = tuple(cv2.imread(str(folder / f"mav0/cam{k}/data" / file.name), 0) for k in (0, 1))
        T = lie.pose(Rotation.from_quat(row[4:]).as_matrix(), row[1:4])
        places.append(Features.of(describer.describe(keyframe(S, T), Images(S, images), 1), 128))
    matches = [best_match(places[: k - 2], places[k]) for k in range(3, len(places))]
    errors = [
        pose_error(match.T_a_b, lie.inverse(match.a.place.T_odom_imu) @ match.b.place.T_odom_imu)
        for match in matches
        if isinstance(match, Match)
    ]
    assert len(errors) >= 15
    assert (np.max(errors, axis=0) < (0.15, 2)).all()


def test_a_real_fisheye_mounted_upside_down_matches_itself_upright(shared):
    folder = shared / "data/calibration/d2slam_quadcam"
    camera, image = load_rig(folder / "quadcam_single.yaml").cameras[0], cv2.imread(str(folder / "fisheye.jpg"), 0)
    image = np.ascontiguousarray(image[:, : camera.width])
    R = Rotation.from_euler("yz", [35, 180], degrees=True).as_matrix()
    bearings = camera.lens.unproject(np.mgrid[: camera.width, : camera.height].T.reshape(-1, 2))
    sources = np.nan_to_num(camera.lens.project(bearings @ R.T), nan=-1).astype(np.float32)
    turned = cv2.remap(image, sources.reshape(camera.height, camera.width, 2), None, cv2.INTER_LINEAR)
    T_turned = camera.T_imu_camera @ lie.pose(R, np.zeros(3)) @ lie.inverse(camera.T_imu_camera)
    landmarks = lie.transform(camera.T_imu_camera, 3 * bearings[np.isfinite(bearings[:, 0])][::997])  # any range fits

    describer = Describer(1, Rig((camera,)), PlacesSettings())
    first = describer.describe(keyframe(S, np.eye(4), points=landmarks), Images(S, (image,)), 1)
    second = describer.describe(keyframe(S, T_turned), Images(S, (turned,)), 1)
    assert_pose(best_match([Features.of(first, 128)], Features.of(second, 128)), T_turned)

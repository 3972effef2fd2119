"""The tracker on images that OpenCV has warped, and on real ones."""

from itertools import islice

import cv2
import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_core.lenses import RadialTangential
from d2swarm_core.messages.sensors import IMAGES, IMU, KEYFRAME_IMAGES, Images, ImuSamples
from d2swarm_core.messages.tracks import TRACKS
from d2swarm_core.rig import Camera, Rig
from d2swarm_core.settings import Settings
from d2swarm_frontend.tracking.tracker import VisualFrontend
from d2swarm_io.recordings import open_recording

LENS = RadialTangential(300.0, 300.0, 199.5, 149.5)
K = np.array([[300.0, 0, 199.5], [0, 300, 149.5], [0, 0, 1]])
FRAME_NS, T0_NS = 50_000_000, 10**12
_noise = np.random.default_rng(0).normal(size=(2, 700, 800))
WALL = np.clip(
    120 + 200 * cv2.GaussianBlur(_noise[0], (0, 0), 2.5) + 400 * cv2.GaussianBlur(_noise[1], (0, 0), 8), 0, 255
)


def homography(T_world_camera):
    """From the wall's texels, at z = 2, to the camera's pixels."""
    T = lie.inverse(T_world_camera)
    return K @ np.column_stack([T[:3, :2] / 150, lie.transform(T, np.array([-400 / 150, -350 / 150, 2.0]))])


def photograph(T_world_camera, gain=1.0):
    return (gain * cv2.warpPerspective(WALL, homography(T_world_camera), (400, 300))).astype(np.uint8)


def texels(tracks, camera, T_world_camera):
    rows = tracks.cameras == camera
    on_wall = cv2.perspectiveTransform(
        LENS.project(tracks.bearings[rows])[None], np.linalg.inv(homography(T_world_camera))
    )
    return dict(zip(tracks.ids[rows].tolist(), on_wall[0], strict=True))


def slips(first, second):
    return np.array([np.linalg.norm(first[track] - second[track]) for track in first.keys() & second.keys()])


def frontend(*mounts, mask=None):
    return VisualFrontend(1, Rig(tuple(Camera(LENS, 400, 300, T, mask) for T in mounts)), Settings())


def show(component, frame, *images):
    return dict(component.receive(IMAGES, Images(T0_NS + frame * FRAME_NS, images), 0))


@pytest.mark.parametrize(
    ("twist", "gains", "blur", "median_px"),
    [
        ([0, 0, 0.1, 0.2, 0.1, 0.3], [1.0], 0.0, 0.1),
        ([0, 0, 0.1, 0.2, 0.1, 0.3], [1.0, 0.4], 0.0, 0.1),  # exposure steps
        ([0, 0, 0.1, 0.2, 0.1, 0.3], [1.0], 1.5, 0.3),
        ([0, 0, 3.0, 0, 0, 0], [1.0], 0.0, 0.1),  # pure, quick rotation
    ],
)
def test_tracks_stay_on_their_points(twist, gains, blur, median_px):
    component, twist, seen = frontend(np.eye(4)), np.array(twist, float), []
    for frame in range(20):
        component.receive(IMU, ImuSamples(np.array([T0_NS + frame * FRAME_NS]), twist[None, :3], np.zeros((1, 3))), 0)
        T = lie.se3_exp(twist * frame / 20)
        image = photograph(T, gains[frame % len(gains)])
        image = cv2.GaussianBlur(image, (0, 0), blur) if blur and frame % 2 else image
        seen.append(texels(show(component, frame, image)[TRACKS], 0, T))
    errors = slips(seen[0], seen[-1])
    assert len(errors) > 80
    assert np.median(errors) < median_px and errors.max() < 2


@pytest.mark.parametrize("roll", [0.0, np.pi])
def test_stereo_matches_lie_on_the_same_points_even_upside_down(roll):
    right = lie.pose(lie.so3_exp(np.array([0.0, 0.05, roll])), np.array([0.15, 0.0, 0.0]))
    tracks = show(frontend(np.eye(4), right), 0, photograph(np.eye(4)), photograph(right, 0.8))[TRACKS]
    errors = slips(texels(tracks, 0, np.eye(4)), texels(tracks, 1, right))
    assert len(errors) > 130 and errors.max() < 0.3


def test_the_second_camera_takes_over_when_the_first_drops_out():
    right = lie.pose(np.eye(3), np.array([0.1, 0.0, 0.0]))
    component = frontend(np.eye(4), right)
    show(component, 0, photograph(np.eye(4)), photograph(right))
    tracks = [show(component, frame, None, photograph(right))[TRACKS] for frame in range(1, 5)][-1]
    assert len(tracks.ids) > 100 and set(tracks.cameras) == {1}


def test_masked_pixels_and_black_images_give_no_tracks():
    mask = np.tile((np.arange(400) >= 200).astype(np.uint8), (300, 1))
    component = frontend(np.eye(4), mask=mask)
    outputs = show(component, 0, photograph(np.eye(4)))
    assert KEYFRAME_IMAGES in outputs and LENS.project(outputs[TRACKS].bearings)[:, 0].min() > 205
    assert not len(show(component, 4, np.zeros((300, 400), np.uint8))[TRACKS].ids)
    assert "dark" in component.waiting_for()[0]


def test_real_tracks_agree_with_opencv(shared):
    recording = open_recording(str(shared / "data/euroc_MH_01_30s"), None, Settings())
    component, lens = VisualFrontend(1, recording.rig, Settings()), recording.rig.cameras[0].lens
    frames = list(islice((message for message in recording.messages() if isinstance(message, Images)), 2))
    first, second = (dict(component.receive(IMAGES, frame, 0))[TRACKS] for frame in frames)
    _, old, new = np.intersect1d(first.ids, second.ids, return_indices=True)
    before, after = (lens.project(rows).astype(np.float32) for rows in (first.bearings[old], second.bearings[new]))
    reference = cv2.calcOpticalFlowPyrLK(frames[0].images[0], frames[1].images[0], before, None, winSize=(15, 15))[0]
    assert len(old) > 150
    assert np.median(np.linalg.norm(reference - after, axis=1)) < 0.15

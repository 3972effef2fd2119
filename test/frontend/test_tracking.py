"""The tracker on images that OpenCV has warped, and on real ones."""

from itertools import islice

import cv2
import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_core.lenses import RadialTangential
from d2swarm_core.messages.effort import EFFORT, Effort
from d2swarm_core.messages.health import IMAGE_HEALTH
from d2swarm_core.messages.sensors import IMAGES, IMU, KEYFRAME_IMAGES, Images, ImuSamples
from d2swarm_core.messages.tracks import TRACKS
from d2swarm_core.rig import Camera, Rig
from d2swarm_core.settings import Settings
from d2swarm_frontend.tracking import corners
from d2swarm_frontend.tracking.tracker import VisualFrontend
from d2swarm_frontend.tracking.visibility import VisibleArea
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


def turning(component, frames, paint, rate=0.6):
    """Outputs while the camera rolls about its axis and sways. The gyro is noisy, as in flight."""
    rng = np.random.default_rng(0)
    for frame in frames:
        t_ns = T0_NS + frame * FRAME_NS + np.arange(-9, 1) * FRAME_NS // 10
        gyro = np.array([0.0, 1.5 * rate * np.cos(0.3 * frame), rate]) + rng.normal(0, 0.02, (10, 3))
        component.receive(IMU, ImuSamples(t_ns, gyro, np.zeros((10, 3))), 0)
        T = lie.pose(lie.so3_exp(rate * np.array([0.0, 0.25 * np.sin(0.3 * frame), 0.0])), np.zeros(3))
        yield show(
            component, frame, paint(frame, photograph(T @ lie.se3_exp(np.array([0, 0, rate * frame / 20, 0, 0, 0]))))
        )


def with_guard(frame, image):
    for x in (60, 100, 140):
        cv2.line(image, (x, 0), (x, 90), 10, 9)
    return cv2.line(image, (0, 90), (180, 90), 10, 9)


def test_the_airframe_is_found_and_no_feature_stays_on_it():
    outputs = list(turning(frontend(np.eye(4)), range(50), with_guard))
    guard = cv2.dilate((with_guard(0, np.zeros((300, 400), np.uint8)) > 0).astype(np.uint8), np.ones((9, 9)))
    pixels = [LENS.project(out[TRACKS].bearings).astype(int) for out in outputs]
    on_guard = [guard[each[:, 1], each[:, 0]].sum() for each in pixels]
    assert on_guard[0] > 5 and max(on_guard[-8:]) == 0 and len(pixels[-1]) > 130


def test_a_gyros_bias_at_rest_hides_nothing():
    component, rng = frontend(np.eye(4)), np.random.default_rng(0)
    for frame in range(60):
        component.receive(
            IMU, ImuSamples(np.array([T0_NS + frame * FRAME_NS]), np.full((1, 3), 0.2), np.zeros((1, 3))), 0
        )
        tracks = show(component, frame, photograph(np.eye(4), 0.8) + rng.integers(0, 3, (300, 400), np.uint8))[TRACKS]
    assert len(tracks.ids) > 180


def test_no_track_starts_on_an_edge():
    image = np.full((300, 400), 60, np.uint8)
    cv2.fillPoly(image, [np.array([[100, 60], [330, 110], [280, 250], [70, 220]])], 200)
    pixels = LENS.project(show(frontend(np.eye(4)), 0, image)[TRACKS].bearings)
    corners = np.array([[100, 60], [330, 110], [280, 250], [70, 220]])
    assert len(pixels) >= 4 and np.linalg.norm(pixels[:, None] - corners, axis=2).min(axis=1).max() < 10


@pytest.mark.parametrize(
    ("cause", "paint"),
    [
        ("frozen_image", lambda image: photograph(np.eye(4))),
        ("dark_image", lambda image: np.random.default_rng(image[0]).poisson(8, image.shape).astype(np.uint8)),
        ("blank_image", lambda image: np.full_like(image, 120)),
        (
            "untrackable",
            lambda image: cv2.resize(np.random.default_rng(image[0]).integers(0, 255, (60, 80), np.uint8), (400, 300)),
        ),
    ],
)
def test_the_front_end_says_why_it_has_no_features(cause, paint):
    outputs = list(turning(frontend(np.eye(4)), range(22), lambda k, image: paint(image) if 4 <= k < 16 else image))
    causes = [out[IMAGE_HEALTH].cause for out in outputs if IMAGE_HEALTH in out]
    assert cause in causes and causes[-1] == "" and len(outputs[-1][TRACKS].ids) > 100


def test_one_repeated_image_is_skipped_and_costs_no_track():
    shown = []

    def repeat_the_third(frame, image):
        shown.append(shown[-1] if frame == 3 else image)
        return shown[-1]

    *_, before, repeated, after = (out[TRACKS] for out in turning(frontend(np.eye(4)), range(5), repeat_the_third, 0.2))
    assert not len(repeated.ids) and np.isin(before.ids, after.ids).mean() > 0.85


def test_less_effort_drops_the_youngest_tracks_at_once():
    component = frontend(np.eye(4))
    before = show(component, 0, photograph(np.eye(4)))[TRACKS]
    component.receive(EFFORT, Effort(0.5), 0)
    assert show(component, 4, photograph(np.eye(4)))[TRACKS].ids.tolist() == before.ids[:100].tolist()


def test_less_effort_makes_fewer_keyframes():
    def keyframes(share):
        component = frontend(np.eye(4))
        component.receive(EFFORT, Effort(share), 0)
        tilted = lie.se3_exp(np.array([0, 0.5, 0, 0, 0, 0]))
        poses = (lie.se3_exp(np.array([0, 0, 0, 0, 0.2 * np.sin(0.4 * k), 0.3 * np.cos(0.4 * k)])) for k in range(60))
        marks = [show(component, k, photograph(T @ tilted))[TRACKS].is_keyframe for k, T in enumerate(poses)]
        return sum(marks[20:])  # those of the first second are for the estimator's start

    assert keyframes(0.4) < 0.7 * keyframes(1.0)


def test_each_cell_gives_its_strongest_pixel_that_is_not_masked():
    rng = np.random.default_rng(0)
    strength, mask = rng.normal(size=(23, 31)).astype(np.float32), (rng.random((46, 62)) < 0.3).astype(np.uint8)
    visible = strength * mask[::2, ::2]
    cells = [visible[top : top + 4, left : left + 4].max() for top in range(0, 23, 4) for left in range(0, 31, 4)]
    x, y, _ = corners._cell_peaks(strength.view(np.int32), mask, 4).astype(int).T
    assert strength[y, x].tolist() == [best for best in cells if best > 0]


def test_a_pixel_is_visible_by_its_nearest_centre():
    area = VisibleArea(Camera(LENS, 400, 300, np.eye(4)))
    first = float(area.mask[150].argmax())
    assert area.contains(np.array([[first - 0.4, 150.0], [first - 0.6, 150.0]])).tolist() == [True, False]

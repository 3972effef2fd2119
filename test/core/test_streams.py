"""The guards, the image decoder and the choice of topics."""

import array
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from d2swarm_core.errors import InputError
from d2swarm_core.lenses import RadialTangential
from d2swarm_core.rig import Camera, Rig
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.calibration import Calibration
from d2swarm_io.streams.cameras import CameraSynchroniser
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.images import ImageDecoder
from d2swarm_io.streams.imu import ImuGuard, imu_batch
from d2swarm_io.streams.selection import SensorTopics, choose_topics
from d2swarm_io.streams.stamps import StampGuard
from ros_messages import Messages

MS = 1_000_000
PAIR = (Camera(RadialTangential(20, 20, 8, 8), 16, 16, np.eye(4)),) * 2
IMAGE = Messages().image(0, "", np.zeros((16, 16), np.uint8))
LEVEL = (0.01, 0.02, 0.03, 0.1, 0.2, 9.8)


@pytest.mark.parametrize(
    ("stamps", "passed", "kinds"),
    [
        ([0, 10, 20, 20, 30], [0, 10, 20, 30], ["repeated stamp"]),
        ([0, 10, 30, 20, 40], [0, 10, 30, 40], ["backward stamp"]),
        ([0, 10, 20, 900, 910], [0, 10, 20, 900, 910], ["gap"]),
        ([0, 10, 20, 900, 30, 40], [0, 10, 20, 30, 40], ["wild stamp"]),
        ([0, 10, 20, 9000, 9010, 9020, 30, 40], [0, 10, 20, 30, 40], ["wild stamp"] * 3),
        ([0, 10, *range(9000, 9060, 10)], [0, 10, *range(9000, 9060, 10)], ["gap"]),
        ([0, 10, -5, 20], [0, 10, 20], ["wild stamp"]),
    ],
)
def test_stamps(stamps, passed, kinds):
    faults = Faults()
    guard = StampGuard("s", faults)
    assert [item for t in stamps for _, item in guard.add(t * MS, t)] == passed
    assert faults.counts == Counter(f"s: {kind}" for kind in kinds)


def test_a_repeated_fault_is_news_ever_more_rarely():
    faults, news = Faults(), []
    for _ in range(500):
        faults.note("kind", "Text.")
        news += [text for _, text in faults.take_news()]
    assert news == ["Text.", "Text. (10 times in all)", "Text. (100 times in all)"]


def guarded(readings, **settings):
    faults = Faults()
    guard = ImuGuard(InputSettings(**settings), faults)
    return imu_batch(
        [sample for n, each in enumerate(readings) for sample in guard.add(5 * MS * n, each)]
    ), faults.counts


@given(
    st.lists(
        st.tuples(st.integers(-(2**63), 2**64) | st.integers(0, 10**9), st.lists(st.floats(), min_size=6, max_size=6))
    )
)
def test_whatever_comes_the_imu_gives_rising_finite_samples(damage):
    guard, stream = ImuGuard(InputSettings(), Faults()), [(5 * MS * n, LEVEL) for n in range(20)]
    stream += [sample for n, bad in enumerate(damage) for sample in (bad, (100 * MS + 5 * MS * n, LEVEL))]
    batch = imu_batch([sample for each in stream for sample in guard.add(*each)])
    assert len(batch.t_ns) >= 20
    assert (np.diff(batch.t_ns) > 0).all()
    assert np.abs(np.hstack([batch.gyro, batch.accel])).max() <= 2000


def test_imu_units():
    batch, counts = guarded([(90, 0, 0, 0, 0, 1)] * 12)
    assert np.allclose(np.hstack([batch.gyro, batch.accel]), [(np.pi / 2, 0, 0, 0, 0, 9.80665)] * 12)
    assert counts == {"imu: gyro unit": 1, "imu: accel unit": 1}
    batch, counts = guarded([(20 + n / 99, 0, 0, 0, 0, 1) for n in range(12)], gyro_unit="rad/s", accel_unit="m/s2")
    assert (batch.gyro[0, 0], batch.accel[0, 2], counts) == (20, 1, {})


@pytest.mark.parametrize("spike", [500, 1e6, np.inf])
def test_spikes_do_not_change_the_units(spike):
    guard = ImuGuard(InputSettings(), Faults())
    guard.learn_units(np.array([LEVEL, LEVEL, (spike, 0, 0, 0, 0, 9.8)] * 100))
    assert [sample for n in range(3) for sample in guard.add(n * MS, LEVEL)] == [
        (n * MS, list(LEVEL)) for n in range(3)
    ]


def test_degrees_are_found_at_the_first_turn_after_rest():
    batch, counts = guarded([LEVEL] * 50 + [(45 + n / 99, 0, 0, 0, 0, 9.8) for n in range(50)])
    assert batch.gyro[-1, 0] == pytest.approx(np.radians(45.5), abs=1e-3)
    assert counts == {"imu: gyro unit": 1}


def test_saturated_samples_pass_and_are_counted():
    batch, counts = guarded([LEVEL] * 20 + [(0.1, 0, 0, 0, 0, 39.2)] * 6 + [LEVEL] * 20)
    assert (len(batch.t_ns), counts) == (46, {"imu: saturated": 1})


@pytest.mark.parametrize("hertz", [23, 71, 88])
def test_an_accelerometer_in_g_that_vibrates_beyond_its_range_is_converted_and_marked(hertz):
    shaken = np.clip(
        np.sin(2 * np.pi * hertz * 0.005 * np.arange(400)[:, None] + [1, 2, 0]) * [1, 1, 4.2] + [0, 0, 1], -4, 4
    )
    batch, counts = guarded(np.hstack([np.full((400, 3), 0.1), shaken]).tolist())
    assert np.allclose(batch.accel, 9.80665 * shaken)
    assert np.array_equal(batch.clipped[20:], shaken[20:, 2] == 4)
    assert counts == {"imu: accel unit": 1, "imu: saturated": 1}


def synchronised(arrivals):
    """For each arrival of a camera and its stamp in ms: the stamps and the cameras present of the sets that pass."""
    synchroniser = CameraSynchroniser(PAIR, Faults())
    return [
        [(each.t_ns // MS, [image is not None for image in each.images]) for each in synchroniser.add(k, t * MS, IMAGE)]
        for k, t in arrivals
    ]


def test_a_set_passes_as_soon_as_it_is_whole():
    assert synchronised([(1, 101), (0, 100), (0, 150), (1, 151)]) == [[], [(100, [True] * 2)], [], [(150, [True] * 2)]]


def test_a_camera_that_dropped_out_is_not_waited_for_and_may_return():
    passed = synchronised([(0, 0), (1, 0), *((0, t) for t in range(50, 650, 50)), (1, 600), (0, 650), (1, 650)])
    assert passed[-4:] == [[(600, [True, False])], [], [], [(650, [True, True])]]


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(-50, 2000) | st.integers(0, 40).map(lambda n: 50 * n))))
def test_whatever_comes_the_sets_rise_and_hold_an_image(arrivals):
    sets = [each for passed in synchronised(arrivals) for each in passed]
    assert all(earlier[0] < later[0] for earlier, later in pairwise(sets))
    assert all(any(present) for _, present in sets)


@pytest.mark.parametrize("pattern", ["rggb", "bggr", "gbrg", "grbg"])
def test_bayer_patterns_weigh_the_colours_as_rgb_does(pattern):
    colour = {"r": 200, "g": 100, "b": 10}
    mosaic = np.tile(np.array([colour[each] for each in pattern], np.uint8).reshape(2, 2), (8, 8))
    grey = ImageDecoder().decode(Messages().image(0, "", mosaic, f"bayer_{pattern}8"))
    assert np.allclose(grey, 0.299 * 200 + 0.587 * 100 + 0.114 * 10, atol=1)


@pytest.mark.parametrize(("ending", "is_mosaic"), [("", True), ("bayer_rggb8", True), ("mono8", False)])
def test_a_compressed_bayer_image_may_be_grey_already(ending, is_mosaic):
    pixels = np.tile(np.array([[200, 100], [100, 10]], np.uint8), (8, 8))
    message = replace(Messages().image(0, "", pixels, "png"), format=f"bayer_rggb8; png compressed {ending}")
    assert np.array_equal(ImageDecoder().decode(message), pixels) != is_mosaic


@pytest.mark.parametrize(
    ("encoding", "pixel"), [("rgb8", [200, 100, 10]), ("bgr8", [10, 100, 200]), ("rgba8", [200, 100, 10, 0])]
)
def test_colour_order_with_rclpys_arrays(encoding, pixel):
    message = replace(IMAGE, encoding=encoding, step=16 * len(pixel), data=array.array("B", pixel * 256))
    assert np.allclose(ImageDecoder().decode(message), 0.299 * 200 + 0.587 * 100 + 0.114 * 10, atol=1)


def test_twelve_bits_in_sixteen_use_the_whole_range_and_stay_so_in_the_dark():
    decoder, ramp = ImageDecoder(), np.arange(256, dtype=np.uint16).reshape(16, 16)
    assert np.array_equal(decoder.decode(cv2.imencode(".png", ramp * 16)[1].tobytes()), ramp)
    assert np.array_equal(decoder.decode(cv2.imencode(".png", ramp)[1].tobytes()), ramp // 16)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (replace(IMAGE, encoding="32FC1"), "'32FC1' is none of"),
        (replace(IMAGE, height=17), "too few"),
        (replace(IMAGE, width=0), "empty"),
        (cv2.imencode(".jpg", np.eye(64, dtype=np.uint8))[1].tobytes()[:-40], "cut off"),
        (cv2.imencode(".png", np.eye(64, dtype=np.uint8))[1].tobytes()[:-40], "cut off"),
        (b"\0\0\0\1 video", "not JPEG"),
    ],
)
def test_unreadable_images_say_why(source, words):
    with pytest.raises(InputError, match=words):
        ImageDecoder().decode(source)


def topics(*images, **others):
    kinds = {f"/{name}": f"sensor_msgs/msg/{kind}" for name, kind in ({"imu": "Imu"} | others).items()}
    return kinds | dict.fromkeys(images, "sensor_msgs/msg/Image")


@pytest.mark.parametrize(
    ("types", "named", "chosen"),
    [
        (topics("/right/image", "/left/image", "/depth/image"), (), ("/left/image", "/right/image")),
        (topics("/c10/image", "/c9/image", "/c9/image/compressed"), (), ("/c9/image", "/c10/image")),
        (topics("/uav2/a/compressed", "/uav2/b", "/uav2/c"), ("/b", "/a"), ("/uav2/b", "/uav2/a/compressed")),
        (topics("/b"), ("/a", "/b"), ("", "/b")),
    ],
)
def test_camera_topics(types, named, chosen):
    calibration = Calibration(Rig(PAIR), camera_topics=named)
    assert choose_topics(types, InputSettings(), calibration) == SensorTopics("/imu", chosen)


def test_unlike_cameras_are_listed_and_a_lidar_is_found():
    with pytest.raises(InputError, match=r"/down/image, /front/image.*inputs\.camera_topics"):
        choose_topics(topics("/front/image", "/down/image"), InputSettings(), Calibration(Rig(PAIR)))
    types = topics("/ouster/range_image", points="PointCloud2", cloud_registered="PointCloud2")
    assert choose_topics(types, InputSettings(), None) == SensorTopics("/imu", lidar="/points")

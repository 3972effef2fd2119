"""Seeded damage to every kind of file gives a result or an InputError, never another error. Limits are kept."""

import os
import random
from contextlib import suppress

import numpy as np
import pytest

from d2swarm_core.errors import InputError
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_core.settings import Settings
from d2swarm_io.calibration import load_calibration
from d2swarm_io.recordings import open_recording
from excess import EXCESSES
from rewrites import made_up_clip, write_archive, write_bag, write_folder

ROUNDS = int(os.environ.get("D2SWARM_FUZZ_ROUNDS", "25"))
CLIP = made_up_clip(frames=4)
WORDS = [
    b"",
    b"-",
    b"0",
    b"-1",
    b".nan",
    b"1e999",
    b"9" * 25,
    b"[]",
    b"{}",
    b"~",
    b",",
    b'"',
    b"\n",
    b": ",
    b"\xff" * 4,
]
pytestmark = pytest.mark.usefixtures("own_cache")


def damaged(data, rng):
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data) + 1)
        words = data.split(b" ")
        words[rng.randrange(len(words))] = rng.choice(WORDS)
        data = rng.choice(
            [
                data[:at] + rng.randbytes(1) + data[at + 1 :],
                data[:at] + rng.randbytes(4) + data[at + 4 :],
                data[:at] + rng.choice(WORDS) + data[at + rng.randrange(20) :],
                data[: max(at, rng.randrange(len(data) + 1))],
                b" ".join(words),
                b" ".join(words),
            ]
        )
    return data


def each_damage(path):
    original, rng = path.read_bytes(), random.Random(path.name)
    for _ in range(ROUNDS):
        path.write_bytes(damaged(original, rng))
        yield
    path.write_bytes(original)


def assert_clean_stream(path):
    with suppress(InputError):
        recording, last_ns = open_recording(str(path), None, Settings()), {}
        for message in recording.messages():
            stamps = np.append(last_ns.get(type(message), -1), message.t_ns)
            assert (np.diff(stamps) > 0).all()
            last_ns[type(message)] = stamps[-1]
            if isinstance(message, ImuSamples):
                assert np.isfinite([message.gyro, message.accel]).all()
            else:
                assert all(image is None or image.shape == (48, 64) for image in message.images)
        truth = recording.ground_truth()
        assert truth is None or np.isfinite(truth[1]).all()


@pytest.mark.parametrize(
    "name", ["mav0/imu0/data.csv", "mav0/cam0/data.csv", "mav0/cam1/sensor.yaml", "mav0/cam0/data/*", "*.tum"]
)
def test_damage_in_a_folder(name, tmp_path):
    (write_folder(CLIP, tmp_path) / "groundtruth.tum").write_text("".join(f"{t}.5 1 2 3 0 0 0 1\n" for t in range(9)))
    for _ in each_damage(min(tmp_path.glob(name))):
        assert_clean_stream(tmp_path)


@pytest.mark.parametrize(
    "form", ["ros1", "ros1 LZ4", "mcap", "mcap STORAGE", "sqlite3", "sqlite3 MESSAGE", "sqlite3 FILE"]
)
def test_damage_in_a_bag(form, tmp_path):
    (file,) = write_bag(CLIP, tmp_path, *form.split(), encoding="jpeg").iterdir()
    for _ in each_damage(file):
        assert_clean_stream(file)


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
def test_damage_in_an_archive(kind, tmp_path):
    archive = write_archive(CLIP, tmp_path, kind)
    for _ in each_damage(archive):
        assert_clean_stream(archive)


@pytest.mark.parametrize(
    "name",
    [
        "kalibr_openvins/rs_t265/kalibr_imucam_chain.yaml",
        "vins_fusion/euroc_stereo_imu_config.yaml",
        "basalt/t265_kb4_calib.json",
        "orb_slam3/EuRoC_pre_1.0.yaml",
        "ros_camera_info/test_calibration.yaml",
        "fast_lio/mid360.yaml",
    ],
)
def test_damage_in_a_calibration(name, shared, tmp_path):
    original = shared / "data/calibration" / name
    for file in original.parent.iterdir():
        (tmp_path / file.name).write_bytes(b"\n".join(line.rstrip() for line in file.read_bytes().splitlines()))
    for _ in each_damage(tmp_path / original.name):
        with suppress(InputError):
            for camera in load_calibration(tmp_path / original.name).rig.cameras:
                assert np.allclose(camera.T_imu_camera[:3, :3] @ camera.T_imu_camera[:3, :3].T, np.eye(3))
                assert camera.lens.pixels_per_radian > 0


@pytest.mark.parametrize("excess", EXCESSES)
def test_input_past_a_limit_is_refused(excess, tmp_path):
    recording, calib = EXCESSES[excess](tmp_path)
    with pytest.raises(InputError, match="limit"):
        open_recording(str(recording), calib, Settings())

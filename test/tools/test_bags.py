"""Bags that are cut off, damaged or ambiguous, and archives that lead astray."""

import shutil
import sqlite3
import tarfile
import zipfile
from dataclasses import replace

import numpy as np
import pytest

from d2swarm_core.errors import InputError
from d2swarm_core.messages.sensors import Images, ImuSamples, Scan
from rewrites import difference, made_up_clip, of_type, opened, write_bag, write_folder
from ros_messages import NS, Messages

CLIP = made_up_clip()
pytestmark = pytest.mark.usefixtures("own_cache")


@pytest.mark.parametrize(
    ("storage", "compression"),
    [("ros1", None), ("ros1", "LZ4"), ("mcap", None), ("mcap", "STORAGE"), ("mcap", "FILE"), ("sqlite3", None)],
)
def test_a_cut_off_bag_gives_what_it_holds(storage, compression, tmp_path):
    clip = made_up_clip(frames=100)
    (file,) = write_bag(clip, tmp_path, storage, compression).iterdir()
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
    recording = opened(file)
    frames = of_type(recording, Images)
    assert 40 < len(frames) < 80
    for frame, (t_ns, image) in zip(frames, clip.frames[0], strict=False):
        assert frame.t_ns == t_ns
        assert np.array_equal(frame.images[0], image)
    assert "cut off" in recording.warnings[0]


def test_damage_in_the_middle_of_a_bag_costs_only_its_chunk(tmp_path):
    (file,) = write_bag(made_up_clip(frames=100), tmp_path, "ros1", "BZ2").iterdir()
    data = bytearray(file.read_bytes())
    at = data.index(b"BZh", len(data) // 2) + 50
    data[at : at + 20] = bytes(20)
    file.write_bytes(data)
    recording = opened(file)
    assert 97 <= len(of_type(recording, Images)) <= 100
    assert recording.skipped["bag: damaged"] == 1


def test_messages_in_a_write_ahead_log_are_not_lost(tmp_path):
    (file,) = write_bag(CLIP, tmp_path, "sqlite3").iterdir()
    recorder = sqlite3.connect(file, isolation_level=None)
    rows = recorder.execute("SELECT * FROM messages WHERE id > 100").fetchall()
    recorder.execute("DELETE FROM messages WHERE id > 100")
    recorder.execute("PRAGMA journal_mode = WAL")
    recorder.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", rows)
    shutil.copytree(file.parent, tmp_path / "killed")
    recorder.close()
    assert difference(opened(tmp_path / "killed"), CLIP) == 0


def test_an_ambiguous_topic_lists_the_candidates(tmp_path):
    events = Messages().of_clip(CLIP)
    events += [(t_ns, "/mavros/imu/data", message) for t_ns, topic, message in events if topic == "/imu0"]
    bag = Messages().write(sorted(events, key=lambda event: event[0]), tmp_path / "bag")
    with pytest.raises(InputError, match=r"/imu0, /mavros/imu/data.*inputs.imu_topic"):
        opened(bag)
    assert difference(opened(bag, imu_topic="imu0"), CLIP) == 0


def test_a_lens_file_takes_its_pose_from_tf(tmp_path):
    alone = replace(CLIP, sensors=CLIP.sensors[:1], frames=CLIP.frames[:1])
    lens = tmp_path / "camera.yaml"
    lens.write_text(
        "image_width: 64\nimage_height: 48\ncamera_matrix: {data: [50, 0, 31, 0, 51, 25, 0, 0, 1]}\n"
        "distortion_coefficients: {data: [-0.2, 0.05, 1e-4, 2e-5, 0]}\n"
    )
    assert difference(opened(write_bag(alone, tmp_path), lens), alone) == 0
    with pytest.raises(InputError, match="not where the cameras are"):
        opened(write_folder(alone, tmp_path / "folder"), lens)


@pytest.mark.parametrize("ros1", [False, True])
def test_a_livox_bag_with_a_fast_lio_config(ros1, tmp_path):
    messages = Messages(ros1)
    points = [(n * 10**7, 1.0 + n, 2.0, 3.0, 50) for n in range(10)]
    in_g = CLIP.imu / (1, 1, 1, 9.80665, 9.80665, 9.80665)
    events = [(int(t), "/livox/imu", messages.imu(t, row)) for t, row in zip(CLIP.imu_ns, in_g, strict=True)]
    starts = [t_ns for t_ns, _ in CLIP.frames[0][::2]]
    events += [(t + NS // 10, "/livox/lidar", messages.livox(t, "imu", points)) for t in starts]
    bag = messages.write(sorted(events, key=lambda event: event[0]), tmp_path / ("a.bag" if ros1 else "a"))
    assert "taken to be the same" in opened(bag).warnings[0]
    config = tmp_path / "mid360.yaml"
    config.write_text(
        "/**:\n ros__parameters:\n  common: {time_offset_lidar_to_imu: 0.002}\n"
        "  mapping: {extrinsic_T: [0.1, 0.2, 0.3], extrinsic_R: [0, -1, 0, 1, 0, 0, 0, 0, 1]}\n"
    )
    recording = opened(bag, config)
    assert np.allclose(recording.rig.T_imu_lidar @ (1, 0, 0, 1), (0.1, 1.2, 0.3, 1))
    assert [scan.t_ns for scan in of_type(recording, Scan)] == [t + 92_000_000 for t in starts]
    assert np.allclose(np.vstack([each.accel for each in of_type(recording, ImuSamples)]).mean(0)[2], 9.81, atol=0.05)


@pytest.mark.parametrize("name", ["../escaped", "/tmp/../escaped", "a\\..\\..\\escaped"])
def test_an_archive_with_a_path_outside_it_is_refused(name, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(name.replace("/tmp/..", str(tmp_path)), "x")
    with pytest.raises(InputError, match="leads outside"):
        opened(tmp_path / "a.zip")
    assert not list(tmp_path.rglob("*escaped"))


def test_links_in_an_archive_are_not_followed(tmp_path):
    (tmp_path / "outside").mkdir()
    link = tarfile.TarInfo("link")
    link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "outside")
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as archive:
        archive.addfile(link)
        archive.addfile(tarfile.TarInfo("link/file"))
    with pytest.raises(InputError, match="not a recording"):
        opened(tmp_path / "a.tar.gz")
    assert not list((tmp_path / "outside").iterdir())

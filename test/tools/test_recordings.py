"""Recordings in every form give the same messages; what cannot be used is refused with its cause."""

import pickle
import shutil
import sqlite3
import tarfile
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from rosbags.typesys import get_types_from_msg

import rewrites
from d2swarm_core.errors import InputError
from d2swarm_core.messages.sensors import Images, ImuSamples, Scan
from d2swarm_core.settings import Settings
from d2swarm_tools.recordings import open_recording
from rewrites import NS, Messages, difference, made_up_clip, write_bag, write_folder, write_kalibr

CLIP = made_up_clip()
LOSSLESS = rewrites.CONTAINERS | rewrites.ENCODINGS | rewrites.TEXTS


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def opened(path, calib=None, **inputs):
    return open_recording(str(path), calib, Settings(inputs=inputs))


def of_type(recording, kind):
    return [message for message in recording.messages() if isinstance(message, kind)]


@pytest.mark.parametrize("form", LOSSLESS)
def test_every_form_gives_the_clean_messages(form, tmp_path):
    written = LOSSLESS[form](CLIP, tmp_path / "flight")
    recording = pickle.loads(pickle.dumps(opened(*written) if isinstance(written, tuple) else opened(written)))
    assert difference(recording, CLIP) == 0
    assert recording.warnings == []


@pytest.mark.parametrize("form", rewrites.LOSSY_ENCODINGS)
def test_lossy_encodings_come_close(form, tmp_path):
    assert difference(opened(rewrites.LOSSY_ENCODINGS[form](CLIP, tmp_path)), CLIP) < 1


@pytest.mark.parametrize("write", [write_folder, write_bag])
def test_slices_share_no_frame_and_miss_none(write, tmp_path):
    clip = made_up_clip(frames=100)
    path, stamps = write(clip, tmp_path), [t_ns for t_ns, _ in clip.frames[0]]
    for times, wanted in (("0:1.5", stamps[:30]), ("1.5:4", stamps[30:80]), ("4:", stamps[80:])):
        recording = opened(f"{path}@{times}")
        frames, imu = of_type(recording, Images), of_type(recording, ImuSamples)
        assert [frame.t_ns for frame in frames] == wanted
        assert all(image is not None for frame in frames for image in frame.images)
        assert (recording.start_ns, recording.end_ns, recording.frame_count) == (wanted[0], wanted[-1], len(wanted))
        assert (imu[0].t_ns[0], imu[-1].t_ns[-1]) == (wanted[0] - NS // 10, wanted[-1] + NS // 10)
        assert recording.is_slice
    later = [message.t_ns for message in opened(path).messages(stamps[70]) if isinstance(message, Images)]
    assert later == stamps[70:]


@pytest.mark.parametrize(
    ("spec", "words"),
    [("@5:9", "0.9 s long|1.0 s long"), ("@2:1", "end after"), ("@a:b", "in seconds"), ("/x", "no such")],
)
def test_bad_specs(spec, words, tmp_path):
    with pytest.raises(InputError, match=words):
        opened(f"{write_folder(CLIP, tmp_path)}{spec}")


@pytest.mark.parametrize(
    ("removed", "words"),
    [("imu0/data.csv", "no IMU stream"), ("cam*/sensor.yaml", "--calib"), ("cam*/data/*", "No such file")],
)
def test_missing_parts_are_named_on_opening(removed, words, tmp_path):
    for path in write_folder(CLIP, tmp_path).glob(f"mav0/{removed}"):
        path.unlink()
    with pytest.raises(InputError, match=words):
        opened(tmp_path)


@pytest.mark.parametrize("write", [write_folder, write_bag])
def test_what_would_skip_every_frame_is_refused(write, tmp_path):
    larger = [sensor | {"resolution": [128, 96]} for sensor in CLIP.sensors]
    with pytest.raises(InputError, match="it is 64x48, and its calibration is 128x96"):
        opened(write(replace(CLIP, sensors=larger), tmp_path / "size"))
    for name, imu_ns in (("early", CLIP.imu_ns - 37 * NS), ("late", CLIP.imu_ns + 37 * NS)):
        with pytest.raises(InputError, match="different clocks"):
            opened(write(replace(CLIP, imu_ns=imu_ns), tmp_path / name))


@pytest.mark.parametrize("kept", [0, 1])
def test_one_camera_of_a_pair_keeps_its_own_calibration(kept, tmp_path):
    calib = write_kalibr(CLIP, tmp_path / "camchain.yaml")
    shutil.rmtree(write_folder(CLIP, tmp_path / "folder") / f"mav0/cam{1 - kept}")
    events = [event for event in Messages().of_clip(CLIP) if f"cam{1 - kept}" not in event[1]]
    alone = replace(CLIP, sensors=[CLIP.sensors[kept]], frames=[CLIP.frames[kept]])
    for path in (tmp_path / "folder", Messages().write(events, tmp_path / "bag")):
        assert difference(opened(path), alone) == difference(opened(path, calib), alone) == 0


@pytest.mark.parametrize("write", [write_folder, write_bag])
def test_the_second_camera_goes_on_when_the_first_stops(write, tmp_path):
    recording = opened(write(replace(CLIP, frames=[CLIP.frames[0][:8], CLIP.frames[1]]), tmp_path))
    frames = of_type(recording, Images)
    assert [frame.images[0] is None for frame in frames] == [False] * 8 + [True] * 12
    assert recording.skipped == {"cam0: missing image": 12, "cam0: dropout": 1}


@pytest.mark.parametrize("wild_ns", [0, 2_000_000_000 * NS])
@pytest.mark.parametrize("place", [0, 7, 19])
def test_one_wild_stamp_costs_one_message(wild_ns, place, tmp_path):
    frames, imu_ns = list(CLIP.frames[0]), CLIP.imu_ns.copy()
    frames[place], imu_ns[10 * place] = (wild_ns, frames[place][1]), wild_ns
    wild = replace(CLIP, sensors=CLIP.sensors[:1], frames=[frames], imu_ns=imu_ns)
    events = Messages().of_clip(replace(wild, frames=CLIP.frames[:1], imu_ns=CLIP.imu_ns))
    for topic, index in (("/cam0/image_raw", place), ("/imu0", 10 * place)):
        [each for _, name, each in events if name == topic][index].header = Messages().header(
            wild_ns, "imu" * (topic == "/imu0")
        )
    for path in (write_folder(wild, tmp_path / "folder"), Messages().write(events, tmp_path / "bag")):
        recording = opened(path)
        assert [frame.t_ns for frame in of_type(recording, Images)] == [t_ns for t_ns, _ in frames if t_ns != wild_ns]
        assert len(np.concatenate([each.t_ns for each in of_type(recording, ImuSamples)])) >= len(imu_ns) - 11
        assert recording.end_ns - recording.start_ns < NS


@pytest.mark.parametrize("write", [write_folder, write_bag])
def test_a_clock_that_was_set_meanwhile_is_named_and_each_part_can_be_had(write, tmp_path):
    before = made_up_clip(start_ns=50 * NS)
    frames = [early + late for early, late in zip(before.frames, CLIP.frames, strict=True)]
    imu = {"imu_ns": np.append(before.imu_ns, CLIP.imu_ns), "imu": np.vstack([before.imu, CLIP.imu])}
    path = write(replace(CLIP, frames=frames, **imu), tmp_path)
    with pytest.raises(InputError, match="the clock was set"):
        opened(path)
    assert difference(opened(f"{path}@:3600"), before) == difference(opened(f"{path}@3600:"), CLIP) == 0


def test_faults_in_a_folder_are_skipped_and_counted(tmp_path):
    table = write_folder(CLIP, tmp_path) / "mav0/imu0/data.csv"
    lines = table.read_text().splitlines()
    lines[50] = lines[50].rpartition(",")[0] + ",nan"
    lines[60] = "oops"
    lines[70] = "2" + lines[70][1:]
    lines[80:80] = [lines[79], lines[30]]
    table.write_text("\n".join(lines))
    images = sorted(tmp_path.glob("mav0/cam1/data/*"))
    images[3].unlink()
    images[5].write_bytes(images[5].read_bytes()[:100])
    recording = opened(tmp_path)
    assert np.array_equal(
        np.concatenate([each.t_ns for each in of_type(recording, ImuSamples)]), np.delete(CLIP.imu_ns, [49, 59, 69])
    )
    assert recording.skipped == {
        "imu: not a number": 1,
        "imu0: unreadable row": 1,
        "imu: wild stamp": 1,
        "imu: repeated stamp": 1,
        "imu: backward stamp": 1,
        "cam1: unreadable image": 2,
        "cam1: missing image": 2,
    }
    assert any("line 61" in warning for warning in recording.warnings)


def test_a_damaged_first_row_is_not_taken_for_a_title(tmp_path):
    recording = opened(rewrites.retyped(lambda text: text.replace("filename\n1", "filename\nx"))(CLIP, tmp_path))
    assert len(of_type(recording, Images)) == 19
    assert "cam0/data.csv, line 2" in recording.warnings[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text.replace(".", ",").replace(",png", ".png"), "commas also mark decimals"),
        (lambda text: "\n".join("1.40364E+18" + line[19:] for line in text.splitlines()[1:]), "spreadsheet"),
        (lambda text: text.partition("\n")[0], "no rows"),
    ],
)
def test_ambiguous_tables_are_refused(change, words, tmp_path):
    with pytest.raises(InputError, match=words):
        opened(rewrites.retyped(change)(CLIP, tmp_path))


def test_uwb_ranges(tmp_path):
    messages = Messages()
    rows = [(t_ns, distance) for (t_ns, _), distance in zip(CLIP.frames[0], [2.5, np.nan, -1.0, 3.0], strict=False)]
    assert not opened(write_folder(CLIP, tmp_path / "folder")).has_ranges
    (tmp_path / "folder/mav0/uwb0").mkdir()
    (tmp_path / "folder/mav0/uwb0/data.csv").write_text("".join(f"{t_ns},{distance}\n" for t_ns, distance in rows))
    events = [
        (t, "/uwb", messages.make("sensor_msgs/Range", messages.header(t, ""), 0, 0, 0, 0, d, 0)) for t, d in rows
    ]
    for path in (tmp_path / "folder", messages.write(events + messages.of_clip(CLIP), tmp_path / "bag")):
        recording = opened(path)
        assert recording.has_ranges
        assert list(recording.ranges()) == [rows[0], rows[3]]
        assert recording.skipped == {"uwb: no distance": 2}


def test_ground_truth_from_either_format(tmp_path):
    assert opened(write_folder(CLIP, tmp_path)).ground_truth() is None
    (tmp_path / "mav0/mocap0").mkdir()
    (tmp_path / "mav0/mocap0/data.csv").write_text("1403636584668555521,1,2,3,0.8,0,0,0.6\n")
    euroc = opened(tmp_path).ground_truth()
    (tmp_path / "groundtruth.tum").write_text("# t x y z qx qy qz qw\n1403636584.668555521 1 2 3 0 0 0.6 0.8\n")
    for t_ns, poses in (euroc, opened(tmp_path).ground_truth()):
        assert t_ns.tolist() == [1403636584668555521]
        assert np.allclose(poses[0, :2], [[0.28, -0.96, 0, 1], [0.96, 0.28, 0, 2]])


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
    point = "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\nuint8 tag\nuint8 line"
    cloud = (
        "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\nuint8[3] rsvd\nCustomPoint[] points"
    )
    for name, text in (("CustomPoint", point), ("CustomMsg", cloud)):
        messages.store.register(get_types_from_msg(text, f"livox_ros_driver/msg/{name}"))
    points = [messages.make("livox_ros_driver/CustomPoint", n * 10**7, 1.0 + n, 2.0, 3.0, 50, 0, 0) for n in range(10)]
    in_g = CLIP.imu / (1, 1, 1, 9.80665, 9.80665, 9.80665)
    events = [(int(t), "/livox/imu", messages.imu(t, row)) for t, row in zip(CLIP.imu_ns, in_g, strict=True)]
    starts = [t_ns for t_ns, _ in CLIP.frames[0][::2]]
    for t in starts:
        fields = (messages.header(t, "livox"), t, 10, 0, np.zeros(3, np.uint8), points)
        events.append((t + NS // 10, "/livox/lidar", messages.make("livox_ros_driver/CustomMsg", *fields)))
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


def test_real_recordings(shared):
    recording = opened(f"{shared}/data/euroc_MH_01_30s@0:1")
    assert difference(recording, rewrites.load_clip(shared / "data/euroc_MH_01_30s", 1)) == 0
    scans = of_type(opened(shared / "data/lidar/ouster_os1_128"), Scan)
    assert [round(len(scan.points) / (128 * 1024), 1) for scan in scans] == [0.8] * 3

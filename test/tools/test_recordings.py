"""Recordings in every form give the same messages; what cannot be used is refused with its cause."""

import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest

import rewrites
from d2swarm_core.errors import InputError
from d2swarm_core.messages.sensors import Images, ImuSamples, Scan
from rewrites import difference, made_up_clip, of_type, opened, write_bag, write_folder, write_kalibr
from ros_messages import NS, Messages

CLIP = made_up_clip()
LOSSLESS = rewrites.CONTAINERS | rewrites.ENCODINGS | rewrites.TEXTS
pytestmark = pytest.mark.usefixtures("own_cache")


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
    larger = [sensor | {"resolution": [128, 48]} for sensor in CLIP.sensors]
    with pytest.raises(InputError, match="it is 64x48, and its calibration is 128x48"):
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


def test_real_recordings(shared):
    recording = opened(f"{shared}/data/euroc_MH_01_30s@0:1")
    assert difference(recording, rewrites.load_clip(shared / "data/euroc_MH_01_30s", 1)) == 0
    scans = of_type(opened(shared / "data/lidar/ouster_os1_128"), Scan)
    assert [round(len(scan.points) / (128 * 1024), 1) for scan in scans] == [0.8] * 3

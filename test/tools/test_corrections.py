"""Faults of drivers and calibrations are corrected alike in replay and live."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import waved_lidar
from d2swarm_core.errors import InputError
from d2swarm_core.messages.health import HealthState
from d2swarm_core.messages.sensors import Images, ImuSamples, Scan
from d2swarm_core.settings import Settings
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_io.calibration import Calibration, save_calibration
from d2swarm_io.checks.gyro_fit import GyroFit
from d2swarm_io.checks.live import LiveInput
from d2swarm_io.checks.mounting import MountingCheck
from d2swarm_io.checks.recorded import check_recording
from d2swarm_io.recordings import open_recording
from d2swarm_io.streams.point_times import sweep_shares
from d2swarm_sim.camera_drone import stereo_rig
from d2swarm_tools.replay.recorded import replay_recordings
from rewrites import difference, made_up_clip, of_type, opened, write_folder
from ros_messages import NS, Messages
from waved_lidar import EPOCH_NS, LEVER, MOUNT

CLIP, MAKE = made_up_clip(), Messages()
TURN = Rotation.from_rotvec([1.1, 0.4, -1.3])


def bag_of(events, folder):
    return MAKE.write(sorted(events, key=lambda event: event[0]), folder / "bag")


def live(recording, events):
    """The input after these messages, what passed in its last life, and its health at each frame of each life."""
    source, passed, healths = recording.source, [], {}
    intake = LiveInput(source.topics, source.calibration, InputSettings())
    for arrival_ns, topic, message in sorted(events, key=lambda event: event[0]):
        if topic in (source.topics.imu, source.topics.accel, source.topics.lidar, *source.topics.cameras):
            life, checked = intake.life, intake.add(topic, message, arrival_ns)
            healths.setdefault(life, []).extend(intake.health.state for each in checked if type(each) is not tuple)
            intake.examine()
            passed = passed + checked if intake.life == life else []
    return intake, passed, healths


@pytest.mark.parametrize(
    "fault",
    [
        {"R_told": TURN * MOUNT, "late_s": 0.2},
        {"R_told": TURN * MOUNT, "p_told": TURN.apply(LEVER), "late_s": 900.0 - EPOCH_NS / NS},
        {"has_times": False, "late_s": -0.1},
    ],
)
def test_a_lidars_mount_and_time_are_found(fault, tmp_path):
    events = waved_lidar.events(4.5, **fault)
    given = opened(bag_of(events, tmp_path))
    recording, diagnosis = check_recording(given)
    intake, passed, healths = live(given, events)
    for calibration, messages in ((recording.calibration, recording.messages()), (intake.calibration, passed)):
        T, scan = calibration.rig.T_imu_lidar, next(each for each in messages if isinstance(each, Scan))
        assert np.degrees((Rotation.from_matrix(T[:3, :3]) * MOUNT.inv()).magnitude()) < 1
        assert np.allclose(T[:3, 3], LEVER, atol=0.006)
        start_s = round((scan.t_ns - EPOCH_NS) / NS - 0.1, 1)
        assert np.allclose(scan.points, waved_lidar.sweep(start_s)[0], atol=1e-4)
        assert (scan.t_ns - EPOCH_NS) / NS == pytest.approx(start_s + 0.1, abs=0.005)
    if "R_told" in fault:  # odometry gives its first pose at the tenth scan
        assert set(healths[intake.life - 1][9:]) == {HealthState.DEGRADED}
    assert set(healths[intake.life]) == {HealthState.GOOD}

    save_calibration(diagnosis.calibration, tmp_path / "permanent.yaml")
    assert check_recording(opened(tmp_path / "bag", tmp_path / "permanent.yaml"))[1].findings == []


@pytest.mark.parametrize("order", ["firing", "rings", "shuffled"])
def test_point_times_come_from_the_order_of_the_points(order):
    points, after_s = waved_lidar.sweep(0.0, columns=400)
    rows = {"firing": np.arange(6400), "rings": np.arange(6400).reshape(-1, 16).T.ravel()}
    rows = rows.get(order, np.random.default_rng(0).permutation(6400))
    rows = rows[(after_s[rows] < 0.03) | (after_s[rows] > 0.045)]  # no return from a window
    shares = sweep_shares(points[rows])
    assert shares is None if order == "shuffled" else np.allclose(0.1 * shares, after_s[rows], atol=1e-3)


def without(topic):
    return [event for event in MAKE.of_clip(CLIP) if event[1] != topic]


def imu_events(make_events):
    rows = zip(CLIP.imu_ns.tolist(), CLIP.imu, strict=True)
    return without("/imu0") + [(t + 86_400 * NS, *event) for t, row in rows for event in make_events(t, row)]


@pytest.mark.parametrize("named", ["", "/x/first", "/x/second"])
def test_a_split_imu_is_joined_whichever_half_is_named(named, tmp_path):
    def halves(t_ns, row):
        ramp = np.array([0, 0, 9.81]) + (t_ns + NS // 500 - CLIP.imu_ns[0]) / NS
        yield "/x/second", MAKE.imu(t_ns, [*row[:3], 0.0, 0.0, 0.0])
        yield "/x/first", MAKE.imu(t_ns + NS // 500, [0.0, 0.0, 0.0, *ramp])

    recording = opened(bag := bag_of(events := imu_events(halves), tmp_path), imu_topic=named)
    in_replay = [row for each in of_type(recording, ImuSamples) for row in np.hstack([each.gyro, each.accel])]
    in_flight = [each[1] for each in live(recording, events)[1] if type(each) is tuple]
    true = np.hstack([CLIP.imu[:, :3], np.array([0, 0, 9.81]) + (CLIP.imu_ns - CLIP.imu_ns[0])[:, None] / NS])[1:]
    assert np.allclose(in_replay, true) and np.allclose(in_flight, true)
    assert "are joined" in recording.warnings[0]
    assert opened(bag, imu_topic="/x/second", accel_topic="/x/first").warnings == []


def test_px4s_imu_is_read_with_its_clipping_flags(tmp_path):
    def px4(t_ns, row):
        yield "/fmu/out/sensor_combined", MAKE.px4_imu(t_ns, row, clipping=4 * (t_ns == CLIP.imu_ns[50]))

    recording = opened(bag_of(imu_events(px4), tmp_path), write_folder(CLIP, tmp_path / "calibration"))
    batches = of_type(recording, ImuSamples)
    assert np.allclose(np.vstack([np.hstack([each.gyro, each.accel]) for each in batches]), CLIP.imu[1:], atol=1e-5)
    clipped_ns = [t_ns for each in batches if each.clipped is not None for t_ns in each.t_ns[each.clipped]]
    assert clipped_ns == [CLIP.imu_ns[50] // 1000 * 1000]
    assert "the autopilot flags" in recording.warnings[0]


def test_an_imu_on_its_uptime_is_moved_onto_the_computers_clock(tmp_path):
    events = [(arrival_ns - 86_400 * NS, *event) for arrival_ns, *event in without("/imu0")]
    rows = zip(CLIP.imu_ns.tolist(), CLIP.imu, strict=True)
    events += [(t_ns, "/imu0", MAKE.imu(t_ns - CLIP.imu_ns[0] + 12 * NS, row)) for t_ns, row in rows]
    recording = opened(bag_of(events, tmp_path))
    assert difference(recording, CLIP) == 0 and "share no epoch" in recording.warnings[0]
    assert [each[0] for each in live(recording, events)[1] if type(each) is tuple][-1] == CLIP.imu_ns[-1]


@pytest.mark.parametrize(("camera", "late_ms"), [(1, 12), (1, -20), (0, 9)])
def test_a_pair_whose_stamps_differ_is_paired(camera, late_ms, tmp_path):
    frames = [
        [(t_ns + late_ms * 10**6 * (n == camera), image) for t_ns, image in each] for n, each in enumerate(CLIP.frames)
    ]
    recording = opened(write_folder(replace(CLIP, frames=frames), tmp_path))
    sets = of_type(recording, Images)
    assert [each.t_ns for each in sets] == [t_ns for t_ns, _ in frames[0]] and recording.frame_count == len(sets)
    assert all(np.array_equal(each.images[1], image) for each, (_, image) in zip(sets, frames[1], strict=True))


def test_a_scaled_image_shows_each_ray_where_its_scaled_lens_does(tmp_path):
    dot = np.zeros((48, 64), np.uint8)
    dot[10:12, 40:42] = 255
    half = cv2.resize(dot, (32, 24), interpolation=cv2.INTER_AREA)
    clip = replace(CLIP, frames=[[(t_ns, half) for t_ns, _ in frames] for frames in CLIP.frames])
    ray = opened(write_folder(CLIP, tmp_path / "full")).rig.cameras[1].lens.unproject(np.array([[40.5, 10.5]]))
    recording = opened(bag_of(events := MAKE.of_clip(clip), tmp_path))
    for rig in (recording.rig, live(recording, events)[0].calibration.rig):
        assert np.allclose(rig.cameras[1].lens.project(ray), np.argwhere(half)[:, ::-1])
    save_calibration(recording.calibration, tmp_path / "permanent.yaml")
    assert "scaled" in recording.warnings[0] and opened(tmp_path / "bag", tmp_path / "permanent.yaml").warnings == []


def test_what_cannot_be_corrected_stops_a_run_and_makes_a_live_drone_lost(tmp_path):
    clip = made_up_clip(frames=60)
    events = MAKE.of_clip(replace(clip, imu=clip.imu - [0, 0, 0, 0, 0, 9.81]))
    with pytest.raises(InputError, match=r"has taken gravity out.*inputs\.checks=warn"):
        replay_recordings([str(bag_of(events, tmp_path))], tmp_path / "out", Settings())
    assert not (tmp_path / "out").exists()
    health = live(opened(tmp_path / "bag"), events)[0].health
    assert health.state == HealthState.LOST and "has taken gravity out" in health.reason


def test_both_sensors_are_read_in_order_unless_one_is_chosen_or_has_no_place(tmp_path):
    point = {name: np.ones(3) for name in ("x", "y", "z", "intensity")} | {"time": np.array([0, 0.01, 0.02])}
    events = MAKE.of_clip(CLIP) + [
        (t + 86_400 * NS + NS // 5, "/points", MAKE.cloud(t, "lidar", **point)) for t, _ in CLIP.frames[0][::2]
    ]
    bag = bag_of([*events, (events[0][0], "/tf_static", MAKE.transforms(("imu", "lidar", np.eye(4))))], tmp_path)
    frames = [each for each in opened(bag).messages() if not isinstance(each, ImuSamples)]
    assert [type(each) for each in frames] == [Images, Scan, Images] * 10
    for estimator, kind in (("admm", Scan), ("lio", Images)):
        assert not of_type(open_recording(str(bag), None, Settings(), estimator), kind)
    (tmp_path / "no_tf").mkdir()
    alone = opened(bag_of(events, tmp_path / "no_tf"))
    assert alone.rig.T_imu_lidar is None and "is not used" in alone.warnings[0]


def test_ground_truth_is_found_beside_a_bag_that_has_lost_its_metadata(tmp_path):
    bag = bag_of(MAKE.of_clip(CLIP), tmp_path)
    (bag / "metadata.yaml").unlink()
    (tmp_path / "groundtruth.tum").write_text("1 0 0 0 0 0 0 1\n2 1 0 0 0 0 0 1\n")
    assert opened(bag).ground_truth()[1][1, 0, 3] == 1


@pytest.mark.parametrize(
    ("scale", "misfit", "is_refused"), [(0.68, 0.35, False), (0.68, 0.1, True), (1.4, 0.1, True), (2.0, 0.39, True)]
)
def test_a_poor_fit_does_not_condemn_the_gyros_scale(scale, misfit, is_refused):
    check = MountingCheck(Calibration(stereo_rig()), (0,), [])
    fit = GyroFit(np.eye(3), 0.0, scale, np.zeros(3), misfit, 1.0, 1e-4 * np.eye(3), 0.001)
    assert [finding.kind for finding in check._gyro_findings(fit)] == ["gyro scale"] * is_refused

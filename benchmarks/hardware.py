"""Set-ups that people have had trouble with on their own hardware, and calibration without a target."""

import contextlib
import copy
import functools
import json
import shutil
import sqlite3
import subprocess
import sys
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from harness import SHARED, Figure, case, named_set, run, scratch, shared_tool

_MS = 1_000_000


def _maker():
    sys.path.append(str(SHARED / "tools"))
    return shared_tool("make_cases")


@functools.lru_cache(1)
def _sound(source, start):
    return source(scratch("sound"), start)


def _written(source, alter, start, seed):
    """The case's folder, and the further words for the command."""
    rig, folder = copy.deepcopy(_sound(source, start)), scratch(alter.__name__)
    shutil.copyfile(rig.out / "groundtruth.tum", folder / "groundtruth.tum")
    rig.out, rig.write_livox = folder, functools.partial(_write_livox, rig)
    return folder, alter(rig, np.random.default_rng(seed))


def _write_livox(rig):
    """The rig's own method takes half a minute to make an object of each point, so the points are added after it."""
    scans = rig.scans
    rig.scans = [
        replace(each, xyz=each.xyz[:0], intensity=each.intensity[:0], offset_ns=each.offset_ns[:0]) for each in scans
    ]
    words = type(rig).write_livox(rig)
    query = (
        "SELECT m.id, data FROM messages m JOIN topics t ON t.id = topic_id WHERE name LIKE '%lidar' ORDER BY timestamp"
    )
    with contextlib.closing(sqlite3.connect(next(rig.out.glob("recording/*.db3")))) as bag, bag:
        for (row, data), scan in zip(bag.execute(query).fetchall(), scans, strict=True):
            points = np.zeros(
                len(scan.xyz), [("time", "<u4"), ("xyz", "<f4", 3), ("reflectivity", "u1"), ("", "u1", 3)]
            )
            points["time"], points["xyz"], points["reflectivity"] = scan.offset_ns, scan.xyz, scan.intensity
            counts = np.array([len(points), 0, len(points)], "<u4").tobytes()
            bag.execute("UPDATE messages SET data = ? WHERE id = ?", (data[:-12] + counts + points.tobytes()[:-1], row))
    return words


def _command(*words):
    return subprocess.run([sys.executable, "-m", "d2swarm_tools", *map(str, words)], capture_output=True, text=True)


def _flown(source, alter, start=0, seed=0):
    """The ATE, or None if the run is refused; and its warnings, or the refusal."""
    from d2swarm_core.errors import InputError
    from d2swarm_core.settings import Settings
    from d2swarm_tools.replay.recorded import replay_recordings

    folder, words = _written(source, alter, start, seed)
    try:
        calib = words[1] if words else None
        replay_recordings([str(folder / "recording")], folder / "run", Settings(), calib=calib, workers=1)
    except InputError as error:
        print(f"    {alter.__name__} at {start} s: {error}", flush=True)
        return None, str(error)
    finally:
        shutil.rmtree(folder / "recording")
    ate = shared_tool("score").score(folder / "run", [folder / "groundtruth.tum"])["odometry"][0]["ate_m"]
    warnings = " ".join(json.loads((folder / "run/run.json").read_text())["drones"][0]["warnings"])
    print(f"    {alter.__name__} at {start} s: {ate} m. {warnings[:150]}", flush=True)
    return ate, warnings


def _figures(source, start, bound_m, other_bounds_m):
    for name, (kind, alter) in _maker().CASES.items():
        if kind is source:
            ate, told = _flown(source, alter, start)
            if name == "gravity_removed":
                yield Figure(
                    f"{name}: refused, with its cause", ate is None and "taken gravity out" in told, expect=True
                )
                continue
            yield Figure(f"{name}: ATE", ate, "m", at_most=other_bounds_m.get(name, bound_m))
            if name.startswith("clean"):
                yield Figure(f"{name}: no warning", not told, expect=True)
            if name == "clipping_accelerometer":
                yield Figure(f"{name}: named", "saturates" in told, expect=True)


def _lidar_figures(start):
    return _figures(_maker().Lidar, start, 0.01, {"no_point_times": 0.02, "clipping_accelerometer": 0.05})


@case
def camera_set_ups():
    """The camera cases of make_cases.py: 10 s of the real clip."""
    return _figures(_maker().Stereo, 0, 0.012, {"half_size": 0.02})


@case
def lidar_set_ups_from_rest():
    """The LiDAR cases of make_cases.py: the first 15 s of a rendered flight, with its real IMU."""
    return _lidar_figures(0)


@case
def lidar_set_ups_in_flight():
    """The same, started 20 s into that flight."""
    return _lidar_figures(20)


def _swapped_cameras(rig, rng):
    left, right = rig.cameras
    left.images, right.images = right.images, left.images
    return rig.write()


def _with_turned_imu(rig, rng):
    turn = Rotation.random(random_state=int(rng.integers(1000)))
    rig.imu = np.hstack([turn.apply(rig.imu[:, :3]), turn.apply(rig.imu[:, 3:])])
    return rig.write()


def _images_200_ms_early(rig, rng):
    for camera in rig.cameras:
        camera.stamps = camera.stamps - 200 * _MS
    return rig.write()


def _lidar_turned_in_place(rig, rng):
    rig.T_imu_lidar[:3, :3] = rig.T_imu_lidar[:3, :3] @ Rotation.from_rotvec([0.3, -0.4, 0.2]).as_matrix()
    return rig.write()


def _scans_200_ms_early(rig, rng):
    return rig.write(rig.cloud_events(restamp_ns=-200 * _MS))


def _untimed_points_stamped_at_the_start(rig, rng):
    return rig.write(rig.cloud_events(lambda scan: {}))


@case
def other_mistakes():
    """Other faults, angles and amounts, 5 s into the real clip and 10 s into the rendered flight."""
    for source, start, bound_m, alterations in (
        (_maker().Stereo, 5, 0.012, (_swapped_cameras, _with_turned_imu, _images_200_ms_early)),
        (
            _maker().Lidar,
            10,
            0.01,
            (_with_turned_imu, _lidar_turned_in_place, _scans_200_ms_early, _untimed_points_stamped_at_the_start),
        ),
    ):
        for alter in alterations:
            name = f"{source.__name__.lower()}: {alter.__name__.strip('_').replace('_', ' ')}: ATE"
            yield Figure(name, _flown(source, alter, start, seed=1)[0], "m", at_most=bound_m)


def _errors(name, found, true, offset_s):
    """Of the worst sensor."""
    degrees = max(
        np.degrees(Rotation.from_matrix(a[:3, :3].T @ b[:3, :3]).magnitude()) for a, b in zip(found, true, strict=True)
    )
    metres = max(np.linalg.norm((a - b)[:3, 3]) for a, b in zip(found, true, strict=True))
    yield Figure(f"{name}: rotation error", degrees, "°", at_most=0.5)
    yield Figure(f"{name}: lever arm error", 100 * metres, "cm", at_most=3)
    if offset_s is not None:
        yield Figure(f"{name}: time offset error", 1e3 * abs(offset_s), "ms", at_most=2)


@case
def calibrate_cameras():
    """`d2swarm calibrate` on the real clip's first 15 s, from identity extrinsics, against EuRoC's calibration."""
    from d2swarm_core.lenses import RadialTangential
    from d2swarm_io.calibration import load_rig, save_rig

    (clip,), folder = named_set("clip"), scratch("calibrate")
    true, rough = load_rig(clip), RadialTangential(420.0, 420.0, 376.0, 240.0)
    for name, lens in (("EuRoC's lenses", None), ("lenses 8% off, with no distortion", rough)):
        cameras = tuple(replace(each, T_imu_camera=np.eye(4), lens=lens or each.lens) for each in true.cameras)
        save_rig(replace(true, cameras=cameras), folder / "start.yaml")
        out = folder / f"{'rough' if lens else 'true'}.yaml"
        _command("calibrate", f"{clip}@0:15", "--calib", folder / "start.yaml", "--out", out).check_returncode()
        found = load_rig(out)
        poses = ([each.T_imu_camera for each in rig.cameras] for rig in (found, true))
        yield from _errors(name, *poses, found.camera_time_offset_s)
        result = run([clip], "--solo", "--calib", out, "--set", "vins.calibrate=false")
        yield Figure(f"{name}: ATE with that file, not refined in flight", result.mean_ate, "m", at_most=0.008)
    done = _command("calibrate", f"{clip}@20:30", "--out", folder / "rest.yaml")
    is_refused = "motion is too little" in done.stderr and not (folder / "rest.yaml").exists()
    yield Figure("the last 10 s, at rest: says so, and writes nothing", is_refused, expect=True)


@case
def calibrate_lidar():
    """`d2swarm calibrate` on 15 s of a rendered flight, with no transform given and scans stamped 70 ms late."""
    from d2swarm_io.calibration import load_calibration

    def without_tf(rig, rng):
        _maker().write_bag(rig.out / "recording", rig.events(rig.cloud_events(restamp_ns=70 * _MS))[1:])

    folder, _ = _written(_maker().Lidar, without_tf, 10, 0)
    _command("calibrate", folder / "recording", "--out", folder / "found.yaml").check_returncode()
    shutil.rmtree(folder / "recording")
    found = load_calibration(folder / "found.yaml")
    yield from _errors("LiDAR", [found.rig.T_imu_lidar], [_sound(_maker().Lidar, 10).T_imu_lidar], None)
    # The flight's real IMU and its ground truth, along which the scans are rendered, have an offset of their own.
    yield Figure("LiDAR: time offset, less the 70 ms", 1e3 * found.lidar_time_offset_s + 70, "ms")

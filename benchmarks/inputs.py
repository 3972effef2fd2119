"""Input as users have it: calibration dialects, forms of a recording, mistakes, damage and limits."""

import os
import resource
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from harness import DATA, Figure, case, named_set, run, scratch

sys.path.append(str(Path(__file__).resolve().parents[1] / "test"))  # for the writers that the tests use

_MEMORY_CAP_BYTES = 2 << 30


def _opened(recording, calib=None):
    from d2swarm_core.settings import Settings
    from d2swarm_io.recordings import open_recording

    return open_recording(str(recording), calib, Settings())


def _clip(seconds):
    from rewrites import load_clip

    return load_clip(named_set("clip")[0], seconds)


@case
def calibration_dialects():
    """Real calibration files of seven programs; those of EuRoC's and of TUM-VI's rig are compared at 3 m."""
    from d2swarm_core.errors import InputError
    from d2swarm_core.lie import inverse, transform
    from d2swarm_io.calibration import load_calibration

    rigs, refused = {}, 0
    for path in sorted((DATA / "calibration").rglob("*.[yj]*[ln]")):
        try:
            rigs[path] = load_calibration(path).rig
        except InputError as error:
            refused += "only a part" not in str(error)
    references = {"euroc": named_set("clip")[0], "tum": DATA / "calibration/kalibr_openvins/tum_vi"}
    angles = []
    for name, reference in references.items():
        for rig in (rig for path, rig in rigs.items() if name in str(path.relative_to(DATA)).lower()):
            for first, second in zip(load_calibration(reference).rig.cameras, rig.cameras, strict=False):
                pixels = np.random.default_rng(0).uniform(0.15, 0.85, (200, 2)) * (first.width, first.height)
                points = transform(inverse(second.T_imu_camera) @ first.T_imu_camera, 3 * first.lens.unproject(pixels))
                apart = points / np.linalg.norm(points, axis=1, keepdims=True) - second.lens.unproject(pixels)
                angles.append(np.degrees(np.linalg.norm(apart, axis=1).max()))
    return [
        Figure("calibrations loaded", len(rigs)),
        Figure("refused", refused, at_most=0),
        Figure("largest disagreement on one rig", max(angles), "°", at_most=1),
    ]


@case
def recording_forms():
    """The first 4 s of the real clip, rewritten in each container, encoding and text variant."""
    import rewrites

    clip, differences = _clip(4), {}
    lossless = rewrites.CONTAINERS | rewrites.ENCODINGS | rewrites.TEXTS
    for name, write in (lossless | rewrites.LOSSY_ENCODINGS).items():
        folder = scratch("form")
        with patch.dict(os.environ, XDG_CACHE_HOME=str(folder / "cache")):
            written = write(clip, folder / "flight")
            recording = _opened(*written) if isinstance(written, tuple) else _opened(written)
            differences[name] = rewrites.difference(recording, clip)
        shutil.rmtree(folder)
    return [
        Figure(
            "lossless forms with the very same messages",
            sum(differences[n] == 0 for n in lossless),
            at_least=len(lossless),
        ),
        *(Figure(f"{name}: mean difference", differences[name], "grey levels") for name in rewrites.LOSSY_ENCODINGS),
    ]


@case
def bayer_bag():
    """The real clip as an MCAP bag of Bayer images, the form that changes the pixels most."""
    from rewrites import LOSSY_ENCODINGS

    folder = scratch("bayer")
    bag = LOSSY_ENCODINGS["Bayer"](_clip(30), folder)
    shutil.copyfile(named_set("clip")[0] / "groundtruth.tum", bag / "groundtruth.tum")
    result = run([bag])
    shutil.rmtree(folder)
    return [Figure("ATE", result.mean_ate, "m", at_most=0.01)]


@case
def doctor():
    """Mistakes put into the first 3 s of the real clip, and the whole clean clip."""
    from d2swarm_core.settings import Settings
    from d2swarm_tools.doctor import examine_recording
    from mistakes import MISTAKES
    from rewrites import write_folder

    clip, named = _clip(3), 0
    for kind, spoil in MISTAKES.values():
        folder = write_folder(spoil(clip), scratch("mistake"), ".pgm")
        named += kind in [finding.kind for finding in examine_recording(str(folder), None, Settings()).findings]
        shutil.rmtree(folder)
    clean = examine_recording(str(named_set("clip")[0]), None, Settings())
    return [
        Figure("mistakes named", named, at_least=len(MISTAKES)),
        Figure("findings on the clean clip", len(clean.findings), at_most=0),
    ]


@case
def damaged_sensor_messages():
    """The real clip as a bag, with 10,000 damaged copies of its IMU and image messages mixed in, seeded."""
    from ros_messages import Messages

    messages, rng, folder = Messages(), np.random.default_rng(0), scratch("damaged")
    events = messages.of_clip(_clip(30), encoding="png")
    sensors = [event for event in events if event[1] == "/imu0" or "image" in event[1]]
    for log_ns, topic, message in (sensors[n] for n in rng.integers(len(sensors), size=10_000)):
        events.append((log_ns + int(rng.integers(1, 10**8)), topic, _damaged(message, messages, rng)))
    bag = messages.write(sorted(events, key=lambda event: event[0]), folder / "bag")
    shutil.copyfile(named_set("clip")[0] / "groundtruth.tum", bag / "groundtruth.tum")
    result = run([bag])
    shutil.rmtree(folder)
    return [
        Figure("faults counted", sum(result.run.summary["drones"][0]["skipped"].values())),
        Figure("ATE over the clean clip's", result.mean_ate / run(named_set("clip")).mean_ate, at_most=1.1),
    ]


def _damaged(message, messages, rng):
    stamp, kind = message.header.stamp, rng.integers(5)
    t_ns = stamp.sec * 10**9 + stamp.nanosec
    if kind == 0:
        return message
    if kind == 1:
        return replace(message, header=messages.header(rng.choice([0, t_ns - 10**9, t_ns + 3600 * 10**9]), "imu"))
    if hasattr(message, "data"):
        return replace(
            message, data=message.data[: rng.integers(200)] if kind == 2 else rng.integers(256, size=99, dtype="u1")
        )
    reading = rng.normal(size=6)
    reading[rng.integers(6)] = rng.choice([np.nan, np.inf, -1e30, 1e6])
    return messages.imu(t_ns + rng.integers(2 * 10**8), reading)


@case
def limits():
    """`d2swarm doctor` on made-up input past each limit, with 2 GiB of address space."""
    from excess import EXCESSES

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_CAP_BYTES, _MEMORY_CAP_BYTES))

    refused, cpu_s = 0, []
    for write in EXCESSES.values():
        folder = scratch("limit")
        recording, calib = write(folder)
        command = [sys.executable, "-m", "d2swarm_tools", "doctor", recording, *(["--calib", calib] if calib else [])]
        before, environment = os.times(), os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}
        done = subprocess.run(command, capture_output=True, text=True, preexec_fn=cap, timeout=60, env=environment)
        cpu_s.append(sum(os.times()[2:4]) - sum(before[2:4]))
        refused += done.returncode == 1 and "over the limit" in done.stderr
        shutil.rmtree(folder)
    return [
        Figure("refused, naming the limit", refused, at_least=len(EXCESSES)),
        Figure("slowest refusal, CPU time with start-up", max(cpu_s), "s", at_most=2),
    ]

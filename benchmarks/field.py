"""Camera odometry in field conditions, alone: accuracy, health, and Spectacular AI beside it."""

import functools
import json
import statistics
import subprocess
import sys

from d2swarm_core.messages.health import HealthState
from harness import SHARED, Figure, cached, case, health_figures, named_set, run, variants, yardstick_ms


def _ates(result, *limits):
    return [Figure(f"ATE of uav{k + 1}", result.ates[k], "m", at_most=limit) for k, limit in enumerate(limits)]


@case
def rough_solo():
    """Three drones of rough, rendered: blur, hunting exposure, a fair calibration, people, the airframe in view."""
    result = run(named_set("rough"), "--solo")
    return [
        Figure("mean ATE", result.mean_ate, "m", at_most=0.03),
        *health_figures(result),
        Figure("CPU per frame", result.yardsticks(), "yardsticks"),
    ]


@case
def outdoor_solo():
    """Two drones of outdoor, rendered: laps of 250 m, far scenes, a fair calibration."""
    result = run(named_set("outdoor"), "--solo")
    return [*_ates(result, 0.6, 0.6), *health_figures(result)]


@case
def outdoor_solo_disc():
    """The same with `--estimator disc`."""
    result = run(named_set("outdoor"), "--solo", "--estimator", "disc")
    return [*_ates(result, 1.5, 1.5), *health_figures(result)]


@case
def rolling_solo():
    """Rolling, rendered: 25 ms of readout that the calibration does not mention. uav1 is stereo, uav2 mono."""
    result = run(named_set("rolling"), "--solo")
    return [*_ates(result, 0.05, 0.08), *health_figures(result)]


@case
def bare_solo():
    """Two drones of bare, rendered: four wall panels in five have no texture."""
    result = run(named_set("bare"), "--solo")
    return [Figure("mean ATE", result.mean_ate, "m", at_most=0.025), *health_figures(result)]


@case
def without_online_calibration():
    """Mean ATE of each set's first drone with `vins.calibrate` on and off. The clip is real, the rest rendered."""
    figures = []
    for name in ("clip", "rough", "outdoor", "rolling", "bare"):
        recordings = named_set(name)
        refined = run(recordings, "--solo").ates[0]
        fixed = run(recordings[:1], "--solo", "--set", "vins.calibrate=false").ates[0]
        figures += [Figure(f"{name}: refined", refined, "m"), Figure(f"{name}: held fixed", fixed, "m")]
    return figures


@case
def stated_imu_noise():
    """The real clip's left camera, `@0:14`, with other IMU noise in its calibration."""
    mono = variants.without_cam1(named_set("clip")[0])
    changes = {
        "a RealSense user's figures": (lambda _: (3.7e-5, 0.183, 2.6e-6, 0.0245), 0.012),
        "EuRoC's times 100": (lambda noise: noise * 100, 0.015),
        "EuRoC's over 100": (lambda noise: noise / 100, 0.015),
    }
    results = {
        name: run([f"{variants.with_stated_noise(mono, it)}@0:14"], "--solo") for name, (it, _) in changes.items()
    }
    return [
        *(Figure(f"ATE with {name}", results[name].mean_ate, "m", at_most=it[1]) for name, it in changes.items()),
        Figure("wrong and called good", max(it.worst("silent_s") for it in results.values()), "s", at_most=2),
        Figure("false alarms", max(it.worst("false_alarm_s") for it in results.values()), "s", at_most=3),
    ]


@case
def incurable_faults():
    """The first 30 s of rough's uav1, rendered, with a fault from 10 s to 20 s."""
    recording, figures = named_set("rough")[0], []
    faults = {
        "frozen image": (variants.frozen(recording, 10, 20), "frozen"),
        "covered lens": (variants.covered(recording, 10, 20), "covered"),
        "stuck gyro axis": (variants.with_stuck_axis(recording, 0, 10, 20), "gyro x axis is stuck"),
        "stuck accelerometer axis": (variants.with_stuck_axis(recording, 4, 10, 20), "accelerometer y axis is stuck"),
    }
    for name, (faulty, words) in faults.items():
        result = run([f"{faulty}@0:30"], "--solo")
        changes = result.run.drones[0].health
        first = next((change.reason for change in changes if change.state != HealthState.GOOD), "")
        figures += [
            Figure(f"{name}, wrong and called good", result.worst("silent_s"), "s", at_most=2),
            Figure(f"{name}, named as the first reason", words in first, expect=True),
            Figure(f"{name}, good again at the end", changes[-1].state == HealthState.GOOD, expect=True),
        ]
    return figures


@case
def rough_peer():
    """Spectacular AI (closed C++) on rough, rendered. Its CPU includes decoding its input, and ours does not."""
    rows = []
    for recording in named_set("rough"):  # by turns, and each alone on the computer
        ours, ((ate_m,), theirs) = run([recording], "--solo").yardsticks(), _peer((recording,))
        rows.append((ate_m, theirs, ours))
    ate_m, theirs, ours = map(statistics.fmean, zip(*rows, strict=True))
    return [
        Figure("its mean ATE", ate_m, "m"),
        Figure("its CPU per frame", theirs, "yardsticks"),
        Figure("our CPU over its", ours / theirs, at_most=0.6),
    ]


@case
def field_peer():
    """ATE of Spectacular AI, with its defaults and not told of the shutter, beside ours. Rendered."""
    figures = []
    for name, drones in (("outdoor", 2), ("bare", 2), ("rolling", 1)):
        ours, theirs = run(named_set(name), "--solo").ates, _peer(tuple(named_set(name)[:drones]))[0]
        for k in range(drones):
            title = f"{name}, uav{k + 1}"
            figures += [Figure(f"{title}: d2swarm", ours[k], "m"), Figure(f"{title}: Spectacular AI", theirs[k], "m")]
    return figures


@functools.cache
def _peer(recordings):
    """Its ATE on each recording, and its mean CPU per frame in yardsticks. It needs ffmpeg."""
    command = [cached("spectacular_ai", _install_peer) / "bin/python", "-B", SHARED / "tools/peer_vio.py"]
    before_ms = yardstick_ms()
    results = [json.loads(subprocess.check_output([*command, it], text=True).splitlines()[-1]) for it in recordings]
    unit_ms = (before_ms + yardstick_ms()) / 2
    return [it["ate_m"] for it in results], statistics.fmean(it["cpu_ms"] for it in results) / unit_ms


def _install_peer(folder):
    """In an environment of its own: it is free for non-commercial use only, so it is never a dependency."""
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run(
        [folder / "bin/python", "-m", "pip", "install", "-q", "spectacularai", "scipy", "pyyaml"], check=True
    )

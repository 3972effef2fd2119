"""A LiDAR drone whose sensors fail or are calibrated wrongly, past the input checks: cured, or named."""

import csv
from dataclasses import replace

import numpy as np

from harness import Figure, case, named_set, scratch, shared_tool

_SLICE, _FAULT_S = "@8:28", (5.0, 12.0)


@case
def lidar_incurable():
    """20 s of a fast flight of the set lidar, with a fault for 7 s; rendered, with a real IMU."""
    from d2swarm_core.messages.sensors import ImuSamples, Scan

    rng, held = np.random.default_rng(0), {}
    faults = {
        "a stuck gyro axis": ("stuck", ImuSamples, lambda it: replace(it, gyro=it.gyro * (0, 1, 1))),
        "a stuck accelerometer axis": ("stuck", ImuSamples, lambda it: replace(it, accel=it.accel * (0, 1, 1))),
        "no scans": ("no LiDAR scan", Scan, lambda _: None),
        "frozen scans": ("repeats", Scan, lambda it: replace(held.setdefault("scan", it), t_ns=it.t_ns)),
        "random points": ("do not fit", Scan, lambda it: replace(it, points=rng.normal(0, 3, it.points.shape))),
    }
    figures = []
    for name, (words, kind, change) in faults.items():
        score, health = _fly(kind, change, _FAULT_S)
        first = next((row["reason"] for row in health if row["state"] != "good"), "")
        figures += [
            Figure(f"{name}: wrong and called good", score["silent_s"], "s", at_most=2),
            Figure(
                f"{name}: named, and good again after", words in first and health[-1]["state"] == "good", expect=True
            ),
        ]
    return figures


@case
def lidar_refinement():
    """The same flight with a wrong time offset or mount, left to the filter alone; rendered, with a real IMU."""
    from d2swarm_core.messages.sensors import Scan

    figures = []
    for late_ms in (0, -30, 30):
        score, _ = _fly(Scan, lambda scan, ms=late_ms: replace(scan, t_ns=scan.t_ns + ms * 10**6))
        figures.append(Figure(f"scans stamped {late_ms} ms late: ATE", score["ate_m"], "m", at_most=0.01))
    figures.append(Figure("the mount 3° off: ATE", _fly(turn_deg=3)[0]["ate_m"], "m", at_most=0.01))
    score, health = _fly(turn_deg=90)
    return [
        *figures,
        Figure("the mount 90° off: wrong and called good", score["silent_s"], "s", at_most=2),
        Figure("the mount 90° off: named", any("mount" in row["reason"] for row in health), expect=True),
    ]


def _fly(kind=(), change=None, span_s=(-np.inf, np.inf), turn_deg=0):
    """The estimator alone, with `change` applied to messages of a kind. Gives its score and the rows of health.csv."""
    from d2swarm_core import lie
    from d2swarm_core.settings import Settings
    from d2swarm_io.recordings import open_recording
    from d2swarm_lio.estimator import SwarmLio
    from d2swarm_tools.replay import Drone, replay

    folder, out = named_set("lidar")[2], scratch("fault")
    recording = open_recording(f"{folder}{_SLICE}", None, Settings())
    turn = lie.se3_exp(np.radians([0.0, turn_deg, 0.0, 0.0, 0.0, 0.0]))
    rig = replace(recording.rig, T_imu_lidar=turn @ recording.rig.T_imu_lidar)

    def edited(message):
        is_due = span_s[0] < (np.max(message.t_ns) - recording.start_ns) / 1e9 < span_s[1]
        return change(message) if isinstance(message, kind) and is_due else message

    messages = sorted(filter(None, map(edited, recording.messages())), key=lambda message: np.max(message.t_ns))
    replay([Drone(1, lambda: {"lio": SwarmLio(1, rig, Settings())}, messages, recording.start_ns)], None, out)
    with (out / "uav1/health.csv").open(encoding="utf-8") as file:
        return shared_tool("score").score(out, [folder / "groundtruth.tum"])["odometry"][0], list(csv.DictReader(file))

"""Cameras and a LiDAR on one drone, and both kinds of drone in one swarm."""

import importlib
import sys
from dataclasses import replace

import numpy as np

from harness import SHARED, Figure, cached, case, named_set, run

_CORRIDOR_S, _CORRIDOR_SPEED = 25, 0.8


@case
def mixed_alone():
    """The drone of the set mixed that has both sensors and loses each for 8 s, alone, rendered."""
    both = run(named_set("mixed")[:1], "--solo")
    return [
        Figure("ATE", both.mean_ate, "m", at_most=0.02),
        Figure("wrong and called good", both.score["odometry"][0]["silent_s"], "s", at_most=2),
        Figure("false alarms", both.score["odometry"][0]["false_alarm_s"], "s"),
        Figure("CPU per frame or scan", both.yardsticks(), "yardsticks"),
        Figure("ATE with `--estimator lio`", run(named_set("mixed")[:1], "--solo", "--estimator", "lio").mean_ate, "m"),
    ]


@case
def mixed_swarm():
    """The set mixed: one drone with both sensors, one with cameras, one with a LiDAR; rendered."""
    swarm = run(named_set("mixed"))
    return [
        Figure("coverage", swarm.relative("coverage"), at_least=0.8),
        Figure("relative error", swarm.relative("m"), "m", at_most=0.04),
        Figure("final ATE in one map", swarm.final_ate, "m", at_most=0.02),
        Figure("errors within three sigmas", swarm.relative("within_3_sigma"), at_least=0.95),
        Figure("median sigma over the relative error", swarm.relative("sigma_m") / swarm.relative("m"), at_most=2),
    ]


@case
def mixed_corridor():
    """A drone with both sensors, alone for 20 m in a smooth corridor with pictures on its walls; rendered."""
    recordings = [cached("pictured_corridor", render_corridor) / "uav1"]
    both, lidar = run(recordings, "--solo"), run(recordings, "--solo", "--estimator", "lio")
    return [
        Figure("ATE", both.mean_ate, "m", at_most=0.15),
        Figure("wrong and called good", both.score["odometry"][0]["silent_s"], "s", at_most=2),
        Figure("ATE with `--estimator lio`", lidar.mean_ate, "m"),
        Figure("with `--estimator lio`, wrong and called good", lidar.score["odometry"][0]["silent_s"], "s", at_most=2),
    ]


def render_corridor(folder, seed=0):
    """By make_field.py's renderer, with a fair calibration, and half of the wall panels blank.

    The flight is a real one with its IMU samples, plus a steady speed along the corridor, which no IMU can feel.
    """
    sys.path.insert(0, str(SHARED / "tools"))
    field, rng = importlib.import_module("make_field"), np.random.default_rng(seed)
    scene = field.Scene("", ("both",), exposure_ms=8, lens_error=1)
    flight = field.load_flight("V1_02", _CORRIDOR_S, np.zeros(3))
    times = flight.position.x
    path = flight.position(times) + np.outer(times, (_CORRIDOR_SPEED, 0, 0))
    flight = replace(flight, position=field.CubicSpline(times, path))
    low, high = path.min(axis=0) - (150, 1, 0.5), path.max(axis=0) + (150, 1, 1.2)  # noqa: RUF005
    boxes, tiles = np.array([[*(low + high) / 2, *(high - low) / 2, 1, 0]]), field.make_tiles(rng)
    tiles[:, rng.random(field.TILES) < 0.5] = 150
    cameras = [field.Camera(f"cam{k}", scene, rng) for k in range(2)]
    frames = field.images(scene, 1, flight, cameras, (boxes, np.arange(1), tiles, 1.2))
    R = field.Rotation.align_vectors([flight.imu[:, 3:].mean(axis=0)], [[0, 0, 1]])[0]
    mount = R, R.apply([0.01, 0.02, 0.05])
    field.write_bag(
        folder / "uav1", flight, mount, field.scans(scene, 1, flight, [], boxes, mount, rng), cameras, frames
    )
    field.write_truth(flight, flight.t0_ns, folder / "uav1")

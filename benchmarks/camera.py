"""Stereo drones with default settings: accuracy, CPU, memory and traffic."""

import numpy as np

from harness import DATA, Figure, case, health_figures, named_set, run


@case
def clip():
    """One drone on 30 s of EuRoC MH_01, real."""
    result = run(named_set("clip"))
    costs = [result.yardsticks(), *(run(named_set("clip"), "--seed", seed).yardsticks() for seed in range(1, 5))]
    return [
        Figure("ATE", result.mean_ate, "m", at_most=0.004),
        *health_figures(result),
        Figure("first pose after", result.first_pose_s, "s", at_most=1),
        Figure("CPU per frame, the median of five runs", np.median(costs), "yardsticks", at_most=0.6),
    ]


@case
def clip_pair():
    """The real clip as two drones, `@0:8` and `@8:16`."""
    (recording,) = named_set("clip")
    result = run([f"{recording}@0:8", f"{recording}@8:16"])
    return [
        Figure("relative error", result.relative("m"), "m", at_most=0.008),
        Figure("relative error", result.relative("deg"), "°", at_most=1),
        Figure("coverage", result.relative("coverage"), at_least=0.6),
    ]


@case
def at_rest():
    """3.5 s of EuRoC V1_01 on the ground, real."""
    positions = run([DATA / "euroc_V1_01_at_rest"]).run.drones[0].odometry.positions
    drift = np.linalg.norm(positions - positions[0], axis=1).max() if len(positions) else None
    return [Figure("largest drift", drift, "m", at_most=0.02)]


@case
def room_solo():
    """Three drones of room, rendered, `--solo`."""
    result = run(named_set("room"), "--solo")
    return [
        Figure("mean ATE", result.mean_ate, "m", at_most=0.033),
        *health_figures(result),
        Figure("CPU per frame", result.yardsticks(), "yardsticks", at_most=1.1),
    ]


@case
def room():
    """Three drones of room, rendered."""
    result = run(named_set("room"))
    return [
        Figure("relative error", result.relative("m"), "m", at_most=0.035),
        Figure("relative error", result.relative("deg"), "°", at_most=1.5),
        Figure("coverage", result.relative("coverage"), at_least=0.9),
        Figure("final ATE, one alignment for all", result.final_ate, "m", at_most=0.02),
        Figure("CPU per frame", result.yardsticks(), "yardsticks", at_most=1),
        Figure("CPU per frame of the estimator alone", result.yardsticks("vins"), "yardsticks"),
        Figure("sent by the busiest drone", max(result.kilobytes_per_s), "kB/s", at_most=60),
        Figure("peak memory of a drone", result.peak_memory_mb, "MB", at_most=600),
        Figure("memory at the end over that after a quarter", result.memory_growth, at_most=1.2),
    ]


@case
def room_lossy():
    """Three drones of room, rendered, `--loss 0.3 --delay 0.1`."""
    result = run(named_set("room"), "--loss", 0.3, "--delay", 0.1)
    return [Figure("relative error", result.relative("m"), "m", at_most=0.09)]


@case
def hall():
    """Two drones of hall, rendered."""
    flights = named_set("hall")
    compact, greedy, solo = run(flights), run(flights, "--set", "comm.mode=greedy"), run(flights, "--solo")
    traffic = sum(compact.kilobytes_per_s) / sum(greedy.kilobytes_per_s)
    return [
        Figure("final ATE, one alignment for all", compact.final_ate, "m"),
        Figure("that over the solo odometry's mean ATE", compact.final_ate / solo.mean_ate, at_most=0.5),
        Figure("bytes in compact mode over those in greedy", traffic, at_most=0.5),
    ]


@case
def different_halls():
    """Two drones in halls rendered from different seeds."""
    drones = run([named_set("hall")[0], *named_set("other_hall")]).run.drones
    merges = sum(event["kind"] == "merge" for drone in drones for event in drone.records("event"))
    poses = sum(len(poses.t_ns) for drone in drones for poses in drone.teammates.values())
    return [Figure("merges", merges, at_most=0), Figure("teammate poses", poses, at_most=0)]

"""LiDAR place recognition: drones that merge with no tape, saved maps, real scans, and other fields of view."""

import sys
import time
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from d2swarm_core.messages.graph import LOOP_EDGES
from d2swarm_core.messages.teammates import MAP_FRAME
from harness import DATA, SHARED, Figure, case, named_set, run, scratch, shared_tool, yardstick_ms

sys.path.append(str(Path(__file__).resolve().parents[1] / "test"))  # for the simulated drones of the tests
sys.path.append(str(SHARED / "tools"))  # make_field imports make_flights

_RIGHT = 0.3, 1.0  # metres and degrees


def _maps(result):
    return len({drone["map_id"] for drone in result.run.summary["drones"]})


@case
def campus():
    """Three LiDAR drones with no tape, a third of a lap apart; rendered."""
    result = run(named_set("campus"))
    return [
        Figure("maps at the end", _maps(result), at_most=1),
        Figure("final ATE in one map", result.final_ate, "m", at_most=0.05),
        Figure("coverage", result.relative("coverage"), at_least=0.5),
        Figure("relative error", result.relative("m"), "m"),
        Figure("most sent by one drone", max(result.kilobytes_per_s), "kB/s", at_most=30),
        Figure("CPU per scan of place recognition", result.yardsticks("places"), "yardsticks"),
    ]


@case
def campus_and_room():
    """One drone of the set lidar with one of campus, rendered."""
    result = run([named_set("lidar")[0], named_set("campus")[0]])
    return [Figure("the maps merge", _maps(result) == 1, expect=False)]


@case
def campus_saved_map():
    """A drone of campus in the map that another saved, rendered."""
    recordings, file, score = named_set("campus")[:2], scratch("map") / "campus.map", shared_tool("score")
    results = [
        run([it], "--set", f"pgo.{use}_map={file}") for it, use in zip(recordings, ("save", "load"), strict=True)
    ]
    pairs = [
        (score.read_tum(result.run.folder / "uav1/final.tum"), score.read_tum(recording / "groundtruth.tum"))
        for result, recording in zip(results, recordings, strict=True)
    ]
    return [
        Figure("ATE of both under one alignment", score.ate(pairs), "m", at_most=0.05),
        Figure("size of the map", file.stat().st_size / 1e6, "MB"),
    ]


@case
def kitti_pairs():
    """All pairs of 37 real KITTI scans at random yaws, with no first guess, against KISS-ICP's poses."""
    from d2swarm_lio.loops import correlation, matching
    from scan_world import error_of, place_of

    data, rng = np.load(DATA / "lidar/kitti_0005_scans.npz"), np.random.default_rng(0)
    turns = [lie.pose(lie.yaw_rotation(rng.uniform(0, 2 * np.pi)), np.zeros(3)) for _ in data["T_world_lidar"]]
    scans = [lie.transform(lie.inverse(turn), data[f"scan_{n:02}"] / 100) for n, turn in enumerate(turns)]
    poses, places = data["T_world_lidar"] @ turns, [place_of([np.eye(4)], [scan]) for scan in scans]
    correlation.warm_up()
    matching.warm_up()
    rows, before_ms = [], yardstick_ms()
    for a, b in zip(*np.triu_indices(len(places), 1), strict=True):
        start_s, T = time.process_time(), lie.inverse(poses[a]) @ poses[b]
        candidate = matching.aligned(places[a], places[b].summary)
        match = candidate and matching.match(candidate, places[b])
        errors = error_of(match.T_place_query, T) if match else (np.nan, np.nan)
        rows.append((np.linalg.norm(T[:3, 3]), 1e3 * (time.process_time() - start_s), *errors))
    (apart_m, cpu_ms), errors = np.array(rows)[:, :2].T, np.array(rows)[:, 2:]
    is_near, is_right, is_off = apart_m <= 8, (errors <= _RIGHT).all(axis=1), (errors > _RIGHT).any(axis=1)
    return [
        Figure(
            f"of {is_near.sum()} pairs up to 8 m apart, within 0.3 m and 1°",
            100 * is_right[is_near].mean(),
            "%",
            at_least=90,
        ),
        Figure("such pairs accepted further off", is_off[is_near].sum(), at_most=0),
        Figure(f"of {np.sum(~is_near)} pairs further apart, accepted", np.sum((is_right | is_off) & ~is_near)),
        Figure("of those, off by over 0.3 m or 1°", is_off[~is_near].sum()),
        Figure("the nearest such pair", apart_m[is_off].min(initial=np.inf), "m"),
        Figure("the worst accepted position of all", np.nanmax(errors[:, 0]), "m", at_most=1),
        Figure("the worst accepted attitude of all", np.nanmax(errors[:, 1]), "°", at_most=3),
        Figure("CPU for a near pair", 2 * cpu_ms[is_near].mean() / (before_ms + yardstick_ms()), "yardsticks"),
    ]


@case
def kitti_places():
    """The even KITTI scans against the odd ones, thinned and gathered as in flight, on KISS-ICP's poses."""
    from d2swarm_core.messages.sensors import Scan
    from d2swarm_core.settings.lio import LioSettings
    from d2swarm_lio.odometry.sweep import select
    from scan_world import Flight, Swarm

    data, flights = np.load(DATA / "lidar/kitti_0005_scans.npz"), []
    for first in 0, 1:
        numbers = range(first, len(data["T_world_lidar"]), 2)
        clouds = (data[f"scan_{n:02}"] / 100 for n in numbers)
        scans = [
            select(Scan(0, it, np.zeros(len(it)), np.zeros(len(it))), LioSettings()).surface[:, :3] for it in clouds
        ]
        flights.append(Flight(None, data["T_world_lidar"][numbers], first + 1, start_s=5 * first, scans=scans))
    swarm = Swarm(flights).fly()
    errors = swarm.edge_errors()
    return [
        Figure("the maps merge", swarm.map_count == 1, expect=True),
        Figure(f"of {len(errors)} edges, off by over 0.3 m or 1°", (errors > _RIGHT).any(axis=1).sum(), at_most=0),
    ]


@case
def lidar_room():
    """The set lidar, rendered: what place recognition costs indoors, and what it gives without tape."""
    solo, untaped = run(named_set("lidar"), "--solo"), run(named_set("lidar"), "--set", "lio.tape_reflectivity=256")
    return [
        Figure("alone: CPU per scan of place recognition", solo.yardsticks("places"), "yardsticks"),
        Figure("three, blind to tape: the same", untaped.yardsticks("places"), "yardsticks"),
        Figure("final ATE in one map", untaped.final_ate, "m", at_most=0.05),
        Figure("coverage", untaped.relative("coverage")),
        Figure("relative error", untaped.relative("m"), "m"),
    ]


@case
def lidar_laps():
    """Two drones circle one room for 10,000 keyframes each. Scans and odometry are simulated; the map is exact."""
    from d2swarm_core.messages.odometry import KEYFRAMES
    from d2swarm_core.messages.teammates import MapFrame
    from d2swarm_lio.loops.scan_loops import ScanLoops
    from scan_world import Flight, Swarm, keyframe_of, on_circle, room

    poses = [on_circle(2 * np.pi * 17 * n / 301, 2.5 + 0.8 * np.sin(2 * np.pi * 5 * n / 301), 1.5) for n in range(301)]
    laps = Flight(room(0), poses, 1)
    swarm, places, cpu = Swarm([laps, laps], kinds=(ScanLoops,)), [], []
    swarm.components[1][0].warm_up()
    swarm.route([(drone, MAP_FRAME, MapFrame(1, 1, np.eye(4), 0.0)) for drone in (1, 2)])
    for start in range(0, 10_000, 1000):
        before_ms, start_s = yardstick_ms(), time.process_time()
        for number in range(start, start + 1000):
            swarm.advance(t_ns := (number + 1) * 500_000_000)
            for drone, n in (1, number % 301), (2, (number + 150) % 301):
                swarm.route([(drone, KEYFRAMES, keyframe_of(t_ns, poses[n], laps.keyframes[n].points))])
            swarm.log.clear()
        cpu.append((time.process_time() - start_s) / (before_ms + yardstick_ms()))
        places.append(sum(len(loops.own) for (loops,) in swarm.components.values()))
    return [
        Figure("stored places at the end", places[-1]),
        Figure("over those at 2,000", places[-1] / places[1], at_most=1.2),
        Figure("CPU per keyframe of place recognition, likewise", cpu[-1] / cpu[1], at_most=1.2),
    ]


@case
def fields_of_view():
    """Two drones, half a lap apart, in three towns like campus. Scans and drifting odometry are simulated."""
    from scan_world import Flight, Swarm

    figures = []
    for view, name in ("wide", "360°"), ("tilted", "360°, tilted by 50°"), ("narrow", "70° wide"):
        for backwards in False, True:
            merges, edges, wrong = 0, 0, 0
            for seed in range(3):
                world, (one, other) = _town(seed, 70.0 if view == "narrow" else 40.0)
                other = other[::-1] @ lie.pose(lie.yaw_rotation(np.pi), np.zeros(3)) if backwards else other
                swarm = Swarm([Flight(world, one, 1, view), Flight(world, other, 2, view)]).fly()
                merges += swarm.map_count == 1
                errors = swarm.edge_errors()
                edges, wrong = edges + len(errors), wrong + int((errors > _RIGHT).any(axis=1).sum())
            title = f"{name}, {'opposite directions' if backwards else 'the same direction'}"
            figures += [
                Figure(f"{title}: towns with a merge", merges, at_least=3),
                Figure(f"{title}: of {edges} edges, off by over 0.3 m or 1°", wrong, at_most=0),
            ]
    return figures


@case
def look_alikes():
    """Two drones in two towns, or in two rooms of one size; simulated, four times for each field of view."""
    from scan_world import VIEWS, Flight, Swarm, on_circle, room

    figures = []
    for kind in "towns", "rooms":
        edges = 0
        for view in VIEWS:
            for seed in range(4):
                flights = []
                for drone in 1, 2:
                    lap = [on_circle(0.4 * n + drone, 2.5, 1.5) for n in range(40)]
                    world, (poses, _) = (
                        _town(2 * seed + drone, 40.0) if kind == "towns" else (room(2 * seed + drone), (lap, 0))
                    )
                    flights.append(Flight(world, poses[:80], drone, view))
                edges += sum(edge.drone_a != edge.drone_b for edge in Swarm(flights).fly().published(LOOP_EDGES))
        figures.append(Figure(f"edges between two {kind}", edges, at_most=0))
    return figures


def _town(seed, reach_m):
    """The town of make_field.py as a world of the tests, and two laps with the IMU's x forward and z up."""
    tool, rng = shared_tool("make_field"), np.random.default_rng(seed)
    flights, times = [tool.outdoor_flight(k, 72, rng) for k in (0, 1.5)], np.arange(7, 71, 0.5)
    boxes, upright = (
        tool.make_town(flights, rng)[0],
        Rotation.from_euler("y", 20, True) * Rotation.from_matrix([[0, 0, 1], [0, -1, 0], [1, 0, 0]]),
    )

    def ranges_m(T, rays):
        ranges, hits = tool.sweep(boxes, np.tile(T[:3, 3], (len(rays), 1)), rays @ T[:3, :3].T)
        ranges += ((hits > 24) & (hits % 2 == 1)) * rng.exponential(0.5, len(rays))  # foliage
        return np.where(ranges < reach_m, ranges, np.inf)

    return ranges_m, [lie.pose((it.rotation(times) * upright).as_matrix(), it.position(times)) for it in flights]

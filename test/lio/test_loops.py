import dataclasses
import functools

import numpy as np
import pytest

from d2swarm_core import codec, lie
from d2swarm_core.errors import InputError
from d2swarm_core.map_parts import PART_SUFFIX, SavedMap, part_artifact
from d2swarm_core.messages.artifacts import ARTIFACTS
from d2swarm_core.messages.graph import LOOP_EDGES, TRAJECTORIES
from d2swarm_core.messages.odometry import KEYFRAMES
from d2swarm_core.messages.scan_places import SCAN_CLOUDS, SCAN_REQUESTS, SCAN_SUMMARIES, ScanCloud, ScanSummary
from d2swarm_core.messages.status import EVENTS
from d2swarm_core.messages.teammates import MAP_FRAME
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_core.settings.pgo import PgoSettings
from d2swarm_io import saved_map
from d2swarm_lio.loops import matching, scan_loops, storage
from d2swarm_lio.loops.outline import signature_of
from d2swarm_lio.loops.scan_loops import ScanLoops
from d2swarm_lio.loops.submap import RecentScans
from d2swarm_sim.lidar.rays import solids
from scan_world import LAP_M, Flight, Swarm, error_of, keyframe_of, on_circle, place_of, room, scan, town, world_of

STEP = 2 / LAP_M  # the angle between keyframes in the town


def place_at(world, poses, view="wide", seed=0):
    """The place at the last pose, from an odom frame that is turned, and tilted by a degree."""
    rng = np.random.default_rng(seed)
    T_odom_world = lie.se3_exp(np.array([0.015, 0, 0, 0, 0, 0])) @ lie.pose(
        lie.yaw_rotation(rng.uniform(0, 6)), np.ones(3)
    )
    return place_of(T_odom_world @ poses, [scan(world, T, rng, view) for T in poses])


def street(end, **options):
    return [on_circle(end - n * STEP * (-1 if options.get("backwards") else 1), **options) for n in range(11, -1, -1)]


def in_room(end):
    return [on_circle(end - 0.4 * n, 2.5, 1.5) for n in range(5, -1, -1)]


def recognised(place, query):
    candidate = matching.aligned(place, query.summary)
    return candidate and matching.match(candidate, query)


def assert_edges_are_right(swarm, flights=None):
    truth = {key: T for flight in flights or swarm.flights.values() for key, T in flight.truth.items()}
    for edge in swarm.published(LOOP_EDGES):
        xi = lie.se3_log(lie.inverse(edge.T_a_b) @ lie.inverse(truth[edge.keyframe_a]) @ truth[edge.keyframe_b])
        assert xi @ np.linalg.solve(edge.covariance, xi) < 22 and edge.covariance.max() < 0.1**2


@pytest.mark.parametrize(
    ("view", "backwards"), [("wide", False), ("wide", True), ("tilted", False), ("tilted", True), ("narrow", False)]
)
def test_places_match_with_no_first_guess(view, backwards):
    found = 0
    for angle in 0.5, 2.0, 3.5, 5.0:
        here = street(angle)
        ahead = {"wide": -11 * STEP, "tilted": -4 * STEP}[view] if backwards else 0.1
        there = street(angle + ahead, radius_m=LAP_M + 1, height_m=8, backwards=backwards)
        if match := recognised(place_at(town(0), here, view), place_at(town(0), there, view, 1)):
            metres, degrees = error_of(match.T_place_query, lie.inverse(here[-1]) @ there[-1])
            assert metres < 0.1 and degrees < 0.3
            found += 1
    assert found >= 3


def test_narrow_views_that_sweep_the_same_walls_from_opposite_directions_match():
    here = [on_circle(0.3 * n, 2.5, 1.5) for n in range(12)]
    there = [on_circle(5.5 - 0.3 * n, 2.5, 1.5, backwards=True) for n in range(12)]
    match = recognised(place_at(room(0), here, "narrow"), place_at(room(0), there, "narrow", 1))
    assert np.less(error_of(match.T_place_query, lie.inverse(here[-1]) @ there[-1]), (0.03, 0.3)).all()


def test_the_signature_finds_the_place_among_others():
    def signature(poses, seed):
        summary = place_at(town(0), poses[-3:], seed=seed).summary
        return signature_of(summary.outline, summary.cell_m)

    stored = np.array([signature(street(angle), 0) for angle in range(6)])
    queries = np.array([signature(street(angle - 0.1, height_m=7, backwards=True), 1) for angle in range(6)])
    assert (queries @ stored.T).argmax(axis=1).tolist() == list(range(6))


def test_only_the_furniture_tells_rooms_apart():
    place, there = place_at(room(0), in_room(1.0)), in_room(3.0)
    match = recognised(place, place_at(room(0), there, seed=1))
    assert np.less(error_of(match.T_place_query, lie.inverse(in_room(1.0)[-1]) @ there[-1]), (0.02, 0.2)).all()
    assert not any(recognised(place, place_at(room(seed), there, seed=1)) for seed in (1, 2, 3))
    assert not recognised(place_at(room(0, 0), in_room(1.0)), place_at(room(0, 0), there, seed=1))


def test_trunks_alone_fix_the_pose_within_the_stated_covariance():
    rng = np.random.default_rng(0)
    centres, radii = rng.uniform([-5, -40, 6], [65, 40, 6], (250, 3)), rng.uniform(0.15, 0.4, 250)
    is_clear = np.abs(np.hypot(*centres[:, :2].T) - LAP_M) > 1
    forest = world_of(
        solids(centres[is_clear], np.column_stack([radii, radii, centres[:, 2]])[is_clear], 50, is_round=True)
    )
    here, there = street(0.3, height_m=2), street(-0.3, height_m=3, backwards=True)
    match = recognised(place_at(forest, here), place_at(forest, there, seed=1))
    xi = lie.se3_log(lie.inverse(match.T_place_query) @ lie.inverse(here[-1]) @ there[-1])
    assert xi @ np.linalg.solve(match.covariance, xi) < 22 and match.covariance.max() < 0.15**2


def test_one_corner_is_no_proof_but_a_third_wall_is():
    centres, halves = np.array([[22, 0, 4], [0, 22, 4], [-9, -12, 3]]), np.array([[8, 40, 4], [40, 8, 4], [3, 3, 3]])
    for count in 2, 3:
        world = world_of(solids(centres[:count], halves[:count], 50, is_round=False))
        place, query = (place_at(world, [on_circle(0.4 * n, 2) for n in range(4)], seed=seed) for seed in (0, 1))
        assert matching.aligned(place, query.summary) and bool(recognised(place, query)) == (count == 3)


def test_a_corridor_gives_no_edge_even_where_the_map_predicts_one():
    corridor = solids(np.array([[0, 2.5, 2], [0, -2.5, 2]]), (90, 0.5, 2), 50, is_round=False)
    place, query = (
        place_at(world_of(corridor), [lie.pose(np.eye(3), np.array([0, 0, 1.5]))] * 4, seed=0) for _ in range(2)
    )
    assert matching.match(matching.predicted(place, query.summary), query) is None


def test_the_covariance_is_largest_where_the_geometry_is_weakest():
    hall = solids(
        np.array([[0, 3.5, 2], [0, -3.5, 2], [12, 0, 2]]),
        np.array([[90, 0.5, 2]] * 2 + [[0.5, 9, 2]]),
        50,
        is_round=False,
    )
    place = place_at(world_of(hall), [lie.pose(np.eye(3), np.array([0, 0, 2.5]))] * 4)
    variances = matching.match(matching.predicted(place, place.summary), place).covariance.diagonal()
    assert variances[3] > 1.5 * max(variances[4:])


@functools.cache
def flight(seed, start, count, town_seed=0, start_s=0.0, **options):
    sign = -1 if options.get("backwards") else 1
    poses = [on_circle(start + sign * n * STEP, **options) for n in range(count)]
    return Flight(town(town_seed), poses, seed, start_s=start_s)


def test_drones_that_hear_each_other_only_later_merge_by_their_stored_places():
    swarm = Swarm([flight(1, 0.0, 50), flight(2, 1.3, 50, backwards=True, height_m=8)], heard_s=14).fly()
    assert swarm.map_count == 1
    assert_edges_are_right(swarm)
    assert sum(swarm.bytes_sent[name] for name in ("scan_summary", "scan_cloud")) < 2 * 12 * 15_000


def test_drones_in_two_towns_stay_apart_and_say_so():
    swarm = Swarm([flight(1, 0.0, 50), flight(2, 0.0, 30, town_seed=1)]).fly()
    assert swarm.map_count == 2 and not swarm.published(LOOP_EDGES)
    assert swarm.components[1][0].waiting_for() == ["No LiDAR place is in common yet with uav2."]


def test_a_loop_is_found_after_a_drift_of_many_metres():
    poses = [on_circle(1.5 * n * STEP) for n in range(72)]
    lap = Flight(town(0), poses, 1)
    slip = lie.pose(lie.yaw_rotation(0.2), np.array([9.0, -6.0, 1.0]))
    lap.keyframes[35:] = [
        dataclasses.replace(
            it,
            T_odom_imu=lap.keyframes[35].T_odom_imu @ slip @ lie.inverse(lap.keyframes[35].T_odom_imu) @ it.T_odom_imu,
        )
        for it in lap.keyframes[35:]
    ]
    swarm = Swarm([lap]).fly()
    assert swarm.published(LOOP_EDGES)
    assert_edges_are_right(swarm)


def test_more_laps_store_no_more_places_and_the_cloud_lies_on_the_walls():
    laps = Flight(room(0), [on_circle(0.16 * np.pi * n, 3, 1.5) for n in range(25)] * 5, 1)
    swarm = Swarm([laps]).fly()
    assert swarm.components[1][0].own.rows["keyframe"].max() < laps.keyframes[85].id
    assert len(swarm.published(LOOP_EDGES)) >= 4
    assert_edges_are_right(swarm)
    (cloud,) = swarm.published(ARTIFACTS)
    trajectory = swarm.published(TRAJECTORIES)[-1]
    T_world_map = laps.truth[trajectory.keyframe_ids[0]] @ lie.inverse(trajectory.T_map_imu[0])
    points = lie.transform(T_world_map, np.frombuffer(cloud.data.partition(b"end_header\n")[2], "<f4").reshape(-1, 3))
    outside_m = (np.abs(points - [0, 0, 2]) - [7, 6, 2]).max(axis=1)
    assert cloud.name == "map.ply" and outside_m.max() < 0.2 and np.mean(np.abs(outside_m) < 0.08) > 0.7


def test_a_full_store_thins_out_its_places(monkeypatch):
    monkeypatch.setattr(scan_loops, "_MOST_PLACES", 6)
    one = flight(1, 0.0, 50)
    loops = ScanLoops(1, Rig(), Settings())
    for keyframe in one.keyframes:
        loops.receive(KEYFRAMES, keyframe, keyframe.id)
    poses = {keyframe.id: keyframe.T_odom_imu for keyframe in one.keyframes}
    assert 4 <= len(loops.own) <= 6 and loops.own[0].summary.keyframe == one.keyframes[0].id
    for place in loops.own:
        np.testing.assert_allclose(place.summary.T_map_imu, poses[place.summary.keyframe])
        assert loops.own.recognise(place.summary).place.summary.keyframe == place.summary.keyframe


def test_landmarks_are_not_taken_for_a_scan_and_a_loss_parts_the_scans():
    recent, points = RecentScans(1), np.random.default_rng(0).normal(0, 5, (500, 3))
    assert not recent.add(dataclasses.replace(keyframe_of(1, np.eye(4), points), track_ids=np.arange(500)))
    assert recent.add(keyframe_of(2, np.eye(4), points)) and recent.add(keyframe_of(3, np.eye(4), points))
    assert recent.point_count == 1000
    recent.add(dataclasses.replace(keyframe_of(4, np.eye(4), points), step_covariance=np.full((6, 6), np.inf)))
    assert recent.point_count == 500


def saved(swarm, tmp_path):
    parts = [it for it in swarm.published(ARTIFACTS, 1) if it.name.endswith(PART_SUFFIX)]
    return SavedMap(tmp_path, {(1, it.name.removesuffix(PART_SUFFIX)): it.data for it in parts})


def loading(a_map):
    return lambda component: component.load_map(a_map) or component


def test_a_later_flight_finds_itself_in_a_saved_map_and_adds_only_new_places(tmp_path):
    settings, flights = Settings(pgo=PgoSettings(save_map="a")), [flight(1, 0.0, 50), flight(3, 1.0, 24, start_s=100.0)]
    first = Swarm(flights[:1], settings).fly()
    later = Swarm(flights[1:], settings, prepare=loading(saved(first, tmp_path))).fly()
    assert_edges_are_right(later, flights)
    (T_a, T_a_true), (T_b, T_b_true) = (
        (it.T_map_imu[-1], one.truth[it.keyframe_ids[-1]])
        for one, it in zip(flights, (swarm.published(TRAJECTORIES)[-1] for swarm in (first, later)), strict=True)
    )
    assert (
        later.published(MAP_FRAME)[-1].map_id < 0
        and error_of(lie.inverse(T_a) @ T_b, lie.inverse(T_a_true) @ T_b_true)[0] < 0.3
    )
    assert len(storage.from_map(saved(later, tmp_path))) < len(later.components[1][0].own) / 2


def test_a_flight_localises_in_lidar_places_of_version_1(request):
    a_map = saved_map.read(request.config.rootpath / "test/released/lidar_room_1.map")
    later = Flight(room(0), [on_circle(2 + 0.3 * n, 3, 1.5) for n in range(14)], 2, start_s=100)
    trajectory = Swarm([later], prepare=loading(a_map)).fly().published(TRAJECTORIES)[-1]
    # The map was saved in the frame of the room.
    assert error_of(trajectory.T_map_imu[-1], later.truth[trajectory.keyframe_ids[-1]])[0] < 0.1


def test_a_map_without_lidar_places_loads_with_a_warning(request):
    loops = ScanLoops(1, Rig(), Settings())
    loops.load_map(saved_map.read(request.config.rootpath / "test/released/room_1.map"))
    ((topic, event),) = loops.tick(0)
    assert topic is EVENTS and "holds no LiDAR places" in event.text


@pytest.mark.parametrize(
    ("field", "damage"),
    [
        ("point_counts", lambda counts: counts - 1),
        ("point_counts", lambda counts: counts[:0]),
        ("summaries", lambda data: np.full_like(data, 255)),
        ("clearances", lambda images: images[:, 1:]),
        ("points_cm", lambda points: points / 2),
    ],
)
def test_a_damaged_field_is_named(tmp_path, field, damage):
    whole = SavedMap(tmp_path, {(1, "scans"): storage.to_part([place_at(room(0), in_room(0)[:1])]).data})
    ((_, part),) = whole.parts("scans", 1).items()
    arrays = {name: damage(it) if name == field else it for name, it in part.arrays.items() if name != "version"}
    with pytest.raises(InputError, match=f"'{field}'"):
        storage.from_map(SavedMap(tmp_path, {(1, "scans"): part_artifact("scans", 1, **arrays).data}))


def test_damaged_messages_are_refused_or_harmless():
    rng, one = np.random.default_rng(0), flight(1, 0.0, 50)
    loops, place = ScanLoops(1, Rig(), Settings()), place_at(town(0), street(0.3))
    for keyframe in one.keyframes[:8]:
        loops.receive(KEYFRAMES, keyframe, keyframe.id)
    asked = 0
    for number in range(30):
        summary = dataclasses.replace(place.summary, sender=2, keyframe=number)
        cloud = dataclasses.replace(place.cloud_for(1), sender=2, keyframe=number)
        for channel, message, kind in (SCAN_SUMMARIES, summary, ScanSummary), (SCAN_CLOUDS, cloud, ScanCloud):
            data = np.frombuffer(codec.encode(message), np.uint8).copy()
            hit = rng.integers(20, len(data), len(data) // 60)
            data[hit] = rng.integers(0, 180, len(hit))
            try:
                outputs = loops.receive(channel.incoming, codec.decode(data.tobytes(), kind), (10 + 2 * number) * 10**9)
            except codec.DecodeError:
                continue
            asked += any(topic == SCAN_REQUESTS.outgoing for topic, _ in outputs)
    assert asked

"""Drones that recognise places together, over comm and the simulated radio."""

import dataclasses
import functools
from collections import defaultdict

import numpy as np
import pytest

from d2swarm_comm.comm import Comm
from d2swarm_core import codec, lie
from d2swarm_core.component import Component
from d2swarm_core.errors import InputError
from d2swarm_core.map_parts import FIRST_SAVED_DRONE, part_artifact
from d2swarm_core.messages.graph import LOOP_EDGES
from d2swarm_core.messages.matches import TEAMMATE_MATCHES
from d2swarm_core.messages.odometry import KEYFRAMES
from d2swarm_core.messages.places import (
    ASKED_PLACES,
    OWN_PLACES,
    PLACE_REQUESTS,
    PLACES,
    RELAYED_PLACES,
    Place,
    PlaceRequest,
)
from d2swarm_core.messages.radio import NEIGHBOURS, Neighbours
from d2swarm_core.messages.sensors import IMAGES, KEYFRAME_IMAGES, Images
from d2swarm_core.messages.status import EVENTS
from d2swarm_core.messages.teammates import TEAMMATE_POSES, TeammatePoses
from d2swarm_core.settings import Settings
from d2swarm_core.settings.comm import CommSettings
from d2swarm_frontend.places.recogniser import PlaceRecogniser
from d2swarm_io import saved_map
from d2swarm_tools.replay import Drone, replay
from places_bench import RIGS, S, at, describe, keyframe, pose_error, render

RIG, STEP_NS, START_NS = RIGS["stereo"], 400_000_000, 100 * S


def truth(drone, t_ns):
    """Each drone turns on its own spot, once in 8 s."""
    return at(1.0 + 0.2 * drone, 0.3 * drone, 1.2 + 0.1 * drone, yaw=45 * (t_ns - START_NS) / S + 10 * drone)


@functools.cache
def _images(drone, step, seed):
    return render("stereo", truth(drone, START_NS + step * STEP_NS), seed=seed).images


def images(drone, step, seed=0):
    return Images(START_NS + step * STEP_NS, _images(drone, step % 20, seed))


class ExactOdometry(Component):
    """Makes every frame a keyframe, in an odom frame of its own. It puts teammates at a given distance, if any."""

    def __init__(self, drone_id, distance_m):
        super().__init__(drone_id, RIG, Settings())
        self._window, self._distance_m = [], distance_m
        self.subscribe(IMAGES, self._on_images)

    def _on_images(self, frame):
        T = at(5 * self.drone_id, yaw=70 * self.drone_id) @ truth(self.drone_id, frame.t_ns)
        self._window = [*self._window[-5:], keyframe(frame.t_ns, T, self._window[-5:])]
        self.publish(KEYFRAME_IMAGES, frame)
        self.publish(KEYFRAMES, self._window[-1])
        if self._distance_m:
            poses = TeammatePoses(frame.t_ns, np.array([3 - self.drone_id]), at(self._distance_m, z=0)[None], None)
            self.publish(TEAMMATE_POSES, poses)


class Swarm:
    def __init__(self, steps=(range(10), range(10)), seeds=(0, 0), distance_m=None, **sections):
        settings, self.got = Settings(**sections), defaultdict(list)

        def drone(id):
            def build():
                places, comm = PlaceRecogniser(id, RIG, settings), Comm(id, RIG, settings)
                return {"odometry": ExactOdometry(id, distance_m), "places": places, "comm": comm}

            frames = [images(id, step, seeds[id - 1]) for step in steps[id - 1]]
            topics = (LOOP_EDGES, TEAMMATE_MATCHES, PLACES.outgoing, ASKED_PLACES.outgoing)
            listeners = {topic: lambda message, topic=topic: self.got[topic].append((id, message)) for topic in topics}
            return Drone(id, build, frames, frames[0].t_ns, listeners=listeners)

        self.hosts = replay([drone(1), drone(2)], settings.radio, settle_s=4)
        self.edges = [edge for _, edge in self.got[LOOP_EDGES] if edge.drone_a != edge.drone_b]
        self.whole_keyframes = len(self.got[PLACES.outgoing]) + len(self.got[ASKED_PLACES.outgoing])


def assert_right(edges, drone_of=lambda drone: drone):
    for edge in edges:
        T_a, T_b = truth(drone_of(edge.drone_a), edge.keyframe_a), truth(drone_of(edge.drone_b), edge.keyframe_b)
        metres, degrees = pose_error(edge.T_a_b, lie.inverse(T_a) @ T_b)
        assert metres < 0.08 and degrees < 1


def fly(component, steps, images_first=True):
    got = defaultdict(list)
    for step in steps:
        frame = images(component.drone_id, step)
        inputs = [(KEYFRAME_IMAGES, frame), (KEYFRAMES, keyframe(frame.t_ns, truth(component.drone_id, frame.t_ns)))]
        for topic, message in inputs if images_first else inputs[::-1]:
            for published, output in component.receive(topic, message, frame.t_ns):
                got[published].append(output)
    return got


def test_teammates_match_at_once_and_each_pair_on_one_drone_only():
    swarm = Swarm(comm={"mode": "greedy"})
    matches = swarm.got[TEAMMATE_MATCHES]
    pairs = {frozenset({(id, match.keyframe), (match.teammate, match.teammate_keyframe)}) for id, match in matches}
    assert len(pairs) == len(matches) >= 12
    assert len({frozenset({(e.drone_a, e.keyframe_a), (e.drone_b, e.keyframe_b)}) for e in swarm.edges}) == len(matches)
    assert max(matches[0][1].keyframe, matches[0][1].teammate_keyframe) <= START_NS + STEP_NS
    assert_right(swarm.edges)
    for _, match in matches:
        T_own = np.array([camera.T_imu_camera for camera in RIG.cameras])[match.cameras]
        T_theirs = match.T_imu_teammate @ match.T_teammate_camera[match.teammate_cameras]
        scaled = np.column_stack([match.bearings, match.inverse_depths])
        seen = np.einsum("nij,nj->ni", np.linalg.inv(T_theirs) @ T_own, scaled)[:, :3]
        misses = np.linalg.norm(np.cross(seen, match.teammate_bearings), axis=1)
        assert np.median(misses) < 3 * match.teammate_sigma_rad
        assert (codec.decode(codec.encode(match), type(match)).track_ids == -1).all()


def test_lost_keyframes_are_sent_again():
    swarm = Swarm(comm={"mode": "greedy"}, radio={"loss": 0.4})
    assert len(swarm.got[ASKED_PLACES.outgoing]) >= 3
    assert len(swarm.edges) >= 12


def test_compact_mode_sends_less_the_further_a_teammate_is():
    steps = (range(30), range(30))
    greedy = Swarm(steps, distance_m=10, comm={"mode": "greedy"})
    near, far = Swarm(steps, distance_m=1), Swarm(steps, distance_m=10)
    assert far.whole_keyframes < near.whole_keyframes < 0.55 * greedy.whole_keyframes
    assert far.got[ASKED_PLACES.outgoing] and far.edges[-1].keyframe_b > START_NS + 8 * S
    assert_right(far.edges)


def test_drones_that_flew_out_of_range_catch_up():
    components = [PlaceRecogniser(drone, RIG, Settings()) for drone in (1, 2)]
    for component in components:
        fly(component, range(10))
    edges, now_ns = [], START_NS + 60 * S
    queue = [(k, NEIGHBOURS, Neighbours(np.array([2 - k]), np.array([7]))) for k in (0, 1)]
    for _ in range(100):
        now_ns += S // 20
        outputs = [
            (k, output) for k, topic, message in queue for output in components[k].receive(topic, message, now_ns)
        ]
        outputs += [(k, output) for k in (0, 1) for output in components[k].tick(now_ns)]
        incoming = {topic.name.replace("/in/", "/out/"): topic for topic in components[0].subscriptions}
        queue = [(1 - k, incoming[topic.name], message) for k, (topic, message) in outputs if "/out/" in topic.name]
        edges += [message for _, (topic, message) in outputs if topic is LOOP_EDGES]
    assert len(edges) >= 6
    assert_right(edges)


def test_a_late_drone_matches_what_was_seen_before_it_started():
    swarm = Swarm((range(8), range(20, 28)))
    assert len(swarm.edges) >= 5
    assert_right(swarm.edges)


def test_drones_in_different_rooms_do_not_match_and_say_why():
    swarm = Swarm((range(6), range(6)), seeds=(0, 1))
    assert not swarm.edges and not swarm.got[TEAMMATE_MATCHES]
    (reason,) = swarm.hosts[0].components["places"].waiting_for()
    assert reason.startswith("uav2 is heard but not matched: it sees nothing")


@pytest.mark.parametrize("images_first", [True, False])
def test_a_drone_alone_closes_its_loop_and_sends_nothing(images_first):
    got = fly(PlaceRecogniser(1, RIG, Settings()), range(26), images_first)
    assert set(got) == {LOOP_EDGES} and len(got[LOOP_EDGES]) >= 4
    assert all(edge.keyframe_b - edge.keyframe_a > 5 * S for edge in got[LOOP_EDGES])
    assert_right(got[LOOP_EDGES])


def test_a_match_that_contradicts_the_others_needs_witnesses():
    component = PlaceRecogniser(1, RIG, Settings())
    fly(component, [0])
    place = dataclasses.replace(describe("stereo", truth(2, START_NS)).place, sender=2, order=9)
    believed = []
    for k, shift_m in enumerate([0, 0, 3, 0, 3, 3, 3, 3]):
        moved = dataclasses.replace(place, keyframe=k, T_odom_imu=at(shift_m, z=0) @ place.T_odom_imu)
        believed.append(LOOP_EDGES in dict(component.receive(PLACES.incoming, moved, START_NS + k * S)))
    assert believed == [True, True, False, True, False, False, False, True]


def test_another_extractor_is_named_once_and_not_matched():
    component = PlaceRecogniser(1, RIG, Settings())
    fly(component, [0])
    component.receive(NEIGHBOURS, Neighbours(np.array([2]), np.array([7])), START_NS)
    place = dataclasses.replace(describe("stereo", truth(2, START_NS)).place, sender=2, order=9, extractor="xfeat+vlad")
    ((topic, event),) = component.receive(PLACES.incoming, place, START_NS)
    assert topic is EVENTS and "'xfeat+vlad'" in event.text and "'rootsift+vlad'" in event.text
    assert not component.receive(PLACES.incoming, dataclasses.replace(place, keyframe=5), START_NS + S)
    assert "'xfeat+vlad'" in component.waiting_for()[0]


def test_damaged_keyframes_are_refused_or_harmless():
    component, rng = PlaceRecogniser(1, RIG, Settings()), np.random.default_rng(0)
    fly(component, [0])
    place = dataclasses.replace(describe("stereo", truth(2, START_NS)).place, sender=2, order=9)
    data, refused = np.frombuffer(codec.encode(place), np.uint8), 0
    for k in range(300):
        damaged = data.copy()
        damaged[rng.integers(*((4, 150), (1150, 1700), (0, len(data)))[k % 3], 3)] = rng.integers(0, 256, 3)
        try:
            heard = dataclasses.replace(codec.decode(damaged.tobytes(), Place), keyframe=k)
        except codec.DecodeError:
            refused += 1
            continue
        for _, message in component.receive(PLACES.incoming, heard, START_NS + k * S):
            codec.decode(codec.encode(message), type(message))  # so all of it is finite
    assert 30 < refused < 270
    assert not component.receive(PLACE_REQUESTS.incoming, PlaceRequest(2, 1, np.array([-1, 12345])), START_NS)


def test_with_map_packets_places_are_handed_over_and_none_is_sent():
    settings = Settings().model_copy(update={"comm": CommSettings.model_construct(mode="fs_vip")})
    first, second = (PlaceRecogniser(drone, RIG, settings) for drone in (1, 2))
    fly(first, range(6))
    got = fly(second, range(6))
    outputs = [output for place in got[OWN_PLACES] for output in first.receive(RELAYED_PLACES, place, START_NS)]
    assert set(got) == {OWN_PLACES} and {topic for topic, _ in outputs} == {LOOP_EDGES, EVENTS}
    assert NEIGHBOURS not in first.subscriptions
    assert_right(edge for topic, edge in outputs if topic is LOOP_EDGES)


def test_memory_is_bounded():
    component = PlaceRecogniser(1, RIG, Settings(places={"max_kept": 10}))
    fly(component, range(20))
    kept = [place.keyframe for place in component._own.places]
    assert 7 <= len(kept) <= 10 and kept[-1] >= START_NS + 18 * STEP_NS
    assert kept == component._own.rows["keyframe"].tolist()


def test_a_known_view_is_not_kept_again_however_far_odometry_has_drifted():
    component, counts = PlaceRecogniser(1, RIG, Settings()), []
    for step in range(60):
        frame = images(1, step)
        T_odom_imu = at(0.004 * step, 0.01 * step, z=0) @ truth(1, frame.t_ns)
        component.receive(KEYFRAME_IMAGES, frame, frame.t_ns)
        component.receive(KEYFRAMES, keyframe(frame.t_ns, T_odom_imu), frame.t_ns)
        counts.append(len(component._own.places))
    assert counts[-1] <= counts[19] + 3


def test_a_later_flight_finds_itself_in_a_saved_map(tmp_path):
    settings = Settings(pgo={"save_map": str(tmp_path / "map")})
    first, later = PlaceRecogniser(1, RIG, settings), PlaceRecogniser(2, RIG, Settings())
    fly(first, range(8))
    ((_, artifact),) = first.finish()
    later.load_map(saved_map.SavedMap(tmp_path, {(1, "places"): artifact.data}))
    edges = fly(later, range(8))[LOOP_EDGES]
    assert len(edges) >= 4 and {edge.drone_a for edge in edges} == {FIRST_SAVED_DRONE + 1}
    assert_right(edges, lambda drone: drone % FIRST_SAVED_DRONE)

    damaged = part_artifact("places", 1, sizes=np.array([40]), places=np.zeros(40, np.uint8))
    with pytest.raises(InputError, match="'places' holds a damaged keyframe"):
        later.load_map(saved_map.SavedMap(tmp_path, {(1, "places"): damaged.data}))

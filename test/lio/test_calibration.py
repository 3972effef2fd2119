from types import SimpleNamespace

import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_core.messages.lidar import LidarState
from d2swarm_lio.swarm.detections import Detections, associate
from d2swarm_lio.swarm.extrinsics import Extrinsics, Observations, about, point_jacobian
from d2swarm_lio.swarm.frames import FrameSharing
from d2swarm_lio.swarm.graph import FrameGraph, edges_of
from d2swarm_lio.swarm.matching import match_trajectory
from d2swarm_lio.swarm.observer import Observer
from d2swarm_lio.swarm.team import Team
from d2swarm_lio.swarm.trackers import Trackers
from support import numeric_jacobian

TIMES = np.arange(0, 6, 0.1)
T_OURS_THEIRS = lie.pose(lie.yaw_rotation(2.5), np.array([30.0, -12.0, 1.0]))


def circle(t, rate=0.8):
    return np.stack([2 * np.cos(rate * t), 2 * np.sin(rate * t), 0.2 * np.sin(t)], axis=-1)


def line(t):
    return np.multiply.outer(t, (1.0, 0.2, 0.0))


def state(drone, t, path):
    before, here, after = path(np.array([t - 1e-3, t, t + 1e-3]))
    motion = (after - before) / 2e-3, np.array([0, 0, 0.5]), (before - 2 * here + after) / 1e-6
    return LidarState(drone, 1, round(t * 1e9), lie.pose(np.eye(3), here), *motion, 0.0, 0.0, 0, [], [])


def team_flying(*paths, times=TIMES + 0.03):
    team = Team(0)
    for slot, path in enumerate(paths):
        team.admit(slot, slot + 2, 1)
        for t in times:
            team.add(slot, state(slot + 2, t, path))
    return team


def detected(path):
    noise = np.random.default_rng(0).normal(0, 0.03, (len(TIMES), 3))
    return Detections(TIMES, lie.transform(T_OURS_THEIRS, path(TIMES)) + noise, np.full(len(TIMES), 0.03**2))


def test_a_teammate_is_brought_to_any_time_with_growing_variance():
    team = team_flying(circle, times=np.arange(0, 60, 0.1))
    team.add(0, state(2, 59.5, line))  # overtaken on the radio
    times = np.array([45.03, 59.86, 60.0, 60.4])
    positions, variances = team.positions(np.zeros(4, np.int64), times)
    errors = np.linalg.norm(positions - circle(times), axis=1)
    assert errors[:3].max() < 0.002 and errors[3] < 2 * np.sqrt(variances[3]) < 0.2 and (np.diff(variances) > 0).all()
    np.testing.assert_allclose(team.rotations(np.array([0]), 60.0)[0], lie.yaw_rotation(0.05), atol=0.002)
    assert team.heard(61.0).tolist() == [0] and not len(team.heard(62.0))


def test_the_right_teammate_is_matched_and_its_frame_found():
    match = match_trajectory(detected(circle), team_flying(line, circle, lambda t: circle(t, 0.5)), np.arange(3))
    assert match.slot == 1
    np.testing.assert_allclose(match.T_odom_teammate_odom, T_OURS_THEIRS, atol=0.03)


@pytest.mark.parametrize(
    ("seen", "flown"),
    [
        (line, [line]),
        (lambda t: 0 * line(t), [lambda t: 0 * line(t)]),
        (circle, [circle, lambda t: circle(t) + 5]),
        (circle, [lambda t: circle(t, 0.6)]),
        (circle, [lambda t: circle(t) * (1, -1, 1)]),
    ],
    ids=["straight", "a sign and a hovering drone", "a formation", "a stranger", "a mirror image"],
)
def test_nothing_is_matched_without_proof(seen, flown):
    assert match_trajectory(detected(seen), team_flying(*flown), np.arange(len(flown))) is None


def test_trackers_keep_passing_objects_apart_through_missed_detections():
    rng, trackers = np.random.default_rng(0), Trackers()
    for t in TIMES:
        both = np.array([[2 * t - 6, 0, 0], [6 - 2 * t, 0.6, 0]]) + rng.normal(0, 0.03, (2, 3))
        seen = rng.permutation(both)[: 2 if t < 1 or rng.random() < 0.6 else 1]
        trackers.follow(Detections(np.full(len(seen), t), seen, np.full(len(seen), 0.03**2)), t)
    followed = np.flatnonzero(trackers.counts)
    assert len(followed) == 2 and all(np.ptp(trackers.trajectory(k).positions[:, 1]) < 0.3 for k in followed)


def test_an_ambiguous_detection_belongs_to_nobody():
    expected = np.array([[0.0, 0, 0], [5, 0, 0], [5, 0.2, 0], [9, 0, 0], [20, 0, 0]])
    covariances = np.array([0.05, 0.05, 0.05, 0.05, 1.0])[:, None, None] ** 2 * np.eye(3)
    seen = np.array([[0.05, 0, 0], [5, 0.1, 0], [9, 0.1, 0], [9, -0.1, 0], [20, 0, 0], [0, 1, 0]])
    owners, claimed = associate(seen, np.full(6, 0.03**2), np.zeros(6), expected, 0 * expected, covariances)
    assert owners.tolist() == [0, -1, -1, -1, -1, -1] and claimed.tolist() == [True] * 4 + [False] * 2


def test_a_detection_a_metre_from_a_vaguely_known_teammate_is_not_taken_for_it():
    expected, covariances = np.zeros((1, 3)), 0.34**2 * np.eye(3)[None]
    for distance_m, owner in ((0.5, 0), (1.1, -1)):
        seen = np.array([[distance_m, 0.0, 0.0]])
        assert associate(seen, np.full(1, 0.03**2), np.zeros(1), expected, 0 * expected, covariances)[0] == [owner]


def observer_of(*paths):
    observer = Observer(1, SimpleNamespace(state=SimpleNamespace(t_ns=0), drift_m2=0.0))
    observer.team = team_flying(*paths)
    return observer


@pytest.mark.parametrize("turns_off_s", [2.2, np.inf])
def test_a_stranger_that_flies_like_a_teammate_for_two_seconds_is_not_identified(turns_off_s):
    observer, identified = observer_of(circle), []
    seen = detected(lambda t: circle(t) + np.maximum(t - turns_off_s, 0)[:, None] ** 2 * (0, 0, 1.0))
    assert match_trajectory(seen.where(TIMES < 2.2), observer.team, np.arange(1)) is not None
    for k, observer._t in enumerate(TIMES[:45]):
        observer._trackers.follow(seen.where(np.array([k])), observer._t)
        identified.append(observer._identify(np.arange(1)))
    assert (0 in identified) == (turns_off_s == np.inf)


@pytest.mark.parametrize(("support", "is_corrected"), [(30, True), (200, False)])
def test_a_teammate_that_was_hardly_seen_is_put_where_the_others_agree_that_it_is(support, is_corrected):
    observer, sigmas = observer_of(circle, circle, circle), 0.01 * np.eye(6)
    frames, wrong = FrameSharing(1, 1, observer), lie.pose(np.eye(3), np.array([15.0, 0, 0]))
    for slot, T in enumerate((wrong, np.eye(4), np.eye(4))):
        observer.calibrate(slot, T, sigmas**2)
        observer.extrinsics.support[slot] = 200 if slot else support
    for drone in (3, 4):
        (frames._graph.edges[(drone, 1), (2, 1)],) = edges_of(np.eye(4)[None], sigmas[None])
    for t in (4.0, 5.5):
        frames.calibrate_unobserved(np.zeros(3), t)
    assert observer.extrinsics.known[0] and (np.linalg.norm(observer.extrinsics.T[0, :3, 3]) < 0.1) == is_corrected


def test_point_jacobian_against_finite_differences():
    point = np.array([1.0, -2.0, 3.0])
    numeric = numeric_jacobian(lambda xi: lie.transform(lie.se3_exp(xi), point), 6)
    np.testing.assert_allclose(point_jacobian(point), numeric, atol=1e-8)


def test_refinement_is_consistent_and_ignores_outliers():
    rng, extrinsics, squared_errors = np.random.default_rng(0), Extrinsics(), []
    prior = about(T_OURS_THEIRS[:3, 3], np.repeat([0.02, 0.1], 3))
    for _ in range(40):
        extrinsics.set(3, lie.se3_exp(rng.multivariate_normal(np.zeros(6), prior)) @ T_OURS_THEIRS, prior)
        theirs = rng.normal(0, 3, (50, 3))
        ours = lie.transform(T_OURS_THEIRS, theirs) + rng.normal(0, 0.04, (50, 3))
        ours[9::10] += 1.0
        extrinsics.refine(Observations(np.full(50, 3), ours, theirs, np.full(50, 0.04**2)), 0.0)
        error = lie.se3_log(extrinsics.T[3] @ lie.inverse(T_OURS_THEIRS))
        squared_errors.append(error @ np.linalg.solve(extrinsics.covariances[3], error))
        assert 43 <= extrinsics.support[3] <= 45
    assert 4.5 < np.mean(squared_errors) < 8


def test_drift_loosens_an_extrinsic_about_where_it_happened():
    extrinsics, pivot, slots = Extrinsics(), np.array([40.0, -7.0, 2.0]), np.array([0])
    extrinsics.add_drift(slots, pivot[None], np.array([0.01]))
    np.testing.assert_allclose(extrinsics.project(slots, pivot[None])[1][0], 0.01 * np.eye(3), atol=1e-12)
    assert extrinsics.project(slots, np.zeros((1, 3)))[1][0].trace() > 0.1


def test_the_graph_reaches_unseen_frames_and_follows_changes():
    rng = np.random.default_rng(0)
    truth = {drone: lie.se3_exp(rng.normal(0, (0, 0, 2, 9, 9, 1))) for drone in range(1, 7)}
    graph, frames = FrameGraph((1, 0)), [(drone, 0) for drone in range(2, 7)]

    def report(*pairs):
        for a, b in pairs:
            (graph.edges[(a, 0), (b, 0)],) = edges_of((lie.inverse(truth[a]) @ truth[b])[None], 0.01 * np.eye(6)[None])

    def assert_solved(drones):
        solved = graph.solve(frames)
        assert sorted(drone for drone, _ in solved) == drones
        for (drone, _), (T, _) in solved.items():
            np.testing.assert_allclose(T, lie.inverse(truth[1]) @ truth[drone], atol=1e-3)
        return solved

    assert_solved([])
    report((1, 2), (3, 2), (5, 6))
    np.testing.assert_allclose(assert_solved([2, 3])[2, 0][1], 1e-4 * np.eye(6), atol=1e-6)
    report((3, 4), (4, 1), (5, 4))
    assert_solved([2, 3, 4, 5, 6])
    truth[6] = truth[6] @ lie.se3_exp(np.array([0, 0, 0.1, 1, 0, 0]))
    report((5, 6))
    assert_solved([2, 3, 4, 5, 6])
    graph.forget((4, 0))
    assert_solved([2, 3])

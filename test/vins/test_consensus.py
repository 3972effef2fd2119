"""Two drones on simulated tracks."""

import copy
import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.linalg import block_diag, null_space

from d2swarm_core import lie
from d2swarm_core.messages.consensus import CONSENSUS, TRACKED_LANDMARKS
from d2swarm_core.messages.odometry import KEYFRAMES
from d2swarm_core.messages.teammates import TEAMMATE_POSES
from d2swarm_core.settings import Settings
from d2swarm_sim.camera_drone import camera_drones
from d2swarm_vins.window import solver
from visual_swarm import Pilot, fly_pair

MISTAKE = np.array([0.0, 0.0, 0.2, 0.5, 0.3, 0.0])


def link_alignment(estimators):
    return estimators[0].session.swarm.links[2].T_odom_link @ lie.inverse(
        estimators[1].session.swarm.links[1].T_odom_link
    )


def solve_centrally(estimators):
    """Both windows as one problem, in which each copy *is* its owner's pose. Returns T_odom1_odom2."""
    windows = [vins.session.swarm.window for vins in estimators]
    T_1_2 = link_alignment(estimators)
    for _ in range(15):
        ties = []
        for holder, owner, T in [(0, 1, T_1_2), (1, 0, lie.inverse(T_1_2))]:
            shared = estimators[holder].session.swarm.links[owner + 1].shared
            for row in shared[shared["owner"] == owner + 1]:
                at = windows[holder].copies["id"].searchsorted(row["frame"])
                original = windows[owner].frames["id"].searchsorted(row["keyframe"])
                T_copy = T @ windows[owner].odom_poses(windows[owner].frames[original])
                windows[holder].copies["R"][at], windows[holder].copies["p"][at] = T_copy[:3, :3], T_copy[:3, 3]
                ties.append((holder, len(windows[holder].frames) + at, owner, original, lie.adjoint(T)))
        systems = [solver.NormalEquations(w, w.observations, w.indices(w.observations), 1) for w in windows]
        H, g = block_diag(systems[0].H, systems[1].H, np.zeros((4, 4))), np.r_[systems[0].g, systems[1].g, np.zeros(4)]
        columns = [solver.pose_columns(windows[0]), solver.pose_columns(windows[1]) + len(systems[0].g)]
        constraints = np.zeros((len(ties), 6, len(g)))
        for rows, (holder, at, owner, original, adjoint) in zip(constraints, ties, strict=True):
            rows[:, columns[holder][at] + np.arange(6)] = -np.eye(6)
            rows[:, columns[owner][original] + np.arange(6)] = adjoint
            rows[:, -4:] = np.eye(6)[:, 2:] if holder == 0 else -adjoint[:, 2:]
        free = null_space(constraints.reshape(-1, len(g)))
        step = -free @ np.linalg.solve(free.T @ H @ free, free.T @ g)
        systems[0].apply(step[: len(systems[0].g)])
        systems[1].apply(step[len(systems[0].g) : -4])
        T_1_2 = lie.se3_exp(np.r_[0, 0, step[-4:]]) @ T_1_2
    return T_1_2


@pytest.mark.parametrize(("synchronous", "loss"), [(True, 0.0), (True, 0.3), (False, 0.3)])
def test_admm_reaches_the_centralised_solution(synchronous, loss):
    pilots = fly_pair(2.6, Settings(vins={"synchronous": synchronous, "window": 8}))
    estimators, rng = [pilot.vins for pilot in pilots], np.random.default_rng(1)
    for vins in estimators:
        vins.session.swarm.run_round(0)
    central = copy.deepcopy(estimators)
    T_1_2 = solve_centrally(central)

    def largest_gap():
        windows = [(a.session.swarm.window, b.session.swarm.window) for a, b in zip(estimators, central, strict=True)]
        gaps = [np.abs(a.frames["p"] - b.frames["p"]).max() for a, b in windows]
        return max(*gaps, np.abs(link_alignment(estimators) - T_1_2).max())

    assert all(len(vins.session.swarm.window.copies) >= 2 for vins in estimators)
    assert largest_gap() > 1e-3
    for round in range(800):
        if round % 50 == 0 and largest_gap() < 1e-4:
            break
        for message in [message for vins in estimators for message in vins.session.swarm.run_round(0)]:
            if rng.random() >= loss:
                estimators[message.receiver - 1].session.swarm.receive(message, 0)
    assert largest_gap() < 1e-4


@pytest.mark.parametrize(("synchronous", "loss"), [(True, 0.0), (False, 0.3)])
def test_teammates_are_localised_with_no_known_start(synchronous, loss):
    pilots = fly_pair(6.0, Settings(vins={"synchronous": synchronous}), loss=lambda frame: loss)
    for own, other in (pilots, pilots[::-1]):
        errors = own.relative_errors(other)
        assert len(errors) > 90
        assert np.sqrt(np.mean(errors[20:] ** 2)) < 0.03
        assert own.ate() < 0.02


def test_without_consensus_matches_alone_localise_and_less_well():
    agreeing, matching = (fly_pair(3.5, Settings(vins={"consensus": is_on})) for is_on in (True, False))
    errors = [pilots[0].relative_errors(pilots[1])[-30:].mean() for pilots in (agreeing, matching)]
    assert errors[0] < 0.75 * errors[1] and errors[1] < 0.08
    assert not matching[0].published[CONSENSUS.outgoing] + matching[0].published[TRACKED_LANDMARKS.outgoing]


def test_after_one_match_common_tracks_keep_the_consensus_going():
    own, other = fly_pair(4.0, matched=lambda frame: frame == 16)
    pairs = own.vins.session.pairs[2]
    their_ids = pairs.theirs.ids[pairs.their_rows].astype(np.int64)
    same = own.tracker.landmark_indices(pairs.own.ids[pairs.own_rows]) == other.tracker.landmark_indices(their_ids)
    assert len(same) >= 15 and same.mean() > 0.9
    assert own.published[CONSENSUS.outgoing][-1].keyframes.min() > own.published[KEYFRAMES][-12].id
    assert own.relative_errors(other)[-20:].max() < 0.02


def test_a_wrong_match_is_ignored():
    pilots = fly_pair(5.0, mistake=lambda frame: MISTAKE if frame == 56 else None)
    assert len(pilots[0].events("match")) == 1
    assert pilots[0].relative_errors(pilots[1])[20:].max() < 0.06


def test_a_wrong_first_match_is_overturned_and_does_not_bend_odometry():
    pilots = fly_pair(8.0, mistake=lambda frame: MISTAKE if frame == 16 else None)
    for own, other, alone in zip(pilots, pilots[::-1], camera_drones(2, 8.0), strict=True):
        errors = own.relative_errors(other)
        assert errors[:10].max() > 0.3 and errors[-20:].max() < 0.05
        assert_array_equal(own.positions, Pilot(alone).fly().positions)


def test_a_silent_teammate_leaves_the_window():
    pilots = fly_pair(5.0, loss=lambda frame: float(frame > 60))
    for pilot in pilots:
        assert pilot.published[CONSENSUS.outgoing]
        assert not pilot.vins.session.swarm.links and not len(pilot.vins.session.swarm.window.copies)


def wild(message, rng):
    """A well-formed message from a teammate gone mad: one field has other values, of any size."""
    name = rng.choice([field.name for field in dataclasses.fields(message) if field.name not in ("sender", "receiver")])
    value, scale = getattr(message, name), 10.0 ** rng.uniform(-20, 20) if rng.random() < 0.5 else rng.uniform(0, 3)
    if name.startswith("T_"):
        noise = lie.pose(lie.so3_exp(rng.normal(size=3)), scale * rng.normal(size=3))
        return dataclasses.replace(message, **{name: value @ noise})
    if isinstance(value, np.ndarray) and value.itemsize < 4:
        return dataclasses.replace(
            message, **{name: rng.integers(0, 3 ** rng.integers(11), value.shape).astype(value.dtype)}
        )
    if np.asarray(value).dtype.kind == "f":
        return dataclasses.replace(message, **{name: value * scale * rng.choice([-1, 1, 1], np.shape(value))})
    return dataclasses.replace(message, **{name: value + int(rng.integers(4)) ** 8})


def test_wild_messages_neither_crash_nor_change_odometry():
    rng = np.random.default_rng(0)
    pilots = fly_pair(7.0, copies=lambda message: [*(wild(message, rng) for _ in range(2)), message])
    for pilot, alone in zip(pilots, camera_drones(2, 7.0), strict=True):
        assert_array_equal(pilot.positions, Pilot(alone).fly().positions)
        assert all(np.isfinite(poses.T_imu_teammate).all() for poses in pilot.published[TEAMMATE_POSES])

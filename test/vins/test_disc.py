"""DISC-VIO: covariance intersection, and drones that correct each other."""

from dataclasses import replace

import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_core.messages.filters import CommonView
from d2swarm_core.messages.graph import LoopEdge
from d2swarm_core.messages.matches import TeammateMatch
from d2swarm_core.messages.tracks import Tracks
from d2swarm_estimation.alignment import UncertainPose
from d2swarm_vins.msckf import intersection, kalman
from d2swarm_vins.msckf.disc import DiscVio
from d2swarm_vins.msckf.intersection import DRIFTING
from filter_swarm import last_relative_error, position_errors, swarm_flight, watched

SLIP = np.array([0.15, -0.1, 0.0])


@pytest.fixture(scope="module")
def pair():
    return swarm_flight(2, 12.0)


@pytest.fixture(scope="module")
def bound(pair):
    """The largest position error without a radio, and a centimetre."""
    odometry = pair.fly(drones := watched(DiscVio, pair), link=None)
    return max(position_errors(*flown).max() for flown in zip(drones, odometry, strict=True)) + 0.01


def random_covariance(size, rng):
    root = rng.normal(size=(size, size))
    return root @ root.T


@pytest.mark.parametrize("seed", range(5))
def test_the_update_is_the_papers_and_holds_for_any_correlation(seed):
    rng, weight = np.random.default_rng(seed), 0.1
    both = random_covariance(14, rng)  # of ten own errors and four of the teammate, correlated
    own, theirs, H = both[:10, :10], both[10:, 10:], np.eye(10)[DRIFTING]
    S = H @ own @ H.T / (1 - weight) + theirs / weight  # Eq. 29
    gain = own @ H.T @ np.linalg.inv(S) / (1 - weight)  # Eq. 27
    papers = own / (1 - weight) - gain @ S @ gain.T  # Eq. 28

    P, residual, offered = own.copy(), rng.normal(size=3), 1e12 * np.eye(6)
    offered[DRIFTING, DRIFTING] = theirs / weight
    intersection.inflate(P, np.arange(6), weight)
    T = lie.pose(np.eye(3), -residual)
    correction = kalman.update(P, intersection.measurement(np.arange(6), T, UncertainPose(np.eye(4), offered)))
    np.testing.assert_allclose(correction, gain[:, 1:] @ residual, atol=1e-7)
    np.testing.assert_allclose(P[DRIFTING, DRIFTING], papers[DRIFTING, DRIFTING], atol=1e-7)
    after = np.hstack([np.eye(10) - gain @ H, gain])
    assert np.linalg.eigvalsh((P - after @ both @ after.T)[DRIFTING, DRIFTING])[0] > -1e-7


def slipping(flight):
    """Drone 2's estimate slips at 6 s, and it knows that it may have."""

    def change(receiver, message):
        if isinstance(message, Tracks) and receiver.drone_id == 2 and message.t_ns == flight.stamps[30]:
            msckf, N = receiver.msckf, receiver.msckf.gauge()[:, 1:]
            msckf.P += 0.15**2 * N @ N.T
            msckf.window.origin = msckf.window.origin + SLIP
        return [message]

    return change


def test_a_teammate_takes_back_drift_without_a_jump(pair):
    usual, slipped = (
        np.array([[state.T_odom_imu[:3, 3] for state in states] for states in pair.fly(drones)])
        for drones in (watched(DiscVio, pair), watched(DiscVio, pair, slipping(pair)))
    )
    steady, slipper = np.linalg.norm(slipped - usual, axis=2) / np.linalg.norm(SLIP)
    assert slipper.max() > 0.9 and slipper[-1] < 0.25 and steady.max() < 0.25
    assert np.diff(slipper).min() > -0.1  # in 0.2 s


def test_historical_features_alone_take_back_drift(bound):
    """The teammate's keyframes that drone 2 sees after its slip have all left the teammate's state."""
    flight = swarm_flight(2, 12.0)
    flight._seen[:, 14:] = flight._seen[:, 14:].any(axis=(0, 1))
    flight.edges[28:] = [[flight._measure(0, k - 12, 1, k)] for k in range(28, len(flight.stamps))]
    odometry = flight.fly(drones := watched(DiscVio, flight, slipping(flight)))
    assert position_errors(drones[1], odometry[1])[-1] < bound


def test_wrong_matches_do_not_bend_odometry(pair, bound):
    wrong = lie.se3_exp(np.r_[0, 0, 0.2, 0.8, 0.0, 0.0])

    def every_fourth_is_wrong(receiver, message):
        if isinstance(message, LoopEdge) and message.keyframe_b in pair.stamps[32::8]:
            return [replace(message, T_a_b=message.T_a_b @ wrong)]
        if isinstance(message, TeammateMatch) and message.teammate_keyframe in pair.stamps[32::8]:
            return [replace(message, T_imu_teammate=message.T_imu_teammate @ wrong)]
        return [message]

    odometry = pair.fly(drones := watched(DiscVio, pair, every_fourth_is_wrong))
    assert drones[0].said("Ignored a match") and drones[1].said("correcting drift together")
    assert all(position_errors(*flown).max() < bound for flown in zip(drones, odometry, strict=True))


def test_a_teammate_that_has_moved_its_frame_is_aligned_anew(pair, bound):
    def moved(receiver, message):
        if isinstance(message, CommonView) and receiver.drone_id == 2 and receiver.now_ns > pair.stamps[25]:
            return [replace(message, T_swarm_imu=lie.pose(np.eye(3), np.array([2.0, 0, 0])) @ message.T_swarm_imu)]
        return [message]

    odometry = pair.fly(drones := watched(DiscVio, pair, moved))
    assert drones[1].said("keeps contradicting") and len(drones[1].said("correcting drift together")) == 2
    assert position_errors(drones[1], odometry[1]).max() < bound


def test_half_of_all_messages_may_be_lost(pair, bound):
    rng = np.random.default_rng(0)
    odometry = pair.fly(drones := watched(DiscVio, pair), lambda *_: rng.random() < 0.5)
    assert all(position_errors(*flown).max() < bound for flown in zip(drones, odometry, strict=True))
    assert last_relative_error(*drones) < 0.05


def test_a_view_with_no_true_covariance_is_refused():
    with pytest.raises(ValueError, match="swarm_covariance is not symmetric and positive definite"):
        CommonView(1, 2, 0, 0, np.eye(4), np.eye(6), 1, 0, np.eye(4), -np.eye(6), False)

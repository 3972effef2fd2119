"""CEC-VIO against one joint filter, and on a radio that fails."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from d2swarm_core import codec, lie
from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.filters import FILTER_STEPS, FilterStep
from d2swarm_core.messages.matches import TeammateMatch
from d2swarm_estimation.match_gate import upright
from d2swarm_vins.msckf.cec import CecVio
from d2swarm_vins.msckf.kalman import Layout
from filter_swarm import last_relative_error, position_errors, swarm_flight, watched

SIZE = Layout(calibration=20, clones=11).size
BLOCK = SIZE + 4  # with its frame


@pytest.fixture(scope="module")
def pair():
    return swarm_flight(2, 10.0)


@pytest.fixture(scope="module")
def bound(pair):
    """Drone 1's largest position error without a radio, and a centimetre."""
    odometry = pair.fly(drones := watched(CecVio, pair), link=None)
    return position_errors(drones[0], odometry[0]).max() + 0.01


class OneFilter:
    """A textbook Kalman filter of three drones, which reads their memory. Link Jacobians are finite differences."""

    def __init__(self):
        self.x, self.P = np.zeros(3 * BLOCK), np.zeros((3 * BLOCK, 3 * BLOCK))
        self.filters, self.frames, self.links = {}, {1: np.eye(4)}, 0

    def rows(self, drone, columns):
        return np.eye(3 * BLOCK)[(drone - 1) * BLOCK + np.asarray(columns, int)]

    def begin(self, drone, msckf):
        self.filters[drone], own = msckf, self.rows(drone, range(SIZE))
        self.P += own.T @ msckf.P @ own

    def step(self, drone, step):
        msckf = self.filters[drone]
        old, new = (self.rows(drone, msckf.layout.inertial(msckf.number - back)) for back in (1, 0))
        F = np.eye(3 * BLOCK) - new.T @ new + new.T @ step.prediction.transition @ old
        self.x, self.P = F @ self.x, F @ self.P @ F.T + new.T @ step.prediction.noise @ new
        H = step.measurement.H @ self.rows(drone, step.measurement.columns)
        self.update(H, step.measurement.residual - H @ self.x, np.eye(len(H)))
        self.x -= step.correction @ self.rows(drone, range(SIZE))

    def update(self, H, innovation, R):
        K = np.linalg.solve(H @ self.P @ H.T + R, H @ self.P).T
        kept = np.eye(3 * BLOCK) - K @ H
        self.x, self.P = self.x + K @ innovation, kept @ self.P @ kept.T + K @ R @ K.T

    def link(self, drone, match):
        ends = (drone, match.keyframe), (match.teammate, match.teammate_keyframe)
        if match.teammate not in self.frames:
            self.place(*ends, match.T_imu_teammate)
        selection = np.vstack([self.selection(*end) for end in ends])
        a, b = (self.pose(*end, self.selection(*end) @ self.x) for end in ends)

        def between(errors):
            return lie.inverse(self.pose(*ends[0], errors[:10], True)) @ self.pose(*ends[1], errors[10:], True)

        there = lie.inverse(between(np.zeros(20)))
        J = np.transpose(
            [lie.se3_log(there @ between(e)) - lie.se3_log(there @ between(-e)) for e in 1e-5 * np.eye(20)]
        )
        turn = b[:3, :3].T @ self.pose(*ends[1], np.zeros(10))[:3, :3]  # onto the axes of the present estimate
        innovation = lie.se3_log(lie.inverse(b) @ a @ match.T_imu_teammate)
        self.update(block_diag(turn, turn) @ J / 2e-5 @ selection, innovation, match.covariance)
        self.links += 1

    def place(self, known, new, T_known_new):
        self.frames[new[0]] = np.eye(4)
        seen, own = self.pose(*known, self.selection(*known) @ self.x) @ T_known_new, self.pose(*new, np.zeros(10))
        self.frames[new[0]] = upright(seen @ lie.inverse(own), own[:3, 3])
        (x, y, _), frame = own[:3, 3], self.rows(new[0], range(SIZE, BLOCK))
        about_the_drone = np.column_stack([[1, y, -x, 0], 10 * np.eye(4)[:, 1:]])
        self.P += frame.T @ about_the_drone @ about_the_drone.T @ frame

    def selection(self, drone, keyframe):
        msckf = self.filters[drone]
        return self.rows(drone, [*msckf.layout.poses(msckf.numbers[msckf.find(keyframe)]), *range(SIZE, BLOCK)])

    def pose(self, drone, keyframe, errors, first_estimate=False):
        msckf, row = self.filters[drone], self.filters[drone].find(keyframe)
        R, p = (
            msckf.window.frames[row]["R"],
            msckf.first_positions[row] if first_estimate else msckf.window.frames[row]["p"],
        )
        frame = lie.pose(lie.yaw_rotation(errors[6]), errors[7:])
        return self.frames[drone] @ frame @ lie.pose(lie.so3_exp(errors[:3].copy()) @ R, p + errors[3:6])


def test_on_a_perfect_radio_every_drone_holds_the_one_joint_filter():
    flight, one = swarm_flight(3, 5.0), OneFilter()
    flight.edges[:10] = [[]] * 10  # the drones first hear of each other

    class Read(CecVio):
        def _begin(self, msckf):
            one.begin(self.drone_id, msckf)
            super()._begin(msckf)

        def _follow(self, msckf, step):
            one.step(self.drone_id, step)
            super()._follow(msckf, step)

        def _cooperate(self, msckf, match):
            one.link(self.drone_id, match)
            super()._cooperate(msckf, match)

    drones = watched(Read, flight)
    flight.fly(drones)
    sigmas = np.sqrt(np.diag(one.P)) + 1e-12
    assert one.links > 20 and np.abs(one.x / sigmas).max() > 0.5
    assert np.abs(one.P / np.outer(sigmas, sigmas))[:SIZE, BLOCK : BLOCK + SIZE].max() > 0.3
    for drone in drones:  # Jacobians cross the radio in single precision
        order = np.concatenate([drone.joint.members[id].at + np.arange(BLOCK) for id in (1, 2, 3)])
        assert np.abs((drone.joint.mean[order] - one.x) / sigmas).max() < 1e-4
        assert np.abs((drone.joint.P[order][:, order] - one.P) / np.outer(sigmas, sigmas)).max() < 1e-4


def test_steps_that_come_late_out_of_order_or_twice_are_all_used_once(pair):
    held = []

    def shuffled(receiver, message):
        if not (isinstance(message, FilterStep) and receiver.drone_id == 1 and message.number > 12):
            return [message]
        held.append(message)
        return [] if message.number % 2 else held[:-4:-1]

    pair.fly(prompt := watched(CecVio, pair))
    pair.fly(late := watched(CecVio, pair, shuffled))
    assert not late[0].said("left the joint filter")
    ends = [drones[0].belief(drones[0].msckf).poses()[-1] for drones in (prompt, late)]
    np.testing.assert_allclose(*ends, atol=3e-3)


def test_a_step_that_never_comes_takes_its_drone_out_of_the_filter_and_back_in(pair, bound):
    drones = watched(CecVio, pair)
    odometry = pair.fly(drones, lambda t_ns, to, message: not (to == 1 and getattr(message, "number", 0) == 15))
    (left,), (_, back) = drones[0].said("uav2 has left the joint filter"), drones[0].said("uav2 is in the joint")
    assert 0 <= back.t_ns - left.t_ns < NS_PER_S and not drones[1].said("left")
    assert len(odometry[0]) == len(odometry[1]) and position_errors(drones[0], odometry[0]).max() < bound
    assert len({member.group for member in drones[0].joint.members.values()}) == 1
    assert last_relative_error(*drones) < 0.05


def test_without_a_radio_it_is_the_own_filter(pair):
    drones = watched(CecVio, pair)
    pair.fly(drones, link=None)
    belief = drones[0].belief(drones[0].msckf)
    np.testing.assert_allclose(belief.offset, 0.0, atol=1e-6)
    np.testing.assert_allclose(belief.P, belief.msckf.P, atol=1e-8)


def test_a_wrong_first_match_is_overturned(pair):
    seen = []

    def first_is_wrong(receiver, message):
        if isinstance(message, TeammateMatch) and message.keyframe > pair.stamps[8] and not seen:
            seen.append(message)
            return [replace(message, T_imu_teammate=message.T_imu_teammate @ lie.se3_exp(np.r_[0, 0, 0.3, 1.0, 0, 0]))]
        return [] if isinstance(message, TeammateMatch) and not seen else [message]

    odometry = pair.fly(drones := watched(CecVio, pair, first_is_wrong))
    assert drones[0].said("keep contradicting")
    assert position_errors(drones[0], odometry[0]).max() < 0.05 and last_relative_error(*drones) < 0.05


def test_a_senseless_step_does_not_reach_the_odometry(pair):
    def spoilt(receiver, message):
        is_hit = isinstance(message, FilterStep) and receiver.drone_id == 1 and message.number == 20
        return [replace(message, noise=-np.eye(15)) if is_hit else message]

    odometry = pair.fly(drones := watched(CecVio, pair, spoilt))
    assert drones[0].said("broke the joint filter") and not drones[0].said("Tracking is lost")
    assert position_errors(drones[0], odometry[0]).max() < 0.05

    step = drones[1].published[FILTER_STEPS.outgoing][-1]
    for field, value in [("columns", step.columns + 500), ("triangle", np.zeros(3)), ("covariance", np.zeros(3))]:
        broken = replace(step)
        object.__setattr__(broken, field, value)
        with pytest.raises(codec.DecodeError):
            codec.decode(codec.encode(broken), FilterStep)

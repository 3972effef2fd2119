"""Two whole estimators on simulated tracks, over the radio."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from d2swarm_comm.comm import Comm
from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, normalised
from d2swarm_core.component import Component
from d2swarm_core.messages.baseline import (
    GOALS,
    PAIR_ROUNDS,
    PAIR_SIGHTINGS,
    RANGES,
    SETPOINTS,
    PairSightings,
    UwbRange,
    Waypoint,
    starts_period,
)
from d2swarm_core.messages.health import HEALTH, HealthState
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.messages.status import EVENTS
from d2swarm_core.messages.teammates import TEAMMATE_POSES
from d2swarm_core.messages.tracks import TRACKS, Tracks
from d2swarm_core.settings.loading import load_settings
from d2swarm_sim.camera_drone import camera_drones, stereo_rig
from d2swarm_sim.flights import START_NS
from d2swarm_sim.tracks import SimulatedTracker, room_landmarks
from d2swarm_tools.replay import Drone, replay
from d2swarm_vins.variable_baseline.estimator import VariableBaseline
from d2swarm_vins.variable_baseline.partner import Partner
from d2swarm_vins.variable_baseline.window import Window
from garbling import Garbler

ANTENNA = np.array([0.1, 0.0, 0.2])


def at(seconds):
    return START_NS + round(seconds * NS_PER_S)


class TrueMatcher(Component):
    """Finds the own tracks in the partner's keyframes from the truth. One observation in twenty is wrong."""

    def __init__(self, tracker, partner, settings):
        super().__init__(tracker.drone.id, tracker.drone.rig, settings)
        self.tracker, self.partner, self.last_ns, self.rng = tracker, partner, 0, np.random.default_rng(0)
        self.subscribe(TRACKS, self.on_tracks)

    def on_tracks(self, tracks):
        if tracks.is_keyframe and starts_period(tracks.t_ns, self.last_ns):
            self.last_ns = tracks.t_ns
            T_world_camera = self.partner.flight.pose(tracks.t_ns) @ self.rig.cameras[0].T_imu_camera
            points = self.tracker.landmarks[self.tracker.landmark_indices(tracks.ids)]
            rays = normalised(lie.transform(lie.inverse(T_world_camera), points))
            sigmas = np.where(self.rng.random((len(rays), 1)) < 0.05, 20, 0.4) / 380
            seen, rays = rays[:, 2] > 0.6, normalised(rays + sigmas * self.rng.normal(size=rays.shape))
            found = PairSightings(self.partner.id, tracks.t_ns, 380.0, tracks.ids[seen], rays[seen])
            self.publish(PAIR_SIGHTINGS, found)


def spoilt(kind, drones, start_s, end_s):
    """For a while, the tracks of some drones vanish, or nearly so, freeze, or are all wrong."""
    rng, last = np.random.default_rng(0), {}

    def spoil(drone, tracks):
        if drone not in drones or not at(start_s) <= tracks.t_ns < at(end_s):
            last[drone] = tracks
        elif kind == "frozen":
            return replace(last.setdefault(drone, tracks), t_ns=tracks.t_ns, is_keyframe=tracks.is_keyframe)
        elif kind == "wrong":
            return replace(tracks, bearings=rng.permutation(tracks.bearings))
        else:
            rows = slice({"none": 0, "few": 16}[kind])
            return replace(tracks, ids=tracks.ids[rows], cameras=tracks.cameras[rows], bearings=tracks.bearings[rows])
        return tracks

    return spoil


class Pair:
    def __init__(self, seconds, *assignments, ranging=(1, 2), wrong=0.0, spoil=None, outages=None, damaged_copies=0):
        settings = load_settings(
            None, ["baseline.range_sigma_m=0.02", f"baseline.antenna_m={ANTENNA.tolist()}", *assignments]
        )
        self.drones = {drone.id: drone for drone in camera_drones(2, seconds, rig=stereo_rig(1))}
        self.heard = {drone: defaultdict(list) for drone in self.drones}
        trackers = {i: SimulatedTracker(drone, room_landmarks(), outliers=0.02) for i, drone in self.drones.items()}

        def build(i):
            rig, matcher = self.drones[i].rig, TrueMatcher(trackers[i], self.drones[3 - i], settings)
            parts = {"vins": VariableBaseline(i, rig, settings), "matcher": matcher, "comm": Comm(i, rig, settings)}
            return parts | ({"garbler": Garbler(i, rig, settings, damaged_copies)} if damaged_copies else {})

        def messages(i):
            rng = np.random.default_rng(i)
            for message in trackers[i].messages():
                if isinstance(message, Tracks):
                    if i in ranging:
                        a, b = (lie.transform(d.flight.pose(message.t_ns), ANTENNA) for d in self.drones.values())
                        error = rng.normal(0, 0.02) + (rng.random() < wrong) * rng.uniform(0.2, 5)
                        yield UwbRange(message.t_ns, float(np.linalg.norm(a - b) + error))
                    message = spoil(i, message) if spoil else message
                yield message

        topics = (ODOMETRY, KEYFRAMES, TEAMMATE_POSES, SETPOINTS, EVENTS, HEALTH)
        swarm = [
            Drone(
                i,
                partial(build, i),
                messages(i),
                START_NS,
                outages=(outages or {}).get(i, ()),
                listeners={t: heard[t].append for t in topics},
            )
            for i, heard in self.heard.items()
        ]
        self.estimators = {h.drone.id: h.components["vins"] for h in replay(swarm, settings.radio, settle_s=0)}

    def events(self, drone, kind):
        return [event.text for event in self.heard[drone][EVENTS] if event.kind == kind]

    def sessions(self, drone):
        return len({state.session for state in self.heard[drone][ODOMETRY]})

    def silent_s(self, drone):
        """For how long poses were called good, though the last second's step was off by 0.1 m and a tenth."""
        states, changes = self.heard[drone][ODOMETRY], self.heard[drone][HEALTH]
        t_ns, poses = (
            np.array([s.t_ns for s in states], int),
            np.array([s.T_odom_imu for s in states]).reshape(-1, 4, 4),
        )
        before, truth = t_ns.searchsorted(t_ns - NS_PER_S), self.drones[drone].flight.poses(t_ns)
        step, true_step = ((lie.inverse(T[before]) @ T)[:, :3, 3] for T in (poses, truth))
        is_wrong = ~(np.linalg.norm(step - true_step, axis=1) < 0.1 + 0.1 * np.linalg.norm(true_step, axis=1))
        rows = np.searchsorted([health.t_ns for health in changes], t_ns, "right") - 1
        return np.count_nonzero(is_wrong & (np.array([health.state for health in changes])[rows] == 0)) / 20

    def assert_right_after(self, seconds):
        for i, drone in self.drones.items():
            states = [state for state in self.heard[i][ODOMETRY] if state.t_ns >= at(seconds)]
            stamps = drone.frame_stamps[drone.frame_stamps >= at(seconds)]
            assert [state.t_ns for state in states] == stamps.tolist()
            ours, true = np.array([state.T_odom_imu for state in states]), drone.flight.poses(stamps)
            assert np.abs(ours[:, 2, :3] - true[:, 2, :3]).max() < np.radians(1)
            way, true_way = ((lie.inverse(T[0]) @ T)[:, :3, 3] for T in (ours, true))
            assert np.linalg.norm(way - true_way, axis=1).max() < 0.06
            other = [m.T_imu_teammate[0] for m in self.heard[i][TEAMMATE_POSES] if m.t_ns >= at(seconds)]
            true_other = lie.inverse(true) @ self.drones[3 - i].flight.poses(stamps)
            assert np.linalg.norm((other - true_other)[:, :3, 3], axis=1).max() < 0.06
            assert self.heard[i][SETPOINTS][-1].t_ns > stamps[-10]
            assert self.estimators[i].waiting_for() == []
            assert self.heard[i][HEALTH][-1].state == HealthState.GOOD


@pytest.fixture(scope="module")
def pair():
    return Pair(6, ranging=[2])


def test_a_pair_starts_in_motion_with_ranges_on_the_follower_alone(pair):
    pair.assert_right_after(3)
    keyframe = pair.heard[1][KEYFRAMES][-1]
    assert len(keyframe.points) > 60 and len(keyframe.recent_ids) > 8
    assert [[health.state for health in heard[HEALTH]] for heard in pair.heard.values()] == [[HealthState.GOOD]] * 2


def test_loss_delay_and_wrong_ranges():
    Pair(8, "radio.loss=0.2", "radio.delay_s=0.1", "radio.reorder=0.1", wrong=0.1).assert_right_after(5)


@pytest.mark.parametrize("drone", [1, 2])
def test_a_restarted_drone_joins_the_others_map(drone):
    pair = Pair(9, outages={drone: [(at(3.5), at(4))]})
    pair.assert_right_after(7)
    assert (pair.sessions(drone), pair.sessions(3 - drone)) == (2, 1)


def test_odometry_goes_on_through_a_silence_and_the_maps_merge_again():
    pair = Pair(12, "radio.partitions=[{start_s: 3.5, end_s: 7.5, drones: [2]}]")
    pair.assert_right_after(10)
    assert any("silent" in text for text in pair.events(1, "teammate"))
    assert any("share a map again" in text for text in pair.events(2, "teammate"))
    assert not [each for each in pair.heard[1][SETPOINTS] if at(6.7) < each.t_ns < at(7.5)]
    for heard in pair.heard.values():
        positions = np.array([state.T_odom_imu[:3, 3] for state in heard[ODOMETRY]])
        assert len(positions) > 180 and np.abs(np.diff(positions, 2, axis=0)).max() < 0.03


def test_a_blind_drone_says_so_and_starts_again():
    pair = Pair(11, spoil=spoilt("none", [1], 3.5, 6))
    assert [health.state for health in pair.heard[1][HEALTH]] == [0, 1, 2, 1, 0]
    assert len(pair.events(1, "lost")) == 1 and not pair.events(2, "lost")
    pair.assert_right_after(9)


@pytest.mark.parametrize("seed", range(6))
def test_spoilt_tracks_at_any_stage_neither_crash_it_nor_pass_for_good(seed):
    rng, kind = np.random.default_rng(seed), ("wrong", "frozen", "few", "none")[seed % 4]
    start_s, drones = 0.5 * (seed % 7) + rng.uniform(0, 0.5), ([1], [2], [1, 2])[seed % 3]
    pair = Pair(start_s + 3.5, spoil=spoilt(kind, drones, start_s, start_s + rng.uniform(0.3, 3)))
    assert max(pair.silent_s(1), pair.silent_s(2)) <= 0.5


def test_without_ranges_or_a_partner_it_gives_no_pose_and_says_why():
    for pair, cause in ((Pair(2.5, ranging=[]), "no UWB range"), (Pair(2.5, "radio.loss=1"), "no second drone")):
        for drone, estimator in pair.estimators.items():
            assert not pair.heard[drone][ODOMETRY]
            assert cause in estimator.waiting_for()[0]


def test_a_third_drone_a_misplaced_goal_and_a_range_on_another_clock_are_ignored_aloud():
    estimator = VariableBaseline(2, stereo_rig(1), load_settings())

    def said(topic, message):
        return " ".join(event.text for _, event in estimator.receive(topic, message, 0))

    first, third = (Partner(Window(drone, np.zeros(3))).message(0, 0, np.eye(4)) for drone in (1, 3))
    assert not said(PAIR_ROUNDS.incoming, first)
    assert "uav3 is ignored" in said(PAIR_ROUNDS.incoming, third)
    assert not said(PAIR_ROUNDS.incoming, third)
    assert "+60.0 s" in said(RANGES, UwbRange(60 * NS_PER_S, 2.0))
    assert "uav1 leads" in said(GOALS, Waypoint(0, np.zeros(3), 0.0))
    assert "not finite" in said(GOALS, Waypoint(0, np.zeros(3), np.nan))


def test_damaged_copies_of_the_partners_rounds_do_not_shut_out_the_true_ones(pair):
    clean = [state for state in pair.heard[1][ODOMETRY] if state.t_ns < at(4)]
    garbled = Pair(4, ranging=[2], damaged_copies=40).heard[1][ODOMETRY]
    assert len(garbled) == len(clean) > 20
    np.testing.assert_allclose(garbled[-1].T_odom_imu, clean[-1].T_odom_imu, atol=0.01)

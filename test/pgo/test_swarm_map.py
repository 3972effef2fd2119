"""SwarmMap on simulated drones, with real Comm and the radio model between them."""

from dataclasses import replace

import gtsam
import numpy as np
import pytest

from d2swarm_core.messages.artifacts import METRICS
from d2swarm_core.messages.graph import GRAPH_SNAPSHOTS, GRAPH_UPDATES, LOOP_EDGES, TRAJECTORIES, LoopEdge
from d2swarm_core.messages.odometry import KEYFRAMES
from d2swarm_core.messages.status import EVENTS
from d2swarm_core.messages.teammates import MAP_FRAME
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_io.graphs import g2o
from d2swarm_pgo.flight import founder
from d2swarm_pgo.swarm_map import SwarmMap
from graph_swarm import Flight, Run, central_ate, messages, pose, stamp

COUNT = 90


def trio(**third):
    return [Flight(1, COUNT), Flight(2, COUNT), Flight(3, COUNT, **third)]


def assert_one_good_map(run, ate=0.02):
    assert len(set(run.map_ids)) == 1
    assert run.final_ate < ate
    assert run.relative_errors.max() < 0.2  # equal map ids never stand for frames that differ


@pytest.fixture(scope="module")
def clean():
    return Run(trio())


def test_own_loops_do_not_make_a_drone_surer_of_its_place_in_anothers_map():
    def blurred(t_ns, topic, edge):
        is_join = topic is LOOP_EDGES and edge.drone_a != edge.drone_b
        return t_ns, topic, replace(edge, covariance=np.diag(np.repeat([3e-3, 0.2], 3) ** 2)) if is_join else edge

    flights = [Flight(1, 150), Flight(2, 150)]
    streams = {drone: [blurred(*item) for item in stream] for drone, stream in messages(flights).items()}
    assert any(topic is LOOP_EDGES and edge.drone_b == 2 for _, topic, edge in streams[2])
    run = Run(flights, streams=streams)
    joined = [sigma_m for _, map_id, _, sigma_m in run.live[2] if founder(map_id) == 1]
    assert len(joined) > 50 and 0.2 <= min(joined) <= np.median(joined) < 0.3


def test_drones_reach_the_central_optimum(clean):
    assert_one_good_map(clean, ate=1.25 * central_ate(trio(), messages(trio())))
    assert founder(clean.map_ids[0]) == 1
    assert np.sqrt(np.mean(clean.relative_errors**2)) < 0.045
    assert clean.heard[2][METRICS][-1].value < 1e-3
    assert "Merged the map of uav2 into the map of uav1." in clean.events("merge")


def test_the_founders_map_starts_at_its_odom_frame(clean):
    first = messages(trio())[1][0][2]
    np.testing.assert_allclose(clean.heard[1][MAP_FRAME][0].T_map_odom, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(clean.heard[1][TRAJECTORIES][-1].T_map_imu[0, :, 3], first.T_odom_imu[:, 3], atol=1e-5)


def test_a_settled_swarm_is_silent(clean):
    for host in clean.hosts:
        outputs = [output for n in range(40) for output in host.components["pgo"].tick(stamp(COUNT + 20 + n))]
        assert {topic for topic, _ in outputs} <= {TRAJECTORIES, EVENTS}
        assert GRAPH_UPDATES.name in host.bytes_sent


def test_gtsam_reads_the_exported_graph(clean, tmp_path):
    (graph,) = clean.heard[2][GRAPH_SNAPSHOTS]
    (tmp_path / "graph.g2o").write_text(g2o.snapshot_text(graph))
    factors, poses = gtsam.readG2o(str(tmp_path / "graph.g2o"), True)
    assert factors.size() > poses.size() > COUNT
    assert 0.1 < 2 * factors.error(poses) / factors.size() < 6


def test_wrong_edges_do_little_harm(clean):
    assert_one_good_map(Run(trio(), wrong=0.3), ate=1.5 * clean.final_ate)


def test_overconfident_front_ends_do_little_harm(clean):
    assert_one_good_map(Run(trio(), overconfidence=10), ate=1.5 * clean.final_ate)


def test_loss_delay_and_reordering(clean):
    run = Run(trio(), Settings(radio={"loss": 0.3, "delay_s": 0.05, "reorder": 0.3}))
    assert_one_good_map(run, ate=1.5 * clean.final_ate)


def test_a_drone_catches_up_after_a_partition(clean):
    run = Run(trio(), Settings(radio={"partitions": [{"start_s": 0, "end_s": 18, "drones": [1]}]}))
    assert_one_good_map(run, ate=1.5 * clean.final_ate)
    assert founder(run.map_ids[0]) == 1


def test_four_degrees_of_freedom():
    assert_one_good_map(Run(trio(), Settings(pgo={"degrees_of_freedom": 4})))


def test_a_late_drone_joins_the_older_map():
    run = Run([Flight(1, COUNT, first=40), Flight(2, COUNT), Flight(3, COUNT)])
    assert_one_good_map(run)
    assert founder(run.map_ids[0]) == 2


@pytest.mark.parametrize("kind", ["lost", "restart"])
def test_broken_odometry_rejoins(kind):
    run = Run(trio(breaks={45: kind}))
    assert_one_good_map(run)
    assert len(run.heard[3][TRAJECTORIES][-1].keyframe_ids) == COUNT
    assert any("broke off" in text for text in run.events("map"))


def test_the_founder_rejoins_after_a_power_cut():
    run = Run([Flight(1, COUNT, breaks={45: "restart"}, outages=[(40, 45)]), Flight(2, COUNT), Flight(3, COUNT)])
    assert_one_good_map(run, ate=0.025)
    assert run.map_ids[0] == run.heard[1][MAP_FRAME][0].map_id


def test_drones_in_different_rooms_do_not_merge():
    flights = [Flight(1, COUNT), Flight(2, COUNT, room=1)]
    streams = messages(flights, wrong=0.5)
    assert sum(topic is LOOP_EDGES and edge.drone_b == 1 for _, topic, edge in streams[2]) > 10
    assert len(set(Run(flights, streams=streams).map_ids)) == 2


def test_edges_may_come_before_their_keyframes_and_either_way_round(clean):
    def changed(t_ns, topic, message):
        if topic is KEYFRAMES:
            return t_ns, topic, message
        adjoint = gtsam.Pose3(message.T_a_b).AdjointMap()
        ends = message.drone_b, message.keyframe_b, message.drone_a, message.keyframe_a
        return (
            t_ns - 10**9,
            topic,
            LoopEdge(*ends, np.linalg.inv(message.T_a_b), adjoint @ message.covariance @ adjoint.T),
        )

    streams = {
        drone: sorted((changed(*item) for item in stream), key=lambda item: item[0])
        for drone, stream in messages(trio()).items()
    }
    assert_one_good_map(Run(trio(), streams=streams), ate=1.2 * clean.final_ate)


def alone(count):
    keyframes = [keyframe for _, keyframe in Flight(1, count).keyframes(np.random.default_rng(0))]
    return SwarmMap(1, Rig(), Settings()), keyframes


def test_recent_poses_refine_earlier_steps():
    swarm_map, (first, second, third) = alone(3)
    rough = replace(second, T_odom_imu=second.T_odom_imu @ pose([0, 0, 0.01], [0.1, 0, 0]))
    recent = {"recent_ids": np.array([first.id, second.id])}
    recent["recent_T_odom_imu"] = np.array([first.T_odom_imu, second.T_odom_imu])
    for keyframe in (first, rough, replace(third, **recent)):
        swarm_map.receive(KEYFRAMES, keyframe, keyframe.id)
    poses = dict(swarm_map.finish())[TRAJECTORIES].T_map_imu
    np.testing.assert_allclose(poses, [keyframe.T_odom_imu for keyframe in (first, second, third)], atol=1e-6)


def test_bad_messages_are_reported_and_left_out():
    swarm_map, keyframes = alone(3)
    edge = LoopEdge(1, stamp(0), 1, stamp(1), np.eye(4), np.eye(6))
    inputs = [
        *((KEYFRAMES, keyframes[n]) for n in (0, 1, 1, 0)),
        (KEYFRAMES, replace(keyframes[2], T_odom_imu=np.full((4, 4), np.nan))),
        (LOOP_EDGES, replace(edge, covariance=np.full((6, 6), np.inf))),
        (LOOP_EDGES, replace(edge, keyframe_b=stamp(0))),
        (LOOP_EDGES, replace(edge, covariance=np.zeros((6, 6)))),
    ]
    outputs = [output for topic, message in inputs for output in swarm_map.receive(topic, message, stamp(3))]
    assert sum(topic is EVENTS for topic, _ in outputs) == 3
    poses = dict(swarm_map.finish())[TRAJECTORIES].T_map_imu
    np.testing.assert_allclose(poses, [keyframe.T_odom_imu for keyframe in keyframes[:2]], atol=1e-6)

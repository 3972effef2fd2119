"""Clusters, the choice among them, and decisions that are taken back."""

import functools
import itertools

import numpy as np

from d2swarm_core.messages.graph import CLUSTER_HOLDINGS, GRAPH_SNAPSHOTS, LOOP_EDGES, TRAJECTORIES
from d2swarm_core.messages.health import HEALTH, Health, HealthState
from d2swarm_core.messages.teammates import MAP_FRAME
from d2swarm_pgo import clusters, swarm_graph, swarm_map
from d2swarm_pgo.clusters import cycles
from d2swarm_pgo.coarse import NO_EDGE, CoarseEdges
from d2swarm_pgo.decisions import Decisions
from d2swarm_pgo.gossip import Gossip
from d2swarm_pgo.graph import PoseGraph
from d2swarm_pgo.selection import select
from garbling import Garbler
from graph_swarm import LOOP_SIGMAS, STEP_SIGMAS, Flight, Run, messages, misled, noisy, stamp


def test_cycle_errors_have_six_degrees_of_freedom():
    rng, values, flights = np.random.default_rng(6), [], [Flight(1), Flight(2)]
    for _ in range(30):
        graph, edges = PoseGraph(), []
        for flight in flights:
            T = noisy(np.eye(4), 1.0, rng)
            last = graph.start_segment(flight.drone, 0, flight.drone, T)
            for k in range(1, 30):
                T = noisy(T @ np.linalg.solve(flight.truth(k - 1), flight.truth(k)), STEP_SIGMAS, rng)
                last = graph.extend_segment(last, k, T, np.diag(STEP_SIGMAS**2))
        for a, b in rng.integers(30, size=(12, 2)):
            T_a_b = noisy(np.linalg.solve(flights[0].truth(a), flights[1].truth(b)), LOOP_SIGMAS, rng)
            ends = {"T_odom": graph.nodes.T_odom[[a, 30 + b]], "drift": graph.nodes.drift[[a, 30 + b]]}
            edges.append(NO_EDGE._replace(**ends, T_a_b=T_a_b, covariance=np.diag(LOOP_SIGMAS**2)))
        others = CoarseEdges(*map(np.array, zip(*edges[6:], strict=True)))
        values.extend(cycles(edge, others).chi2 for edge in edges[:6])
    assert 5.3 < np.mean(values) < 6.7


def test_selection_finds_the_best_of_all_subsets():
    """Seven measurements of one vector, in groups that agree. The dearest is alone, so a greedy choice is wrong."""
    rng = np.random.default_rng(0)
    covariance = np.kron(100 * np.ones((7, 7)) + np.eye(7), np.eye(6))
    for _ in range(4):
        residuals = rng.normal(size=(7, 6)) + rng.normal(0, 10, (3, 6))[[0, 1, 1, 1, 2, 2, 2]]
        prices = np.r_[50, rng.uniform(25, 45, 6)]

        def cost(accepted, residuals=residuals, prices=prices):
            rows, r = np.repeat(accepted, 6), residuals[accepted].ravel()
            return r @ np.linalg.solve(covariance[rows][:, rows], r) + prices[~accepted].sum()

        best = min(map(np.array, itertools.product([False, True], repeat=7)), key=cost)
        assert not best[0]
        np.testing.assert_array_equal(select(covariance, residuals, prices), best)


def test_gossip_fills_gaps_along_a_chain_of_lossy_links():
    rng, drones = np.random.default_rng(0), {drone: Gossip(drone) for drone in (1, 2, 3, 4)}

    def deliver(sender, outputs):
        for topic, message in outputs:
            for receiver in {sender - 1, sender + 1} & set(drones):
                if message.receiver in (0, receiver) and rng.random() < 0.6:
                    if topic == CLUSTER_HOLDINGS.outgoing:
                        deliver(receiver, drones[receiver].take_holdings(message))
                    else:
                        drones[receiver].take_clusters(message)

    written = {}
    for second, (drone, gossip) in itertools.product(range(80), drones.items()):
        gossip.origin = drone
        if second < 20:
            slot, T = int(rng.integers(12)), noisy(np.eye(4), 1.0, rng)
            written[drone, slot] = T
            deliver(drone, gossip.write({slot: NO_EDGE._replace(segments=np.array([1, 2]), cluster=1, T_a_b=T)}))
        asked = gossip.compare(second * 10**9, sorted({drone - 1, drone + 1} & set(drones)))
        assert second < 70 or not asked
        deliver(drone, asked)
    for gossip in drones.values():
        np.testing.assert_array_equal(gossip.edges().T_a_b, [T for _, T in sorted(written.items())])


def test_a_wrong_merge_is_undone_on_every_drone_and_made_anew():
    """The third drone has edges to the second alone, so it is carried along."""
    flights = [Flight(drone, 130) for drone in (1, 2, 3)]
    streams = {
        drone: [it for it in stream if it[1] is not LOOP_EDGES or {it[2].drone_a, it[2].drone_b} != {1, 3}]
        for drone, stream in misled(messages(flights), until=45).items()
    }
    run = Run(flights, streams=streams)
    assert sum("is undone" in text for text in run.events("merge")) >= 3
    for drone in (2, 3):
        first_map = [frame.map_id == run.map_ids[0] for frame in run.heard[drone][MAP_FRAME]]
        assert [is_in for is_in, _ in itertools.groupby(first_map)] == [False, True, False, True]
    k, errors, _ = run.relative.T
    assert errors[k < 45].max() > 2 and errors[k > 100].max() < 0.2
    assert run.final_ate < 0.02


def test_rival_alignments_keep_maps_apart():
    """Two halls with the same posters: edges agree in groups, and the groups come by turns."""
    flights = [Flight(drone, 120) for drone in (1, 2)]
    versions = [misled(messages(flights), 120, shift) for shift in ((3, 0, 0), (0, 5, 0), (-4, 1, 0))]
    streams = {
        d: [items[n // 15 % 3] for n, items in enumerate(zip(*(v[d] for v in versions), strict=True))] for d in (1, 2)
    }
    assert len(set(Run(flights, streams=streams).map_ids)) == 2


def test_loops_that_agree_win_over_odometry_that_slipped():
    run = Run([Flight(1, 220, breaks={100: "slip"})])
    assert "The odometry of uav1 has slipped. The map follows the loop edges instead." in run.events("loop")
    errors = np.linalg.norm(np.diff(np.subtract(*aligned(run)), axis=0), axis=1)
    assert np.median(errors) < 0.01 and run.final_ate < 0.3


def aligned(run):
    trajectory, flight = run.heard[1][TRAJECTORIES][-1], run.flights[0]
    T = flight.truth(0) @ np.linalg.inv(trajectory.T_map_imu[0]) @ trajectory.T_map_imu
    return T[:, :3, 3], run.final_positions()[1]


def test_unhealthy_odometry_takes_the_correction_and_raises_the_sigma():
    flights = [Flight(1, 130, breaks={100: "slip"})]
    (stream,) = messages(flights).values()
    healths = [Health(stamp(99) + 1, HealthState.LOST), Health(stamp(100) - 1, HealthState.GOOD)]
    stream = sorted([*stream, *((health.t_ns, HEALTH, health) for health in healths)], key=lambda item: item[0])
    run = Run(flights, streams={1: stream})
    assert run.final_ate < 0.02 and not any("slipped" in text for text in run.events("loop"))
    sigmas = {k: sigma_m for k, _, _, sigma_m in run.live[1]}
    assert sigmas[101] > 0.5 and max(sigmas[99], sigmas[129]) < 0.05


def test_old_keyframes_are_contracted_and_still_serve(monkeypatch):
    monkeypatch.setattr(swarm_map, "_WHOLE_KEYFRAMES", 30)
    run = Run([Flight(drone, 200) for drone in (1, 2)])
    (graph,) = run.heard[1][GRAPH_SNAPSHOTS]
    assert np.count_nonzero(graph.drones == 1) < 160
    assert len(run.heard[1][TRAJECTORIES][-1].keyframe_ids) == 200
    assert len(set(run.map_ids)) == 1 and run.final_ate < 0.02 and run.relative_errors.max() < 0.2


def test_edges_that_confirm_the_map_are_used_while_a_decision_is_awaited(monkeypatch):
    is_due = Decisions.is_due
    monkeypatch.setattr(clusters, "_REACH", 4.0)  # so that new clusters form as they do in a long flight
    monkeypatch.setattr(Decisions, "is_due", lambda it, t_ns, *rest: t_ns < stamp(40) and is_due(it, t_ns, *rest))

    def late_error_m():
        k, errors, _ = Run([Flight(drone, 150) for drone in (1, 2)]).relative.T
        return np.sqrt(np.mean(errors[k > 100] ** 2))

    with_them_m = late_error_m()
    monkeypatch.setattr(swarm_graph, "_CONFIRMING_CHI2", 0.0)
    assert with_them_m < min(0.05, 0.7 * late_error_m())


def test_damaged_messages_with_good_checksums_crash_nothing():
    run = Run([Flight(drone, 40) for drone in (1, 2)], extra={"garbler": functools.partial(Garbler, copies=2)})
    assert all(host.components["garbler"].heard > 20 for host in run.hosts)
    assert all(np.isfinite(frame.T_map_odom).all() for heard in run.heard.values() for frame in heard[MAP_FRAME])

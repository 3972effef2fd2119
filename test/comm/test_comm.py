import numpy as np
import pytest

from d2swarm_core import codec
from d2swarm_core.messages.radio import NEIGHBOURS, Packet
from d2swarm_core.messages.teammates import DRONE_STATES
from radio_bench import TICK, Air, S


@pytest.mark.parametrize("seed", range(5))
def test_drones_find_each_other_within_a_second_at_30_percent_loss(seed):
    air = Air(loss=0.3, delay_s=0.1, jitter_s=0.02, seed=seed)
    drones = [air.add(i) for i in (1, 2, 3)]
    air.run(1.0, states=True)
    assert [drone.neighbours() for drone in drones] == [[2, 3], [1, 3], [1, 2]]


def test_states_sent_before_the_offset_is_known_are_held_and_then_shifted():
    air = Air()
    one, _ = air.add(1), air.add(2, clock_s=5.0)
    start = air.t
    air.run(1.0, states=True)
    stamps = np.array([message.t_ns for message in one.messages(DRONE_STATES)])
    np.testing.assert_allclose(stamps - start, TICK * np.arange(20), atol=0.004 * S)
    assert one.got[NEIGHBOURS][1][0] <= one.got[DRONE_STATES.incoming][0][0] <= start + 0.2 * S


@pytest.mark.parametrize(("delay_s", "jitter_s"), [(0.0, 0.0), (0.005, 0.002), (0.1, 0.03), (0.002, 0.05)])
def test_equal_clocks_give_an_offset_of_exactly_zero(delay_s, jitter_s):
    air = Air(loss=0.3, delay_s=delay_s, jitter_s=jitter_s)
    drones = [air.add(i) for i in (1, 2, 3)]
    air.run(40, states=True)
    assert all(message.t_ns % TICK == 0 for drone in drones for message in drone.messages(DRONE_STATES))


@pytest.mark.parametrize("offset_s", [0.02, -0.3, 5.0, 1.7e9])
def test_a_real_offset_is_removed(offset_s):
    air = Air(loss=0.3, delay_s=0.02, jitter_s=0.003)
    one, _ = air.add(1), air.add(2, clock_s=offset_s)
    air.run(10, states=True)
    arrival, message = one.got[DRONE_STATES.incoming][-1]
    assert abs(message.t_ns - arrival // TICK * TICK) < 0.003 * S


@pytest.mark.parametrize("step_s", [-3600.0, 60.0])
def test_a_clock_that_is_set_in_flight_is_followed(step_s):
    air = Air()
    one, two = air.add(1), air.add(2)
    air.run(5, states=True)
    two.clock_ns += round(step_s * S)
    air.run(7, states=True)
    for drone in (one, two):
        assert abs(drone.messages(DRONE_STATES)[-1].t_ns - (drone.now - TICK)) < 0.01 * S


def test_heartbeats_come_once_a_second_and_a_silent_teammate_is_lost_after_two():
    air = Air()
    one, two = air.add(1), air.add(2)
    air.run(3)
    before = len(two.sent)
    air.run(10)
    assert len(two.sent) - before == 10
    air.run(0.05, states=True)
    air.loss = 1.0
    air.run(1.95)
    assert one.neighbours() == [2]
    air.run(0.15)
    assert one.neighbours() == []
    assert one.comm.waiting_for() == ["No teammate can be heard on the radio."]
    air.loss = 0.0
    air.run(0.05, states=True)
    assert one.neighbours() == [2] and one.comm.waiting_for() == []


def test_a_restart_changes_the_boot_and_messages_flow_again():
    air = Air()
    one, two = air.add(1), air.add(2)
    air.run(3, states=True)
    boot = one.got[NEIGHBOURS][-1][1].boots[0]
    air.drones.remove(two)
    two = air.add(2, clock_s=-500.0)
    air.run(0.5, states=True)
    assert one.got[NEIGHBOURS][-1][1].boots[0] != boot
    assert abs(one.messages(DRONE_STATES)[-1].t_ns - air.t) < 2 * TICK
    air.run(5, states=True)
    assert not one.events("duplicate id") and not two.events("duplicate id")


def test_a_duplicate_id_is_an_error_on_every_drone():
    air = Air()
    air.add(1), air.add(2)
    air.run(1)
    air.add(2)
    air.run(5)
    for drone in air.drones:
        assert "Two drones use the id 2" in drone.events("duplicate id")[0]
        assert "Two drones use the id 2" in drone.comm.waiting_for()[0]
    assert sum("restarted" in text for text in air.drones[0].events("teammate")) == 1


def test_another_protocol_version_is_named(monkeypatch):
    air = Air()
    one, two = air.add(1), Air().add(2)
    with monkeypatch.context() as patch:
        patch.setattr("d2swarm_core.protocol.VERSION", 1)
        two.air.run(0.05)
    one.hear(two.sent[0])
    assert "speaks protocol 1 and this drone 2" in one.events("protocol")[0]


def test_a_link_that_works_one_way_is_named():
    air, elsewhere = Air(), Air()
    one, two = air.add(1), elsewhere.add(2)
    air.run(4, each_tick=lambda: (elsewhere.run(0.05, states=True), one.hear(two.sent[-1])))
    assert "cannot hear this drone" in one.comm.waiting_for()[0]
    assert not one.messages(DRONE_STATES)


def test_a_state_is_small_on_the_wire():
    air = Air()
    one = air.add(1)
    air.run(0.05, states=True)
    assert codec.decode(one.sent[-1], Packet).channel == "state" and len(one.sent[-1]) <= 200


def test_a_large_swarm_meets_and_learns_its_clocks_with_heartbeats_of_bounded_size():
    air = Air(loss=0.1)
    drones = [air.add(k + 1, clock_s=3.0 * k) for k in range(24)]
    air.run(1.5)
    assert {len(drone.neighbours()) for drone in drones} == {23}
    assert {len(drone.events("clock")) for drone in drones} == {23}
    assert max(len(drone.sent[-1]) for drone in drones) < 450

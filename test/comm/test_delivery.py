import dataclasses

import numpy as np
import pytest

from d2swarm_core import codec
from d2swarm_core.codec import layout
from d2swarm_core.messages.radio import Packet
from d2swarm_core.messages.teammates import DRONE_STATES
from d2swarm_core.topics import CHANNELS, Channel, Priority
from radio_bench import Air, S


@dataclasses.dataclass(frozen=True)
class Load:
    sender: int
    receiver: int
    number: int
    data: bytes


@pytest.fixture(autouse=True)
def channels(tmp_path, monkeypatch):
    (tmp_path / "Load.msg").write_text("uint16 sender\nuint16 receiver\nint64 number\nuint8[] data\n")
    with monkeypatch.context() as patch:
        patch.setattr(layout, "DEFINITIONS", tmp_path)
        layout.layout_of(Load)
    made = Channel("sure", Load, Priority.MAP, reliable=True), Channel("bulk", Load, Priority.BULK)
    yield made
    for channel in made:
        del CHANNELS[channel.name]


def load(number, size=20_000, receiver=0):
    return Load(1, receiver, number, np.random.default_rng(number).bytes(size))


def test_large_messages_arrive_once_at_30_percent_loss(channels):
    sure, _ = channels
    air = Air(loss=0.3, delay_s=0.1, jitter_s=0.02)
    one, two, three = air.add(1), air.add(2), air.add(3)
    air.run(1, states=True)
    sent_ns = []
    for number in range(20):
        sent_ns.append(air.t)
        one.send(sure, load(number))
        air.run(0.5, states=True)
    air.run(5, states=True)
    for drone in (two, three):
        assert sorted(drone.messages(sure), key=lambda it: it.number) == [load(number) for number in range(20)]
        assert np.median([t - sent_ns[message.number] for t, message in drone.got[sure.incoming]]) < 1.5 * S
    assert sum(map(len, one.sent)) < 2.5 * 20 * 20_000


def test_nothing_is_sent_twice_on_a_clean_radio(channels):
    sure, _ = channels
    air = Air(delay_s=0.1)
    one, two = air.add(1), air.add(2)
    air.run(2)
    one.send(sure, load(0))
    air.run(3)
    assert two.messages(sure) == [load(0)]
    assert sum(codec.decode(data, Packet).channel == "sure" for data in one.sent) == 17


@pytest.mark.parametrize("reliable", [True, False])
def test_an_addressed_message_reaches_only_its_receiver(channels, reliable):
    channel = channels[not reliable]
    air = Air()
    one, two, three = air.add(1), air.add(2), air.add(3)
    one.send(channel, load(0, 100, receiver=3))
    air.run(1)
    assert (two.messages(channel), three.messages(channel)) == ([], [load(0, 100, receiver=3)])


def test_a_short_partition_loses_nothing_and_a_long_one_piles_nothing_up(channels):
    sure, _ = channels
    air = Air()
    one, two = air.add(1), air.add(2)
    air.run(2)
    air.loss = 1.0
    one.send(sure, load(0))
    air.run(5)
    air.loss = 0.0
    air.run(2)
    assert two.messages(sure) == [load(0)]
    air.loss = 1.0
    air.run(3)
    before = len(one.sent)
    for number in range(1, 61):
        one.send(sure, load(number, receiver=2))
        air.run(1)
    assert len(one.sent) - before == 60 * (17 + 1)  # each fragment once, and heartbeats
    assert len(one.comm._resender) <= 11 * 17


def test_the_budget_holds_and_states_go_first(channels):
    sure, bulk = channels
    air = Air()
    one, two = air.add(1, bandwidth_kbps=200), air.add(2)
    one.send(sure, load(0, receiver=2))
    air.run(20, states=True, each_tick=lambda: one.send(bulk, load(1, 3000)))
    assert 0.9 < sum(map(len, one.sent)) * 8 / 20 / 200_000 < 1.05
    assert len(two.messages(DRONE_STATES)) >= 395
    assert two.messages(sure) == [load(0, receiver=2)]
    assert 100 < len(two.messages(bulk)) < 150
    assert "comm.bandwidth_kbps is 200" in one.events("bandwidth")[0]


def test_a_message_over_the_limit_is_refused_by_name(channels):
    one = Air().add(1)
    one.send(channels[0], load(0, 1_000_001))
    assert not one.sent and "the limit is 1000000" in one.events("too large")[0]

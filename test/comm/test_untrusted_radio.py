import contextlib
import dataclasses
import itertools

import numpy as np
import pytest

from d2swarm_core import codec
from d2swarm_core.messages.radio import Packet
from d2swarm_core.messages.teammates import DRONE_STATES
from d2swarm_core.protocol import Parcel, Seal
from d2swarm_core.settings import Settings
from d2swarm_core.topics import CHANNELS
from garbling import damaged
from radio_bench import Air, state


def pair(**comm):
    air = Air()
    one, two = air.add(1, **comm), air.add(2, **comm)
    air.run(1, states=True)
    return air, one, two


def test_ten_thousand_damaged_packets_change_nothing():
    rng = np.random.default_rng(0)
    air, one, two = pair()

    def garble():
        for index in rng.integers(-3, 0, 100):
            with contextlib.suppress(codec.DecodeError):
                one.hear(damaged(two.sent[index], rng))

    air.run(5, states=True, each_tick=garble)
    received = one.messages(DRONE_STATES)
    assert [codec.encode(it) for it in received] == [codec.encode(state(2, it.t_ns)) for it in received]
    assert len(received) == len({it.t_ns for it in received}) == 120
    assert one.neighbours() == [2] and len(one.events("bad packet")) == 1


def test_ten_thousand_damaged_messages_with_good_checksums_crash_nothing():
    rng = np.random.default_rng(1)
    air, one, two = pair()
    samples = [codec.decode(data, Packet) for data in two.sent]
    names = [*CHANNELS, "heartbeat", "receipt", "unheard of"]
    air.drones.remove(two)
    sequences = itertools.count(1000)

    def garble():
        for _ in range(20):
            sample = samples[rng.integers(len(samples))]
            parcel = Parcel(sample.channel, 0, damaged(sample.payload, rng))
            if rng.random() < 0.3:
                parcel = Parcel(names[rng.integers(len(names))], 0, parcel.payload, *rng.integers(3, size=3).tolist())
            one.hear(codec.encode(Seal("").close(2, sample.boot, next(sequences), parcel)))

    air.run(25, each_tick=garble)
    assert one.events("bad message")
    for message in one.messages(DRONE_STATES):
        assert message.sender == 2 and all(np.isfinite(value).all() for value in vars(message).values())


def test_a_message_must_name_the_sender_of_its_packet():
    air, one, two = pair()
    two.send(DRONE_STATES, state(3, two.now))
    air.run(0.1)
    assert {message.sender for message in one.messages(DRONE_STATES)} == {2}
    assert "claims to be from drone 3" in one.events("bad message")[0]


@pytest.mark.parametrize(
    ("reason", "misbehave"),
    [
        ("diverged", lambda two: two.send(DRONE_STATES, state(2, two.now, speed=500.0))),
        ("jumped", lambda two: two.send(DRONE_STATES, state(2, two.now, x=300.0))),
        ("repeats", lambda two: two.send(DRONE_STATES, state(2, 5))),
        ("floods", lambda two: [two.comm._send(Parcel("noise", 0, b"")) for _ in range(200)]),
    ],
)
def test_a_teammate_that_misbehaves_is_set_aside_until_it_recovers(reason, misbehave):
    air, one, two = pair()
    three = air.add(3)
    air.run(2, each_tick=lambda: misbehave(two))
    assert one.neighbours() == [3]
    assert reason in one.events("set aside")[0] and reason in one.comm.waiting_for()[0]
    assert sum(message.sender == 2 for message in one.messages(DRONE_STATES)) == 20
    air.run(6, states=True)
    assert one.neighbours() == [2, 3] and three.neighbours() == [1, 2]


def test_only_drones_with_the_same_key_are_heard():
    air, one, _ = pair(key="correct horse")
    air.add(3, key="wrong horse"), air.add(4)
    air.run(2, states=True)
    assert {message.sender for message in one.messages(DRONE_STATES)} == {2}
    assert "comm.key differs" in one.comm.waiting_for()[0]


def test_with_a_key_a_changed_packet_fails_even_with_its_checksum_renewed():
    _, one, two = pair(key="k")
    packet = codec.decode(two.sent[-1], Packet)
    one.hear(codec.encode(dataclasses.replace(packet, sequence=999)))
    one.hear(codec.encode(Seal("").close(2, packet.boot, 999, Parcel("state", 0, codec.encode(state(2, two.now))))))
    assert len(one.messages(DRONE_STATES)) == 20


def test_recorded_packets_are_refused_now_and_after_a_restart():
    air, one, two = pair(key="k")
    recording = list(two.sent)
    for data in recording:
        one.hear(data)
    assert len(one.messages(DRONE_STATES)) == 20
    air.drones.clear()
    restarted = air.add(1, key="k")
    air.run(2, each_tick=lambda: recording and restarted.hear(recording.pop(0)))
    assert not restarted.messages(DRONE_STATES) and restarted.neighbours() == []


def test_the_key_is_never_shown():
    settings = Settings(comm={"key": "secret"})
    assert "secret" not in repr(settings) + settings.model_dump_json()


def test_drones_past_the_limit_are_refused():
    one = Air().add(1)
    for sender in range(2, 300):
        one.hear(codec.encode(Seal("").close(sender, 1, 1, Parcel("state", 0, b""))))
    assert "Drone 257 is ignored: the limit is 255" in one.events("too many drones")[0]

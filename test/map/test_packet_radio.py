"""Packets that are repeated, out of order, damaged or impossible."""

import random
import zlib
from dataclasses import replace

import numpy as np
import pytest

from d2swarm_core.errors import InputError
from d2swarm_core.messages.graph import LoopEdge
from d2swarm_core.messages.packets import MAP_PACKETS, MAX_LOGS, REBUILT_PATHS, MapPacket
from d2swarm_core.messages.radio import NEIGHBOURS, Neighbours
from d2swarm_core.messages.status import EVENTS
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_map.packets import contents, cover, relay, sparsification
from d2swarm_map.packets.adjustment import well_constrained
from d2swarm_map.packets.map_packets import MapPackets
from d2swarm_sim.camera_drone import stereo_rig
from packet_swarm import flight_cuts

SETTINGS = Settings(comm={"mode": "mkcs_vip"})


def summaries():
    cut = flight_cuts(1.0, features=20)[2][0]
    subgraph = well_constrained(cut.subgraph)
    return cover.select(subgraph), sparsification.summarise(subgraph, cut.needed)


def outcome(packed):
    """The paths and the complaints that one packet gives rise to."""
    component = MapPackets(1, stereo_rig(), SETTINGS)
    component.receive(MAP_PACKETS.incoming, MapPacket(2, 0, 2, 7, 0, packed), 0)
    outputs = component.tick(0)
    return [it for topic, it in outputs if topic is REBUILT_PATHS], [
        it.text for topic, it in outputs if topic is EVENTS
    ]


def unchecked(record, **changes):
    changed = replace(record)
    vars(changed).update(changes)
    return changed


def test_each_packet_is_taken_once_and_in_order_however_it_arrives():
    store, rng, taken = relay.Relay(1, print), random.Random(0), []
    for number in rng.sample(list(range(30)) * 3, 90):
        store.receive(MapPacket(rng.choice([2, 3]), 0, 3, 7, number, bytes([number])))
        taken += iter(store.take, None)
    assert taken == [((3, 7), bytes([number])) for number in range(30)]


def test_the_store_is_bounded_and_says_so(monkeypatch):
    monkeypatch.setattr(relay, "_MOST_BYTES", 10_000)
    store = relay.Relay(1, print)
    for log in range(2 * MAX_LOGS):
        store.receive(MapPacket(2, 0, 2, log, 0, bytes(1000)))
    kept = [packed for _, packed in iter(store.take, None)]
    assert len(kept) < MAX_LOGS and sum(map(len, kept)) <= 10_000 and len(store.faults) == 2


def test_bad_contents_are_refused_with_their_cause():
    subgraph, factors = summaries()
    good, edge = contents.pack([subgraph]), LoopEdge(2, 1, 1, 1, np.eye(4), np.eye(6))
    assert len(outcome(good)[0]) == 1 and not outcome(good)[1]
    for cause, packed in {
        "no room": b"",
        "format 2": b"\2" + good[1:],
        "damaged": good[:1] + good[5:],
        "cut short": good[:-20],
        "unpacks to over": b"\1" + zlib.compress(bytes(5 << 20)),
        "more than 1 of Subgraph": contents.pack([subgraph] * 2),
        "bearings do not suit": contents.pack([unchecked(subgraph, bearings=subgraph.bearings[1:])]),
        "stamps": contents.pack([unchecked(subgraph, keyframe_ids=subgraph.keyframe_ids[::-1])]),
        "not a usable number": contents.pack([unchecked(subgraph, bias=np.full(6, np.nan))]),
        "singular": contents.pack([unchecked(factors, step_roots=0 * factors.step_roots)]),
        "keyframe that it lacks": contents.pack([unchecked(factors, anchors=factors.anchors + 9)]),
        "does not join a keyframe of that drone": contents.pack([replace(edge, drone_a=3)]),
        "vague": contents.pack([replace(edge, covariance=1e10 * np.eye(6))]),
    }.items():
        paths, complaints = outcome(packed)
        assert not paths and len(complaints) == 1 and cause in complaints[0], cause


def test_a_record_of_a_later_release_is_passed_over():
    records = b"\x63\3\0\0\0new" + zlib.decompress(contents.pack([summaries()[1]])[1:])
    assert len(contents.unpack(b"\1" + zlib.compress(records), origin=2)) == 1


@pytest.mark.parametrize("kind", range(2))
def test_random_damage_gives_a_complaint_or_a_finite_path(kind):
    plain, rng = zlib.decompress(contents.pack([summaries()[kind]])[1:]), random.Random(kind)
    for _ in range(150):
        damaged = bytearray(plain)
        for _ in range(3):
            damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        paths, complaints = outcome(b"\1" + zlib.compress(damaged))
        assert len(paths) + len(complaints) <= 1
        assert all(np.isfinite(path.T_odom_imu).all() and np.isfinite(path.step_covariances).all() for path in paths)


def test_a_neighbour_in_another_mode_is_named():
    component = MapPackets(1, stereo_rig(), SETTINGS)
    component.receive(NEIGHBOURS, Neighbours(np.array([2]), np.array([5])), 0)
    assert component.waiting_for() == ["uav2 is heard, but sends no map packets. Check its comm.mode."]


def test_a_drone_without_cameras_is_refused():
    with pytest.raises(InputError, match="needs a camera"):
        MapPackets(1, Rig(), SETTINGS)

import numpy as np
import pytest

from d2swarm_core.settings.radio import RadioSettings
from d2swarm_sim.radio import Radio

MS = 1_000_000


def heard(seed=0, locate=None, **settings):
    """Drone 1 sends its clock every millisecond for 4 s."""
    radio = Radio(RadioSettings(**settings), [1, 2, 3], seed, locate=locate)
    for t_ns in range(0, 4000 * MS, MS):
        radio.send(t_ns, 1, t_ns)
    deliveries = radio.deliver(2**62)
    return {i: np.array([(d.payload, d.t_ns) for d in deliveries if d.receiver == i]).reshape(-1, 2) for i in (1, 2, 3)}


def test_packets_reach_all_others_late_and_in_order():
    got = heard(delay_s=0.02, jitter_s=0.003)
    assert [len(got[drone]) for drone in (1, 2, 3)] == [0, 4000, 4000]
    assert (np.diff(got[2][:, 0]) > 0).all()
    delays = got[2][:, 1] - got[2][:, 0]
    assert delays.min() >= 20 * MS
    assert delays.std() > MS


def test_loss_is_seeded_and_independent_for_each_receiver():
    got = heard(loss=0.3)
    assert len(got[2]) / 4000 == pytest.approx(0.7, abs=0.03)
    assert len(np.intersect1d(got[2][:, 0], got[3][:, 0])) / 4000 == pytest.approx(0.49, abs=0.03)
    np.testing.assert_array_equal(got[2], heard(loss=0.3)[2])
    assert not np.array_equal(got[2], heard(seed=1, loss=0.3)[2])


def test_reordering_loses_nothing():
    sent = heard(reorder=0.1)[2][:, 0]
    assert len(set(sent)) == 4000
    assert (np.diff(sent) < 0).mean() == pytest.approx(0.1, abs=0.03)


def test_a_partition_cuts_only_links_across_it():
    got = heard(partitions=[{"start_s": 1, "end_s": 3, "drones": [1, 2]}])
    assert (len(got[2]), len(got[3])) == (4000, 2000)


def test_a_drone_that_flies_out_of_range_hears_no_more():
    got = heard(range_m=10.0, locate=lambda drone, t_ns: (t_ns / 1e8 * (drone == 3), 0, 0))
    assert (len(got[2]), len(got[3])) == (4000, 1001)

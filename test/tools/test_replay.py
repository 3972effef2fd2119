import dataclasses
import json
import os
import signal
from types import SimpleNamespace

import numpy as np
import pytest

from d2swarm_core.errors import InputError
from d2swarm_core.messages.odometry import ODOMETRY
from d2swarm_core.messages.radio import PACKETS
from d2swarm_core.settings.radio import RadioSettings
from d2swarm_io.recordings import clocks
from d2swarm_io.run_folder.loader import load_run
from d2swarm_sim.flights import START_NS
from d2swarm_tools.replay import replay
from toy_swarm import ToyEstimator, changed, contents, toy_drones

S = 10**9
ROUGH = RadioSettings(delay_s=0.03, jitter_s=0.03, loss=0.3, reorder=0.1)


def fly(out, drones, radio=ROUGH, **options):
    replay(drones, radio, out, settle_s=0.2, **options)
    return contents(out)


def test_one_seed_gives_one_output_on_any_number_of_workers(tmp_path):
    one = fly(tmp_path / "one", toy_drones(3, 2))
    assert one["uav3/teammates/uav1.tum"].count(b"\n") > 20
    assert fly(tmp_path / "two", toy_drones(3, 2), workers=2) == one
    assert fly(tmp_path / "three", toy_drones(3, 2), workers=3) == one
    assert fly(tmp_path / "other", toy_drones(3, 2), seed=1) != one


def test_what_follows_in_a_recording_changes_nothing_before_it(tmp_path):
    short, long = fly(tmp_path / "short", toy_drones(3, 1.5)), fly(tmp_path / "long", toy_drones(3, 3))
    assert short.keys() == long.keys()
    for name, text in short.items():
        assert long[name].startswith(text), name


def test_files_are_stamped_on_each_recordings_clock(tmp_path):
    fly(tmp_path, toy_drones(2, 1))
    drones = json.loads((tmp_path / "run.json").read_text())["drones"]
    assert [(d["id"], d["time_offset_s"], d["frames"]) for d in drones] == [(1, 0, 20), (2, -60, 20)]
    for name in ("odometry.tum", "final.tum", "teammates/uav1.tum"):
        stamps = np.loadtxt(tmp_path / "uav2" / name)[:, 0]
        assert 1060 <= stamps.min() <= stamps.max() < 1061


def test_packets_reach_the_others_only_and_a_broadcast_counts_once():
    heard = []
    drones = changed(toy_drones(3, 1), 1, listeners={PACKETS: heard.append})
    hosts = replay(drones, RadioSettings(), settle_s=0.1)
    assert {packet.sender for packet in heard} == {2, 3}
    payloads = sum(len(packet.payload) for packet in heard if packet.sender == 2)
    assert payloads < hosts[1].bytes_sent.total() < 1.9 * payloads


def test_a_drone_whose_recording_ended_ticks_until_the_swarm_has_settled():
    drones = toy_drones(2, 2)
    hosts = replay(changed(drones, 1, messages=drones[0].messages[:5]), RadioSettings(), settle_s=1.0)
    ticks = hosts[0].components["toy"].ticks
    assert set(np.diff(ticks)) == {S // 20}
    assert (ticks[-1] - START_NS) / S == pytest.approx(2.95, abs=0.06)


def test_a_drone_restarts_with_new_components_and_misses_what_came_between():
    poses = []
    drones = changed(
        toy_drones(2, 3), 2, outages=[(START_NS + S, START_NS + 2 * S)], listeners={ODOMETRY: poses.append}
    )
    hosts = replay(drones, RadioSettings(), settle_s=0.1)
    assert [(pose.t_ns - START_NS) // S for pose in poses] == [0] * 20 + [2] * 20
    assert hosts[1].components["toy"].frames == 20
    assert list(hosts[1].components["toy"].heard) == [1]


def test_a_year_of_silence_is_skipped():
    (drone,) = toy_drones(1, 1)
    late = dataclasses.replace(drone.messages[-1], t_ns=START_NS + 365 * 86400 * S)
    (host,) = replay(changed([drone], 1, messages=[*drone.messages, late]), None, settle_s=0.1)
    assert host.frames == 21
    assert len(host.components["toy"].ticks) < 1500


@pytest.mark.parametrize("workers", [1, 2])
def test_a_failing_component_costs_nobody_their_results(tmp_path, workers):
    class Failing(ToyEstimator):
        def on_frame(self, tracks):
            if self.drone_id == 2 and self.frames == 10:
                raise InputError("the tenth frame")
            super().on_frame(tracks)

    with pytest.raises(InputError, match="the tenth frame"):
        fly(tmp_path, toy_drones(2, 1, Failing), workers=workers)
    assert [len(drone.odometry.t_ns) for drone in load_run(tmp_path).drones] == [11, 10]
    assert contents(tmp_path, "frames.txt") == {"uav1/frames.txt": b"11", "uav2/frames.txt": b"10"}


def test_a_killed_worker_is_named_and_loses_no_row(tmp_path):
    parent = os.getpid()

    class Killed(ToyEstimator):
        def on_frame(self, tracks):
            if os.getpid() != parent and self.frames == 10:
                os.kill(os.getpid(), signal.SIGKILL)
            super().on_frame(tracks)

    with pytest.raises(InputError, match="uav2 was killed"):
        fly(tmp_path, toy_drones(2, 1, Killed), workers=2)
    killed = load_run(tmp_path).drones[1]
    assert (len(killed.odometry.t_ns), len(killed.final.t_ns)) == (10, 3)


@pytest.mark.parametrize(
    ("spans", "expected"),
    [
        ([(0, 10), (5, 20)], [0, 0]),
        ([(5, 20), (0, 10)], [0, 0]),
        ([(0, 10), (50, 60)], [0, -50]),
        ([(0, 10), (18, 30), (9, 19)], [0, 0, 0]),
        ([(100, 110), (0, 10), (4, 12)], [0, 100, 100]),
        ([(0, 10, "slice"), (5, 20, "slice")], [0, -5]),
        ([(0, 10), (5, 8, "slice")], [0, -5]),
    ],
)
def test_recordings_that_overlap_keep_their_clock_and_the_rest_start_together(spans, expected):
    recordings = [SimpleNamespace(start_ns=span[0], end_ns=span[1], is_slice=len(span) > 2) for span in spans]
    assert clocks.offsets_ns(recordings) == expected

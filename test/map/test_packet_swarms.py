import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from d2swarm_core.messages.artifacts import ARTIFACTS
from d2swarm_core.messages.graph import TRAJECTORIES
from d2swarm_core.messages.packets import REBUILT_PATHS
from d2swarm_core.messages.status import EVENTS
from d2swarm_core.settings.radio import RadioSettings
from d2swarm_sim.tracks import room_landmarks
from packet_swarm import fly

CHAIN = RadioSettings(loss=0.3, reorder=0.1, range_m=1.5)


def final(published):
    return {trajectory.drone: trajectory for trajectory in published[TRAJECTORIES]}


def assert_one_true_map(swarm, published, drones):
    """Each of the drones ends with the whole flight of each, true under one alignment, and the same as the others'."""
    maps = [final(published[drone]) for drone in drones]
    for trajectories in maps:
        assert sorted(trajectories) == drones
        assert all(swarm[0].frame_stamps[-5] == one.keyframe_ids.max() for one in trajectories.values())
        a = np.vstack([one.T_map_imu[:, :3, 3] for one in trajectories.values()])
        b = np.vstack([swarm[i - 1].flight.poses(one.keyframe_ids)[:, :3, 3] for i, one in trajectories.items()])
        a, b = a - a.mean(axis=0), b - b.mean(axis=0)
        assert np.sqrt(np.mean(np.sum((Rotation.align_vectors(b, a)[0].apply(a) - b) ** 2, axis=1))) < 0.02
    for drone in drones:
        ends = [one[drone].T_map_imu[one[drone].keyframe_ids.argmax(), :3, 3] for one in maps]
        assert np.ptp(ends, axis=0).max() < 0.04
    assert len({one.map_id for trajectories in maps for one in trajectories.values()}) == 1


@pytest.mark.parametrize("mode", ["fs_vip", "mkcs_vip"])
def test_a_lossy_chain_ends_with_all_three_trajectories_everywhere(mode, tmp_path):
    swarm, _, published = fly([mode] * 3, 9.0, CHAIN, out=tmp_path)
    assert_one_true_map(swarm, published, [1, 2, 3])
    assert not any("Drone 3 is heard" in event.text for event in published[1][EVENTS])
    ids = np.concatenate([path.keyframe_ids for path in published[1][REBUILT_PATHS] if path.drone == 3])
    assert (np.diff(ids) > 0).all()
    assert len(np.loadtxt(tmp_path / "uav1/teammates/uav3_final.tum")) == len(ids)
    (cloud,) = (one.data for one in published[1][ARTIFACTS] if one.name == "uav3_landmarks.ply")
    points = np.frombuffer(cloud.partition(b"end_header\n")[2], "<f4").reshape(-1, 3)
    assert np.median(np.linalg.norm(points[:, None] - room_landmarks(), axis=2).min(axis=1)) < 0.1


def test_maps_merge_through_a_drone_that_sees_nothing_of_either_and_modes_mix():
    swarm, hosts, published = fly(["fs_vip", "fs_vip", "mkcs_vip"], 6.0, CHAIN, blind=[2])
    assert_one_true_map(swarm, published, [1, 3])
    assert "Packets of uav2 have come" in hosts[0].components["MapPackets"].waiting_for()[0]


def test_drones_that_meet_only_after_the_flight_end_with_one_map():
    apart = RadioSettings(partitions=[{"start_s": 0, "end_s": 9, "drones": [1]}])
    swarm, _, published = fly(["fs_vip"] * 2, 6.0, apart)
    assert_one_true_map(swarm, published, [1, 2])


def test_a_restarted_drone_gets_the_map_back():
    swarm, _, published = fly(["fs_vip"] * 2, 14.0, RadioSettings(), outages={1: [(6, 7)]})
    assert_one_true_map(swarm, published, [1, 2])
    assert final(published[1])[2].keyframe_ids.min() == swarm[1].frame_stamps[0]


def test_nothing_is_relayed_among_drones_that_all_hear_each_other():
    pair, three = (fly(["mkcs_vip"] * count, 6.0, RadioSettings())[1][0].bytes_sent for count in (2, 3))
    assert three["map_packet"] < 1.2 * pair["map_packet"] and "graph" not in three

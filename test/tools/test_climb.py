"""The climb from end to end: flown in closed loop, written, and replayed."""

import shutil

import numpy as np
import pytest

from d2swarm_core.errors import InputError
from d2swarm_core.settings import Settings
from d2swarm_io.recordings import open_recording
from d2swarm_io.run_folder.loader import load_run
from d2swarm_tools.replay.recorded import replay_recordings
from d2swarm_tools.simulation.scenarios import simulate


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    return simulate("climb", tmp_path_factory.mktemp("climb"), seconds=7)


def test_the_setpoints_fly_the_pair_up_and_side_by_side(recordings):
    first, second = (open_recording(str(path), None, Settings()).ground_truth()[1][:, :3, 3] for path in recordings)
    assert first[-1, 2] - first[0, 2] > 1.5 and first[-1, 0] > 5
    assert np.abs(np.linalg.norm(first - second, axis=1) - 2).max() < 0.7


def test_the_recordings_replay_at_the_right_scale(recordings, tmp_path):
    replay_recordings(list(map(str, recordings)), tmp_path, Settings(), estimator="baseline", workers=1)
    drones = load_run(tmp_path).drones
    first, second = (
        [np.interp(drones[1].final.t_ns[-2], d.final.t_ns, axis) for axis in d.final.positions.T] for d in drones
    )
    assert np.linalg.norm(np.subtract(first, second)) == pytest.approx(2, abs=0.7)  # both are in one map
    for drone in drones:
        ours = drone.odometry.positions
        true = drone.ground_truth.positions[np.searchsorted(drone.ground_truth.t_ns, drone.odometry.t_ns)]
        assert len(ours) > 85
        assert np.linalg.norm(ours[-1] - ours[0]) == pytest.approx(np.linalg.norm(true[-1] - true[0]), rel=0.02)


def test_a_run_is_refused_at_once_for_what_it_lacks(recordings, tmp_path):
    bare = shutil.copytree(recordings[0], tmp_path / "bare", ignore=shutil.ignore_patterns("uwb0"))
    for paths, solo, cause in (
        (recordings[:1], False, "two recordings, not 1"),
        ([*recordings, bare], False, "two recordings, not 3"),
        ([bare, bare], False, "mav0/uwb0/data.csv"),
        (recordings, True, "leave out --solo"),
    ):
        with pytest.raises(InputError, match=cause):
            replay_recordings(list(map(str, paths)), tmp_path / "out", Settings(), estimator="baseline", solo=solo)
    assert not (tmp_path / "out").exists()
    with pytest.raises(InputError, match="two drones, not 3"):
        simulate("climb", tmp_path / "out", drones=3)

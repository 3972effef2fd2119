"""What a teammate may change in a coupled drone's odometry. The drone flies along x at 1 m/s, beside its teammate."""

from types import SimpleNamespace

import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_core.errors import InputError
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.settings.loading import load_settings
from d2swarm_estimation.alignment import UncertainPose, around
from d2swarm_vins.admm.coupling import Coupling

STEP_NS, STEP_S, STEREO_M2 = 100_000_000, 0.1, 0.002**2


def position_errors(cameras, own_drift, their_drift):
    """Along y, at each step of 30 s. Drifts are in m/s."""
    window, rng = SimpleNamespace(frames=[{"id": 0}], origin=np.zeros(3)), np.random.default_rng(0)
    coupling, errors = Coupling(window), []
    for step in range(1, 301):
        t = step * STEP_S
        coupling.follow(Tracks(step * STEP_NS, True, np.tile(np.arange(9), cameras), None, None), speed=1.0)
        errors.append(own_drift * t + window.origin[1])
        position = np.array([t, errors[-1], 0.0])
        if step % 4 == 0:
            T = lie.pose(np.eye(3), np.array([0, errors[-1] - their_drift * t, 0]) + rng.normal(0, 0.005, 3))
            coupling.update(
                2, 1, STEREO_M2 * t, UncertainPose(T, around(position, np.repeat([1e-6, 1e-4], 3))), position
            )
    return np.array(errors)


def test_one_camera_is_held_by_a_stereo_teammate_without_a_jump():
    errors = position_errors(1, own_drift=0.004, their_drift=0.0)
    assert abs(errors[-1]) < 0.3 * 0.004 * 30
    assert np.abs(np.diff(errors)).max() <= (0.004 + 0.03) * STEP_S + 1e-9


@pytest.mark.parametrize(("cameras", "their_drift"), [(1, 0.2), (2, 0.2), (2, 0.004)])
def test_a_teammate_that_drifts_fast_or_is_no_surer_changes_nothing(cameras, their_drift):
    assert np.abs(position_errors(cameras, 0.0, their_drift)).max() < 1e-3


def test_coupling_needs_consensus():
    with pytest.raises(InputError, match="needs consensus"):
        load_settings(None, ["vins.coupled=true", "vins.consensus=false"])

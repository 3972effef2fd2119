import numpy as np
import pytest

from d2swarm_core.errors import InputError
from d2swarm_core.messages.sensors import Scan
from d2swarm_sim.lidar import rays
from d2swarm_sim.lidar.scenarios import SCENARIOS, forest


def scans(drone):
    return [message for message in drone.messages() if isinstance(message, Scan)]


def test_rays_hit_the_ground_a_box_and_a_cylinder():
    box = rays.solids(np.array([[5.0, 0, 1]]), (1, 1, 1), 70, is_round=False)
    trunk = rays.solids(np.array([[-4.0, 0.3, 1]]), (0.5, 0.5, 2), 90, is_round=True)
    T = np.eye(4)
    T[2, 3] = 1.5
    directions = np.array([[1.0, 0, 0], [-1, 0, 0], [0, 0.8, -0.6], [0, 1, 0]])
    ranges, reflectivity = rays.cast(np.concatenate([box, trunk]), np.array([T, T]), directions, 0.1, 40.0)
    np.testing.assert_allclose(ranges, [4, 3.6, 2.5, 40])
    assert reflectivity[:2].tolist() == [70, 90]


@pytest.mark.parametrize("name", SCENARIOS)
def test_forty_drones_never_touch(name):
    tracks = SCENARIOS[name](40, 40)[0].world.tracks
    distances = np.linalg.norm(tracks[:, :, None] - tracks[:, None], axis=3) + 9 * np.eye(tracks.shape[1])
    assert distances.min() > 0.6 and tracks[..., 2].min() > 0.5


def test_a_teammate_shows_as_bright_points_where_it_is():
    first, second = forest(2, 1, view="narrow", points=20_000)[0], forest(2, 1)[1]
    for observer, other in (first, first), (second, first):
        scan = scans(observer)[3]
        bright = scan.reflectivity > 200
        stamps = scan.t_ns + (scan.offsets_s[bright] * 1e9).astype(np.int64)
        T = observer.flight.poses(stamps) @ observer.rig.T_imu_lidar
        points = np.einsum("nij,nj->ni", T[:, :3, :3], scan.points[bright]) + T[:, :3, 3]
        on_it = np.linalg.norm(points - other.flight.poses(stamps)[:, :3, 3], axis=1) < 0.3
        assert on_it.any() == (observer is not other)


def test_the_seed_alone_decides():
    same, again, other = (scans(forest(2, 0.5, seed, points=500)[0])[0].points for seed in (1, 1, 2))
    assert np.array_equal(same, again) and not np.array_equal(same, other)


@pytest.mark.parametrize("arguments", [{"count": 101}, {"count": 2, "view": "wide"}])
def test_impossible_requests_are_refused(arguments):
    with pytest.raises(InputError):
        forest(seconds=1, **arguments)

from dataclasses import replace

import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, normalised
from d2swarm_core.lenses import Equidistant
from d2swarm_core.messages.baseline import PAIR_VIEWS
from d2swarm_core.messages.sensors import KEYFRAME_IMAGES, Images
from d2swarm_core.messages.tracks import TRACKS, Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_frontend.pair.matcher import PairMatcher
from d2swarm_sim.climb.scenario import downward_rig
from d2swarm_sim.climb.terrain import Terrain, TerrainCamera

(CAMERA,) = downward_rig(0.0).cameras
FISHEYE = replace(CAMERA, lens=Equidistant(300.0, 300.0, 319.5, 239.5), height=480)
BEARINGS = CAMERA.lens.unproject(np.random.default_rng(0).uniform((60, 40), (580, 360), (200, 2)))
HERE = lie.pose(np.eye(3), np.array([0.0, 0.0, 40.0]))


@pytest.fixture(scope="module")
def terrain():
    return Terrain(0)


def matcher_at(terrain, drone, camera, T_world_imu):
    """A matcher that has had one keyframe, tracks first, and the view that it sent."""
    matcher = PairMatcher(drone, Rig((camera,)), Settings())
    image = TerrainCamera(terrain, camera, np.random.default_rng(drone)).expose(T_world_imu)
    assert not matcher.receive(TRACKS, Tracks(NS_PER_S, True, np.arange(200), np.zeros(200, np.uint8), BEARINGS), 0)
    ((_, view),) = matcher.receive(KEYFRAME_IMAGES, Images(NS_PER_S, (image,)), 0)
    return matcher, view


@pytest.mark.parametrize(("camera", "yaw"), [(CAMERA, 0.1), (FISHEYE, 2.0)])
def test_tracks_are_found_in_the_other_view_to_a_fraction_of_a_pixel(terrain, camera, yaw):
    there = lie.pose(lie.so3_exp(np.array([0.1, -0.05, yaw])), np.array([1.0, 7.0, 42.0]))
    matcher, view = matcher_at(terrain, 1, CAMERA, HERE)[0], matcher_at(terrain, 2, camera, there)[1]
    ((_, found),) = matcher.receive(PAIR_VIEWS.incoming, view, 0)
    T = HERE @ CAMERA.T_imu_camera
    xy = terrain.hits(T[:3, 3], BEARINGS[found.track_ids] @ T[:3, :3].T)
    true = lie.transform(lie.inverse(there @ camera.T_imu_camera), np.column_stack([xy, terrain.elevation(xy)]))
    errors_px = found.focal_px * np.linalg.norm(found.bearings - normalised(true), axis=1)
    assert len(errors_px) > 100 and np.median(errors_px) < 0.2 and np.mean(errors_px > 1) < 0.03


def test_another_place_gives_no_sightings_and_a_damaged_view_a_warning(terrain):
    matcher = matcher_at(terrain, 1, CAMERA, HERE)[0]
    view = matcher_at(Terrain(1), 2, CAMERA, HERE)[1]
    for damaged in (replace(view, jpeg=view.jpeg[:50]), replace(view, jpeg=b""), replace(view, focal_px=0.0)):
        ((_, event),) = matcher.receive(PAIR_VIEWS.incoming, damaged, 0)
        assert "A view from uav2 is ignored" in event.text
    assert len(matcher.receive(PAIR_VIEWS.incoming, view, 0)[0][1].track_ids) < 3
    assert not matcher.receive(PAIR_VIEWS.incoming, view, 0), "a keyframe counts once"

"""Lenses and rolling shutters that differ from the calibration, on simulated tracks."""

from dataclasses import replace

import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, normalised
from d2swarm_core.lenses import DoubleSphere, Equidistant, RadialTangential
from d2swarm_core.messages.odometry import ODOMETRY
from d2swarm_core.messages.refinement import CAMERA_REFINEMENT
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.rig import Camera, Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.observations import ObservationModel
from d2swarm_sim.camera_drone import camera_drones
from d2swarm_vins.admm.estimator import SwarmVins
from d2swarm_vins.msckf.disc import DiscVio
from d2swarm_vins.window import odometer
from visual_swarm import Pilot


def photographed(pilot, lenses, readout_s):
    """The tracks as true lenses with a rolling shutter would give them, read with the calibration's lenses."""
    rng = np.random.default_rng(0)

    def change(tracks):
        bearings = tracks.bearings.copy()
        for k, (camera, lens) in enumerate(zip(pilot.drone.rig.cameras, lenses, strict=True)):
            if (rows := tracks.cameras == k).any():
                points = pilot.tracker.landmarks[pilot.tracker.landmark_indices(tracks.ids[rows])]
                pixels = lens.project(bearings[rows])
                t_ns = tracks.t_ns + (readout_s * NS_PER_S * (pixels[:, 1] / (camera.height - 1) - 0.5)).astype(int)
                T = lie.inverse(pilot.drone.flight.poses(t_ns) @ camera.T_imu_camera)
                pixels = lens.project(np.einsum("nij,nj->ni", T[:, :3, :3], points) + T[:, :3, 3])
                bearings[rows] = camera.lens.unproject(pixels + rng.normal(0, 0.2, pixels.shape))
        return replace(tracks, bearings=bearings)

    return change


@pytest.mark.parametrize("kind", [SwarmVins, DiscVio])
def test_focal_lengths_and_the_readout_time_are_found(kind):
    (drone,) = camera_drones(1, 8.0)
    stated = drone.rig.cameras[0].lens
    lenses = [replace(stated, fx=stated.fx * zoom, fy=stated.fy * zoom) for zoom in (1.005, 0.995)]
    pilots = [Pilot(drone), Pilot(drone)]
    for pilot, calibrate in zip(pilots, (True, False), strict=True):
        pilot.vins = kind(1, drone.rig, Settings(vins={"calibrate": calibrate}))
        pilot.fly(photographed(pilot, lenses, 0.03))
    refined = pilots[0].published[CAMERA_REFINEMENT][-1].applied_to(drone.rig)
    assert [camera.lens.fx for camera in refined.cameras] == pytest.approx([lens.fx for lens in lenses], rel=0.001)
    assert refined.camera_readout_s == pytest.approx(0.03, abs=0.004)
    assert pilots[0].ate() < 0.5 * pilots[1].ate() and not pilots[1].published[CAMERA_REFINEMENT]


def test_rest_leaves_the_timing_alone():
    pilot = Pilot(camera_drones(1, 4.0, rest_s=20.0)[0], noise_px=0.1).fly()
    refinement = pilot.published[CAMERA_REFINEMENT][-1]
    assert abs(refinement.time_offset_s) < 0.002 and abs(refinement.readout_s) < 0.002


@pytest.mark.parametrize(
    "lens",
    [
        RadialTangential(458.0, 457.0, 367.0, 248.0, -0.28, 0.07),
        Equidistant(190.0, 190.0, 370.0, 245.0, 0.003),
        DoubleSphere(157.0, 157.0, 370.0, 245.0, -0.17, 0.59),
    ],
)
def test_the_table_of_a_lens_agrees_with_the_lens(lens):
    pixels, step = np.random.default_rng(0).uniform([130, 20], [620, 460], (200, 2)), np.array([0.004, -0.003, 0.002])
    tracks = Tracks(0, True, np.arange(200), np.zeros(200, np.uint8), lens.unproject(pixels))
    rows = ObservationModel(Rig((Camera(lens, 752, 480, np.eye(4)),)), 0.5).observations(tracks)
    corrected = normalised(rows["bearing"] + step @ rows["by_lens"][:, :, :3])
    np.testing.assert_allclose(lens.stepped(step).project(corrected), pixels, atol=0.03)
    np.testing.assert_allclose(rows["row"], pixels[:, 1] / 479 - 0.5, atol=1e-3)


def test_moving_the_origin_in_flight_moves_no_pose(monkeypatch):
    (drone,) = camera_drones(1, 4.0)
    plain = Pilot(drone).fly()
    monkeypatch.setattr(odometer, "_FAR_FROM_ORIGIN_M", 2.0)
    recentred = Pilot(drone).fly()
    assert recentred.vins.odometer.window.origin.any() and len(recentred.published[ODOMETRY]) > 40
    np.testing.assert_allclose(recentred.positions, plain.positions, atol=1e-4)

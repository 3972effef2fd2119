import gtsam
import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_core.arrays import normalised
from d2swarm_sim.camera_drone import camera_drones
from d2swarm_sim.tracks import SimulatedTracker, room_landmarks


@pytest.mark.parametrize("rest_s", [0.0, 0.5])
def test_gtsam_integrates_the_imu_to_the_true_pose(rest_s):
    (drone,) = camera_drones(1, 3.0, seed=4, rest_s=rest_s, imu_noise=0)
    imu = drone.imu.samples
    summed = gtsam.PreintegratedImuMeasurements(gtsam.PreintegrationParams.MakeSharedU(9.81))
    for k in range(len(imu.t_ns) - 1):
        summed.integrateMeasurement(imu.accel[k : k + 2].mean(0), imu.gyro[k : k + 2].mean(0), 0.005)
    first = gtsam.NavState(gtsam.Pose3(drone.flight.pose(imu.t_ns[0])), drone.flight.velocities(imu.t_ns[:1])[0])
    last = summed.predict(first, gtsam.imuBias.ConstantBias()).pose().matrix()
    truth = drone.flight.pose(imu.t_ns[-1])
    assert np.linalg.norm(truth[:3, 3] - first.position()) > 0.3
    np.testing.assert_allclose(last[:3, :3], truth[:3, :3], atol=1e-3)
    np.testing.assert_allclose(last[:3, 3], truth[:3, 3], atol=0.02)


def test_tracks_point_at_their_landmarks_and_never_return():
    (drone,) = camera_drones(1, 3.0)
    tracker = SimulatedTracker(drone, room_landmarks(), noise_px=0.0)
    seen, alive = set(), set()
    for tracks in tracker.frames():
        T_world_camera = drone.flight.pose(tracks.t_ns) @ np.array([c.T_imu_camera for c in drone.rig.cameras])
        points = tracker.landmarks[tracker.landmark_indices(tracks.ids)]
        for camera, T in enumerate(T_world_camera):
            rows = tracks.cameras == camera
            expected = normalised(lie.transform(lie.inverse(T), points[rows]))
            np.testing.assert_allclose(tracks.bearings[rows], expected, atol=1e-8)
        ids = set(tracks.ids.tolist())
        assert len(ids) > 80
        assert not (ids - alive) & seen
        assert tracks.is_keyframe or (ids <= alive and not tracks.cameras.any())
        seen, alive = seen | ids, ids


def test_a_longer_flight_begins_the_same():
    short, long = (SimulatedTracker(camera_drones(1, s, 3)[0], room_landmarks()).messages() for s in (0.5, 1.0))
    for a, b in zip(short, long, strict=False):
        np.testing.assert_equal(vars(a), vars(b))

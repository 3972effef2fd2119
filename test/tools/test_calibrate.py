"""`d2swarm calibrate`."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import waved_lidar
from d2swarm_core.arrays import normalised
from d2swarm_core.errors import InputError
from d2swarm_core.lenses import DoubleSphere, RadialTangential
from d2swarm_core.lie import pose
from d2swarm_core.rig import Camera
from d2swarm_core.settings import Settings
from d2swarm_estimation.tables import FRAME
from d2swarm_io.calibration import Calibration, load_rig, save_calibration
from d2swarm_tools.calibrate import calibrate
from d2swarm_tools.calibrate.observations import PIXEL
from d2swarm_tools.calibrate.reprojection import CAMERA_SIZE, Reprojection, State
from d2swarm_tools.commands.calibrate import command
from ros_messages import Messages


def assert_within_sigmas(estimate, T, degrees, metres):
    turn = Rotation.from_matrix(estimate.T_imu_sensor[:3, :3] @ T[:3, :3].T).as_rotvec()
    shift = (estimate.T_imu_sensor - T)[:3, 3]
    assert np.degrees(np.linalg.norm(turn)) < degrees and np.linalg.norm(shift) < metres
    assert (np.abs([*turn, *shift]) < 4 * estimate.sigmas[:6]).all()


def test_the_jacobians_are_those_of_finite_differences():
    rng, frames = np.random.default_rng(0), np.zeros(3, FRAME)
    frames["R"] = Rotation.from_rotvec(rng.normal(0, 0.1, (3, 3))).as_matrix()
    frames["p"], frames["v"], frames["turn_rate"] = rng.normal(0, 0.3, (3, 3, 3))
    lenses = RadialTangential(400, 410, 320, 240, -0.2, 0.05, 1e-3, 1e-3), DoubleSphere(300, 300, 320, 240, -0.2, 0.6)
    poses = pose(Rotation.from_rotvec(rng.normal(0, 0.1, (2, 3))).as_matrix(), rng.normal(0, 0.1, (2, 3)))
    cameras = tuple(Camera(lens, 640, 480, T) for lens, T in zip(lenses, poses, strict=True))
    state = State(
        frames, normalised(rng.normal((0, 0, 1), 0.1, (4, 3))), rng.uniform(0.2, 0.5, 4), cameras, np.zeros(2)
    )
    rows, hosts = np.zeros(24, PIXEL), np.array([0, 1, 2, 0])
    rows["landmark"], rows["frame"], rows["camera"] = np.indices((4, 3, 2)).reshape(3, -1)
    rows["pixel"] = rng.uniform(0, 480, (24, 2))
    seen = Reprojection(state, rows, hosts)
    jacobian = np.hstack([each.toarray() for each in seen.jacobians(np.ones(24))])
    for column, step in zip(jacobian.T, 1e-6 * np.eye(jacobian.shape[1]), strict=True):
        of_poses, of_calibration, of_landmarks = np.split(step, [18, 18 + 2 * CAMERA_SIZE + 2])
        moved = state.stepped(
            np.pad(of_poses.reshape(3, 6), ((0, 0), (0, 9))), of_calibration, of_landmarks.reshape(4, 3)
        )
        assert np.allclose((Reprojection(moved, rows, hosts).errors - seen.errors).ravel() / 1e-6, column, atol=0.01)


def test_real_cameras_from_lenses_alone(shared, tmp_path):
    clip = shared / "data/euroc_MH_01_30s"
    true = load_rig(clip)
    cameras = tuple(replace(camera, T_imu_camera=np.eye(4)) for camera in true.cameras)
    save_calibration(Calibration(replace(true, cameras=cameras, camera_time_offset_s=0.1)), tmp_path / "lenses.yaml")
    result = calibrate(f"{clip}@0:6", tmp_path / "lenses.yaml", Settings())
    for estimate, camera in zip(result.estimates, true.cameras, strict=True):
        assert_within_sigmas(estimate, camera.T_imu_camera, 1.5, 0.06)
    assert abs(result.calibration.rig.camera_time_offset_s) < 0.002
    assert "Turn it more about the IMU's" in result.missing_motion[0]


def test_a_lidar_without_tf_and_its_file(tmp_path, capsys):
    bag = Messages().write(waved_lidar.events(5, late_s=-0.15)[1:], tmp_path / "bag")
    command(str(bag), tmp_path / "found.yaml")
    assert "lever arm" in capsys.readouterr().out
    (estimate,) = calibrate(f"{bag}@0:4", tmp_path / "found.yaml", Settings()).estimates
    for T in (estimate.T_imu_sensor, load_rig(tmp_path / "found.yaml").T_imu_lidar):
        assert_within_sigmas(
            replace(estimate, T_imu_sensor=T), pose(waved_lidar.MOUNT.as_matrix(), waved_lidar.LEVER), 0.3, 0.02
        )
    assert estimate.time_offset_s == pytest.approx(0.15, abs=0.002)


def test_at_rest_nothing_is_written(shared, tmp_path):
    with pytest.raises(InputError, match="motion is too little"):
        command(f"{shared}/data/euroc_MH_01_30s@20:23", tmp_path / "found.yaml")
    assert not list(tmp_path.iterdir())

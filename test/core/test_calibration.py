"""Every dialect loads, those of one rig agree, and mistakes in a file are named."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from d2swarm_core.errors import InputError
from d2swarm_core.lenses import DoubleSphere, Equidistant, ExtendedUnified, RadialTangential, Unified
from d2swarm_core.lie import inverse, pose, transform
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_core.rig import Camera, ImuNoise, Rig
from d2swarm_io.calibration import load_calibration, load_rig, rig_to_files, save_calibration, save_rig
from d2swarm_io.calibration.ros import TransformTree, rig_from_ros
from rewrites import made_up_clip, of_type, opened, write_folder, write_kalibr
from ros_messages import Messages
from saved_forms import FORMS

EUROC = [
    "kalibr_openvins/euroc_mav",
    "vins_fusion/euroc_stereo_imu_config.yaml",
    "vins_fusion/euroc_mono_imu_config.yaml",
    "basalt/euroc_ds_calib.json",
    "basalt/euroc_eucm_calib.json",
    "orb_slam3/EuRoC.yaml",
    "orb_slam3/EuRoC_pre_1.0.yaml",
]
TUM_VI = [
    "basalt/tumvi_512_ds_calib.json",
    "orb_slam3/TUM-VI.yaml",
    "d2slam_tum/tum_single.yaml",
    "d2slam_tum/camchain-imucam-imucalib.yaml",
]
SAME_RIG = [("../euroc_MH_01_30s", each) for each in EUROC] + [("kalibr_openvins/tum_vi", each) for each in TUM_VI]
CLIP = made_up_clip(1)


def some_pose(seed):
    return pose(Rotation.random(random_state=seed).as_matrix(), np.random.default_rng(seed).normal(0, 0.1, 3))


@pytest.mark.parametrize(("reference", "other"), SAME_RIG)
def test_dialects_of_one_rig_see_a_point_at_the_same_pixel(reference, other, shared):
    rigs = [load_rig(shared / "data/calibration" / name) for name in (reference, other)]
    assert len(rigs[1].cameras) == (1 if "mono" in other else 2)
    for first, second in zip(*(rig.cameras for rig in rigs), strict=False):
        pixels = np.random.default_rng(0).uniform(0.15, 0.85, (200, 2)) * (first.width, first.height)
        points = transform(inverse(second.T_imu_camera) @ first.T_imu_camera, 3 * first.lens.unproject(pixels))
        # The files come from separate calibrations, which differ by this much.
        assert np.abs(second.lens.project(points) - pixels).max() < 0.015 * first.lens.pixels_per_radian
        assert np.abs(first.T_imu_camera - second.T_imu_camera)[:3, 3].max() < 0.008


@pytest.mark.parametrize(
    ("name", "offset_s", "gyro_noise"),
    [
        ("kalibr_openvins/rs_t265", 0.0056186, 0.00054167),
        ("kalibr_openvins/uzhfpv_indoor", -0.0166846, 0.00016968),
        ("basalt/t265_kb4_calib.json", 0.002124, 0.00226),
        ("d2slam_realsense", 0.001, ImuNoise().gyro),
        ("d2slam_quadcam/quadcam_single.yaml", -0.186, ImuNoise().gyro),
    ],
)
def test_time_offsets_and_noise(name, offset_s, gyro_noise, shared):
    rig = load_rig(shared / "data/calibration" / name)
    assert (rig.camera_time_offset_s, rig.imu.gyro) == pytest.approx((offset_s, gyro_noise), rel=1e-4)


@pytest.mark.parametrize(
    "name",
    ["quadcam_single.yaml", "quad_cam_calib-camchain-imucam.yaml", "quad_cam_calib-camchain-imucam-7-inch-n3.yaml"],
)
def test_the_quad_cameras_look_outwards_and_hang_upside_down(name, shared):
    poses = np.array(
        [camera.T_imu_camera for camera in load_rig(shared / "data/calibration/d2slam_quadcam" / name).cameras]
    )
    outwards = poses[:, :3, 3] - poses[:, :3, 3].mean(axis=0)
    assert (np.sum(outwards * poses[:, :3, 2], axis=1) > 0.95 * np.linalg.norm(outwards, axis=1)).all()
    assert (poses[:, 2, 1] > 0.99).all()  # down in the image is up in the world


def test_the_real_fisheye_image_is_lit_past_180_degrees(shared):
    folder = shared / "data/calibration/d2slam_quadcam"
    camera, image = load_rig(folder / "quadcam_single.yaml").cameras[0], cv2.imread(str(folder / "fisheye.jpg"), 0)
    assert image.shape == (camera.height, camera.width)
    rows, columns = np.nonzero(image > 100)
    bearings = camera.lens.unproject(np.column_stack([columns, rows]).astype(float))
    assert np.isfinite(bearings).mean() > 0.99
    assert 95 < np.degrees(np.arccos(np.nanmin(bearings[:, 2]))) < 120


def test_the_other_real_files(shared):
    folder = shared / "data/calibration"
    for name, position in (("mid360", (-0.011, -0.02329, 0.04412)), ("velodyne", (0, 0, 0.28))):
        assert np.allclose(load_rig(folder / f"fast_lio/{name}.yaml").T_imu_lidar, pose(np.eye(3), np.array(position)))
    lens = load_calibration(folder / "ros_camera_info").rig.cameras[0].lens
    assert np.isfinite(lens.unproject(np.array([[0.0, 0], [639, 0], [0, 479], [639, 479]]))).all()
    with pytest.raises(InputError, match=r"several calibrations: avia\.yaml, mid360\.yaml"):
        load_rig(folder / "fast_lio")
    with pytest.raises(InputError, match="only a part"):
        load_rig(folder / "vins_fusion/cam0_mei.yaml")


def test_a_saved_rig_comes_back(tmp_path):
    centre, mask = (300.0, 301.0, 32.0, 24.0), np.tri(48, 64, dtype=np.uint8) * 255
    lenses = [
        RadialTangential(*centre, -0.2, 0.1, 1e-4, 1e-5),
        RadialTangential(*centre, -0.2, 0.1, 1e-4, 1e-5, 0.01),
        RadialTangential(*centre, -0.2, 0.1, 1e-4, 1e-5, 0.01, 0.02, 0.03, 0.04),
        Equidistant(*centre, 0.01, 0.02, 0.03, 0.04),
        Unified(*centre, 1.5, 0.1, 0.2, 0.003, 0.004),
        DoubleSphere(*centre, -0.2, 0.6),
        ExtendedUnified(*centre, 0.6, 1.1),
    ]
    cameras = [Camera(lens, 64, 48, some_pose(n), mask if n == 2 else None) for n, lens in enumerate(lenses)]
    rig = Rig(tuple(cameras), ImuNoise(1e-3, 2e-3, 3e-5, 4e-4), -0.012, some_pose(9))
    save_rig(rig, tmp_path / "rig.yaml")
    loaded = load_calibration(tmp_path / "rig.yaml")
    assert [camera.lens for camera in loaded.rig.cameras] == lenses
    assert np.allclose([each.T_imu_camera for each in loaded.rig.cameras], [each.T_imu_camera for each in cameras])
    assert np.array_equal(loaded.rig.cameras[2].mask, mask)
    assert (loaded.rig.imu, loaded.rig.camera_time_offset_s, loaded.warnings) == (rig.imu, -0.012, ())
    assert rig_to_files(rig, "rig.yaml") == {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    chain = yaml.safe_load((tmp_path / "rig.yaml").read_text())
    assert list(chain) == [f"cam{n}" for n in range(7)]  # Kalibr counts the cameras by these keys
    assert np.allclose(chain["cam0"]["T_cam_imu"] @ cameras[0].T_imu_camera, np.eye(4))
    save_rig(replace(rig, cameras=()), tmp_path / "rig.yaml")
    assert np.allclose(load_rig(tmp_path / "rig.yaml").T_imu_lidar, rig.T_imu_lidar)


def changed_chain(tmp_path, change):
    path = write_kalibr(CLIP, tmp_path / "camchain.yaml")
    chain = yaml.safe_load(path.read_text())
    change(chain["cam0"])
    path.write_text(yaml.safe_dump(chain))
    return path


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("T_cam_imu", some_pose(0).T.tolist(), "cam0.T_cam_imu: the last row"),
        ("T_cam_imu", np.diag([1, 1, -1, 1]).tolist(), "mirror"),
        ("T_cam_imu", np.diag([1, 1, 0.9, 1]).tolist(), "not a rotation"),
        ("T_cam_imu", pose(np.eye(3), np.array([55, 0, 0])).tolist(), "in metres"),
        ("T_cam_imu", None, "not where the cameras are"),
        ("intrinsics", [458, 654, 457, 296, 367, 215, 248, 375], "decimals with a point"),
        ("intrinsics", [0.5, 0.8, 0.5, 0.5], "in pixels"),
        ("intrinsics", [50, 50, 367, 248], "outside the 64x48 image"),
        ("intrinsics", [50, 50, "x", 24], "'x' is not a usable number"),
        ("distortion_model", "fov", "'fov' is not supported"),
        ("distortion_coeffs", [0.1, 0.2], "2 coefficients"),
        ("camera_model", "ocam", "not supported"),
        ("timeshift_cam_imu", 15, "another unit"),
        ("resolution", [100_000, 100_000], "image size"),
        ("mask", "none.png", "no file 'none.png'"),
        ("d2swarm", {"format": 2}, "Upgrade d2swarm"),
    ],
)
def test_mistakes_in_a_file_are_named(key, value, words, tmp_path):
    with pytest.raises(InputError, match=words):
        load_rig(changed_chain(tmp_path, lambda camera: camera.update({key: value})))


def test_a_chain_with_inverted_transforms_is_corrected(tmp_path):
    rig = load_rig(write_kalibr(CLIP, tmp_path / "camchain.yaml"))
    save_rig(rig, tmp_path / "camchain.yaml")
    (tmp_path / "inverted.yaml").write_text((tmp_path / "camchain.yaml").read_text().replace("T_cam_imu", "T_imu_cam"))
    calibration = load_calibration(tmp_path / "inverted.yaml")
    assert np.allclose(calibration.rig.cameras[1].T_imu_camera, rig.cameras[1].T_imu_camera)
    assert "inverted; corrected" in calibration.warnings[0]


def test_vins_mono_with_a_fisheye(tmp_path):
    (tmp_path / "mono.yaml").write_text(
        "%YAML:1.0\nmodel_type: KANNALA_BRANDT\nimage_width: 512\nimage_height: 512\nimage_topic: /cam\ntd:0.004\n"
        "projection_parameters: {k2: 0.1, k3: 0.2, k4: 0.3, k5: 0.4, mu: 190, mv: 191, u0: 254, v0: 256}\n"
        "extrinsicRotation: !!opencv-matrix\n  data: [0, -1, 0, 1, 0, 0, 0, 0, 1]\n"
        "extrinsicTranslation: !!opencv-matrix\n  data:[0.1, 0.2, 0.3]\n"
    )
    calibration = load_calibration(tmp_path / "mono.yaml")
    (camera,) = calibration.rig.cameras
    assert camera.lens == Equidistant(190, 191, 254, 256, 0.1, 0.2, 0.3, 0.4)
    assert np.allclose(camera.T_imu_camera @ (1, 0, 0, 1), (0.1, 1.2, 0.3, 1))
    assert (calibration.rig.camera_time_offset_s, calibration.camera_topics) == (0.004, ("/cam",))


@pytest.mark.parametrize("name", ["image_raw", "image_rect"])
def test_a_stereo_pair_in_one_frame_is_as_opencv_rectified_it(name):
    messages, tree, sensor, T_imu_left = Messages(), TransformTree(), CLIP.sensors[0], some_pose(1)
    K, D = messages.camera_info("", sensor).k.reshape(3, 3), np.array(sensor["distortion_coefficients"])
    T_right_left = pose(Rotation.from_rotvec([0.02, -0.03, 0.01]).as_matrix(), np.array([-0.1, 0.004, 0.002]))
    R, p = T_right_left[:3, :3].copy(), T_right_left[:3, 3:].copy()
    R0, R1, P0, P1, *_ = cv2.stereoRectify(K, D, K, D, (64, 48), R, p)
    tree.add(messages.transforms(("/imu", "left", T_imu_left)))
    infos = [messages.camera_info("left", sensor, R0, P0), messages.camera_info("left", sensor, R1, P1)]
    cameras = rig_from_ros("imu", infos, None, tree, [f"/left/{name}", f"/right/{name}"]).rig.cameras
    point = np.array([[0.2, -0.1, 2.0]])
    for camera, T, P in zip(cameras, (np.eye(4), T_right_left), (P0, P1), strict=True):
        raw = cv2.projectPoints(transform(T, point), np.zeros(3), np.zeros(3), K, D)[0].ravel()
        rectified = P @ np.append(R0 @ point[0], 1)
        seen = camera.lens.project(transform(inverse(camera.T_imu_camera) @ T_imu_left, point))
        assert np.allclose(seen, raw if name == "image_raw" else rectified[:2] / rectified[2], atol=1e-6)
    with pytest.raises(InputError, match="frames known: imu, left"):
        rig_from_ros("base_link", infos, None, tree)


@pytest.mark.parametrize("form", FORMS)
def test_a_chain_means_the_same_however_it_was_saved(form, tmp_path):
    chain = yaml.safe_load(write_kalibr(CLIP, tmp_path / "camchain.yaml").read_text())
    text = yaml.safe_dump({"cam0": chain["cam0"] | {"timeshift_cam_imu": -0.25}}, default_flow_style=None, width=60)
    (tmp_path / "plain.yaml").write_text(text)
    (tmp_path / "saved.yaml").write_bytes(FORMS[form](text))
    assert rig_to_files(load_rig(tmp_path / "saved.yaml"), "a") == rig_to_files(load_rig(tmp_path / "plain.yaml"), "a")


def test_d2slams_direction_comes_from_its_chain_before_its_default(shared, tmp_path):
    chain = shared / "data/calibration/d2slam_tum/camchain-imucam-imucalib.yaml"
    poses, content = [camera.T_imu_camera for camera in load_rig(chain).cameras], yaml.safe_load(chain.read_text())
    (tmp_path / "d2slam.yaml").write_text("calib_file_path: chain.yaml")

    def read(changes):
        cameras = {name: entry | change for (name, entry), change in zip(content.items(), changes, strict=True)}
        (tmp_path / "chain.yaml").write_text(yaml.safe_dump(cameras))
        calibration = load_calibration(tmp_path / "d2slam.yaml")
        assert np.allclose([camera.T_imu_camera for camera in calibration.rig.cameras], poses)
        return calibration.warnings

    inverted = [{"T_cam_imu": T.tolist()} for T in poses]
    assert read([{}, {}]) == read(inverted) == ()
    assert "has no extrinsic_parameter_type" in read([{}, {"T_cn_cnm1": None}])[0]


def test_the_sides_of_a_pair_show_an_inverted_chain(tmp_path):
    looking_along_y, chain = Rotation.from_euler("x", -90, degrees=True).as_matrix(), {}
    for n, (side, x) in enumerate((("left", -0.1), ("right", 0.1))):
        chain[f"cam{n}"] = yaml.safe_load(write_kalibr(CLIP, tmp_path / "chain.yaml").read_text())["cam0"]
        chain[f"cam{n}"] |= {"rostopic": f"/{side}", "T_cam_imu": pose(looking_along_y, np.array([x, 0, 0])).tolist()}
    (tmp_path / "chain.yaml").write_text(yaml.safe_dump(chain))
    calibration = load_calibration(tmp_path / "chain.yaml")
    assert np.allclose(calibration.rig.cameras[1].T_imu_camera[:3, 2:].T, [(0, 1, 0), (0.1, 0, 0)])
    assert "inverted; corrected" in calibration.warnings[0]


@pytest.mark.parametrize(("depth", "cameras"), [("", 2), ("RGBD.DepthMapFactor: 1000.0", 1)])
def test_an_orb_slam_depth_camera_is_one_camera(depth, cameras, tmp_path):
    values = {"Camera1.fx": 600, "Camera1.fy": 600, "Camera1.cx": 320, "Camera1.cy": 240, "Stereo.b": 0.07}
    (tmp_path / "orb.yaml").write_text(yaml.safe_dump(values | {"Camera.width": 640, "Camera.height": 480}) + depth)
    assert len(load_calibration(tmp_path / "orb.yaml").rig.cameras) == cameras


@pytest.mark.parametrize("program", ["kalibr", "openvins"])
def test_an_imus_scale_is_undone_and_saved(program, tmp_path):
    rng, C = np.random.default_rng(0), Rotation.from_rotvec([0.02, -0.03, 0.01]).as_matrix()
    Mg, Ma, A = (
        np.eye(3) + np.tril(rng.normal(0, 0.03, (3, 3))),
        np.diag([1.05, 0.97, 1.02]),
        rng.normal(0, 0.003, (3, 3)),
    )
    entries = {
        "kalibr": {
            "gyroscopes": {"M": Mg.tolist(), "A": A.tolist(), "C_gyro_i": C.tolist()},
            "accelerometers": {"M": Ma.tolist()},
        },
        "openvins": {"Tw": Mg.tolist(), "R_IMUtoGYRO": C.tolist(), "Tg": (A @ C).tolist(), "Ta": Ma.tolist()},
    }
    folder = write_folder(CLIP, tmp_path / "flight")
    chain = write_kalibr(CLIP, tmp_path / "camchain-imucam.yaml")
    (tmp_path / "imu.yaml").write_text(yaml.safe_dump({"imu0": {"gyroscope_noise_density": 1e-3} | entries[program]}))
    calibration = replace(load_calibration(chain), pairs_strictly=True)
    save_calibration(replace(calibration, rig=replace(calibration.rig, camera_readout_s=0.02)), folder / "saved.yaml")
    recording = opened(folder, folder / "saved.yaml")
    true = of_type(recording, ImuSamples)[0]
    assert np.allclose(np.r_[Mg @ C @ true.gyro[0] + A @ C @ true.accel[0], Ma @ true.accel[0]], CLIP.imu[0])
    assert (recording.rig.camera_readout_s, recording.calibration.pairs_strictly) == (0.02, True)

"""The settings of VINS-Fusion, VINS-Mono and D2SLAM. `body_T_cam` is the camera's pose; IMU time = image time + td.

Their IMU noise values are weights that were tuned for those programs, so they are not read.
"""

from dataclasses import replace

from d2swarm_core.arrays import Array
from d2swarm_core.lenses import Equidistant, Lens, RadialTangential, Unified
from d2swarm_core.limits import MAX_CAMERAS
from d2swarm_core.rig import Camera, Rig
from d2swarm_io.calibration import kalibr
from d2swarm_io.calibration.description import Calibration
from d2swarm_io.calibration.fields import Fields
from d2swarm_io.calibration.sensors import camera

_DIRECTION = "extrinsic_parameter_type"  # D2SLAM's switch


def matches(file: Fields) -> bool:
    return any(key in file for key in ("cam0_calib", "calib_file_path", "extrinsicRotation"))


def read(file: Fields) -> Calibration:
    if "calib_file_path" in file:
        direction_warning = (
            f"{file.path} has no {_DIRECTION}, and its chain does not show which way its transforms go. They are read "
            "as Kalibr's, as D2SLAM now does. Its older files need the inverse: add the key, with 1 for that or else 0."
        )
        chain = Fields.read(file.file("calib_file_path"))
        calibration = kalibr.read(
            chain, file.number(_DIRECTION, 0) != 0, "" if _DIRECTION in file else direction_warning
        )
    else:
        calibration = Calibration(Rig(_cameras(file)))
    names = (
        ["image_topic"] if "image_topic" in file else [f"image{n}_topic" for n in range(len(calibration.rig.cameras))]
    )
    topics = tuple(file.text(name) for name in names if name in file)
    offset_s = file.time_offset_s("td") if "td" in file else calibration.rig.camera_time_offset_s
    return replace(
        calibration,
        rig=replace(calibration.rig, camera_time_offset_s=offset_s),
        imu_topic=file.text("imu_topic", ""),
        camera_topics=topics or calibration.camera_topics,
    )


def _cameras(file: Fields) -> tuple[Camera, ...]:
    if "extrinsicRotation" in file:
        R, p = file.numbers("extrinsicRotation", 9).reshape(3, 3), file.numbers("extrinsicTranslation", 3)
        return (_camera(file, file.checked_pose(R, p, "extrinsicRotation")),)
    count = file.number("num_of_cam", 2 if "cam1_calib" in file else 1)
    if not 1 <= count <= MAX_CAMERAS:
        raise file.error(f"{count:g} is not between 1 and the limit of {MAX_CAMERAS} cameras", "num_of_cam")
    return tuple(
        _camera(Fields.read(file.file(f"cam{n}_calib")), file.pose(f"body_T_cam{n}")) for n in range(int(count))
    )


def _camera(file: Fields, T_imu_camera: Array) -> Camera:
    return camera(file, _lens(file), (file.number("image_width"), file.number("image_height")), T_imu_camera)


def _lens(file: Fields) -> Lens:
    model = file.text("model_type").upper()
    if model not in ("PINHOLE", "PINHOLE_FULL", "MEI", "KANNALA_BRANDT"):
        raise file.error(f"{model!r} is not supported. Calibrate with PINHOLE, MEI or KANNALA_BRANDT", "model_type")
    projection = file.section("projection_parameters")
    if model == "KANNALA_BRANDT":
        return Equidistant(*map(projection.number, ("mu", "mv", "u0", "v0", "k2", "k3", "k4", "k5")))
    distortion = file.section("distortion_parameters")
    coefficients = [distortion.number(key) for key in ("k1", "k2", "p1", "p2")]
    if model == "MEI":
        xi = file.section("mirror_parameters").number("xi")
        return Unified(*[*map(projection.number, ("gamma1", "gamma2", "u0", "v0")), xi, *coefficients])
    if model == "PINHOLE_FULL":
        coefficients += [distortion.number(key) for key in ("k3", "k4", "k5", "k6")]
    return RadialTangential(*map(projection.number, ("fx", "fy", "cx", "cy")), *coefficients)

"""Writes a camera drone as a EuRoC folder."""

from collections.abc import Generator, Iterable
from typing import Any

import cv2
import numpy as np
import yaml

from d2swarm_core.arrays import Array
from d2swarm_core.lenses import RadialTangential
from d2swarm_core.messages.baseline import UwbRange
from d2swarm_core.messages.sensors import Images, ImuSamples
from d2swarm_core.rig import Camera, ImuNoise, Rig
from d2swarm_io.run_folder.owned import OwnedFolder

_IMU_HEADER = (
    "#timestamp [ns],w_RS_S_x [rad s^-1],w_RS_S_y [rad s^-1],w_RS_S_z [rad s^-1],"
    "a_RS_S_x [m s^-2],a_RS_S_y [m s^-2],a_RS_S_z [m s^-2]\n"
)
_JPEG = (cv2.IMWRITE_JPEG_QUALITY, 88)


def write_euroc(
    folder: OwnedFolder, rig: Rig, messages: Iterable[ImuSamples | Images | UwbRange]
) -> Generator[int, None, None]:
    """Yields the stamp of each frame that is written. Closed early, it leaves a shorter recording."""
    folder.write("mav0/imu0/sensor.yaml", _imu_sensor(rig.imu))
    for k, camera in enumerate(rig.cameras):
        folder.write(f"mav0/cam{k}/sensor.yaml", _camera_sensor(camera))
    imu_rows, frame_rows = [_IMU_HEADER], ["#timestamp [ns],filename\n"]
    range_rows: list[str] = []
    try:
        for message in messages:
            if isinstance(message, ImuSamples):
                for t_ns, values in zip(message.t_ns, np.hstack([message.gyro, message.accel]), strict=True):
                    imu_rows.append(f"{t_ns}," + ",".join(f"{value:.8f}" for value in values) + "\n")
            elif isinstance(message, UwbRange):
                range_rows.append(f"{message.t_ns},{message.distance_m:.4f}\n")
            else:
                name = f"{message.t_ns}.jpg"
                for k, image in enumerate(message.images):
                    folder.claim(f"mav0/cam{k}/data/{name}").write_bytes(cv2.imencode(".jpg", image, _JPEG)[1])
                frame_rows.append(f"{message.t_ns},{name}\n")
                yield message.t_ns
    finally:
        if range_rows:
            folder.write("mav0/uwb0/data.csv", "#timestamp [ns],range [m]\n" + "".join(range_rows))
        folder.write("mav0/imu0/data.csv", "".join(imu_rows))
        for k in range(len(rig.cameras)):
            folder.write(f"mav0/cam{k}/data.csv", "".join(frame_rows))


def _imu_sensor(noise: ImuNoise) -> str:
    return _sensor(
        "imu",
        np.eye(4),
        gyroscope_noise_density=noise.gyro,
        gyroscope_random_walk=noise.gyro_walk,
        accelerometer_noise_density=noise.accel,
        accelerometer_random_walk=noise.accel_walk,
    )


def _camera_sensor(camera: Camera) -> str:
    lens = camera.lens
    if not isinstance(lens, RadialTangential) or lens.k3:
        raise ValueError(f"EuRoC's sensor.yaml cannot hold {lens}.")
    return _sensor(
        "camera",
        camera.T_imu_camera,
        resolution=[camera.width, camera.height],
        camera_model="pinhole",
        intrinsics=[lens.fx, lens.fy, lens.cx, lens.cy],
        distortion_model="radial-tangential",
        distortion_coefficients=[lens.k1, lens.k2, lens.p1, lens.p2],
    )


def _sensor(kind: str, T_body_sensor: Array, **fields: Any) -> str:
    matrix = {"cols": 4, "rows": 4, "data": T_body_sensor.ravel().tolist()}
    content = {"sensor_type": kind, "comment": "simulated by d2swarm", "T_BS": matrix, **fields}
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None)

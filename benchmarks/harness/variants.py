"""EuRoC folders with a fault put in. Whatever is unchanged is a link to the original."""

import cv2
import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from harness.runs import scratch


def without_cam1(recording):
    copy = _linked(recording)
    for file in (copy / "mav0/cam1").iterdir():
        file.unlink()
    (copy / "mav0/cam1").rmdir()
    return copy


def miscalibrated(recording, degrees, late_ms, seed):
    """The cameras, as one body, are turned about a random axis in the calibration, and their stamps are late."""
    copy, axis = _linked(recording), np.random.default_rng(seed).normal(size=3)
    turn = Rotation.from_rotvec(np.radians(degrees) * axis / np.linalg.norm(axis)).as_matrix()
    for camera in copy.glob("mav0/cam*"):
        sensor = yaml.safe_load((camera / "sensor.yaml").read_text())
        T = np.reshape(sensor["T_BS"]["data"], (4, 4))
        T[:3] = turn @ T[:3]
        sensor["T_BS"]["data"] = T.ravel().tolist()
        _replace(camera / "sensor.yaml", yaml.safe_dump(sensor))
        _relist(camera, [(t_ns + round(late_ms * 1e6), name) for t_ns, name in _listing(camera)])
    return copy


def blacked_out(recording, start_s, end_s):
    return _repainted(recording, start_s, end_s, lambda image, first: 0 * image)


def covered(recording, start_s, end_s):
    """Nearly black, with the noise of a camera at its highest gain."""
    rng = np.random.default_rng(0)
    return _repainted(recording, start_s, end_s, lambda image, first: rng.poisson(8, image.shape).astype(np.uint8))


def frozen(recording, start_s, end_s):
    return _repainted(recording, start_s, end_s, lambda image, first: first)


def with_stuck_axis(recording, axis, start_s, end_s):
    """The gyro's axes are 0 to 2, and the accelerometer's 3 to 5."""
    copy = _linked(recording)
    file = copy / "mav0/imu0/data.csv"
    header, *lines = file.read_text().splitlines()
    rows = [line.split(",") for line in lines]
    stuck = [row for row in rows if start_s <= (int(row[0]) - int(rows[0][0])) / 1e9 < end_s]
    for row in stuck:
        row[1 + axis] = stuck[0][1 + axis]
    _replace(file, "\n".join([header, *map(",".join, rows), ""]))
    return copy


def with_stated_noise(recording, change):
    """`change` takes and returns the gyro's and the accelerometer's noise, then their random walks."""
    copy = _linked(recording)
    file = copy / "mav0/imu0/sensor.yaml"
    sensor = yaml.safe_load(file.read_text().removeprefix("%YAML:1.0"))
    keys = [f"{name}_{kind}" for kind in ("noise_density", "random_walk") for name in ("gyroscope", "accelerometer")]
    sensor |= dict(zip(keys, map(float, change(np.array([float(sensor[key]) for key in keys]))), strict=True))
    _replace(file, yaml.safe_dump(sensor))
    return copy


def _repainted(recording, start_s, end_s, paint):
    """`paint` is given each image of the span, and the span's first."""
    copy = _linked(recording)
    for camera in copy.glob("mav0/cam*"):
        rows, images, first = _listing(camera), (camera / "data").resolve(), None
        (camera / "data").unlink()
        (camera / "data").mkdir()
        for t_ns, name in rows:
            if start_s <= (t_ns - rows[0][0]) / 1e9 < end_s:
                image = cv2.imread(str(images / name), cv2.IMREAD_GRAYSCALE)
                first = image if first is None else first
                cv2.imwrite(str(camera / "data" / name), paint(image, first))
            else:
                (camera / "data" / name).symlink_to(images / name)
    return copy


def _linked(recording):
    copy = scratch(recording.name)
    for original in [recording / "groundtruth.tum", *recording.glob("mav0/*/*")]:
        link = copy / original.relative_to(recording)
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(original)
    return copy


def _listing(camera):
    rows = [line.split(",") for line in (camera / "data.csv").read_text().splitlines() if line[:1].isdigit()]
    return [(int(t_ns), name.strip()) for t_ns, name in rows]


def _relist(camera, rows):
    _replace(camera / "data.csv", "#timestamp [ns],filename\n" + "".join(f"{t_ns},{name}\n" for t_ns, name in rows))


def _replace(link, text):
    link.unlink()  # or the original would be written
    link.write_text(text)

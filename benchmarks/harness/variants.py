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
    copy = _linked(recording)
    for camera in copy.glob("mav0/cam*"):
        rows, images = _listing(camera), (camera / "data").resolve()
        (camera / "data").unlink()
        (camera / "data").mkdir()
        for t_ns, name in rows:
            if start_s <= (t_ns - rows[0][0]) / 1e9 < end_s:
                cv2.imwrite(str(camera / "data" / name), 0 * cv2.imread(str(images / name), cv2.IMREAD_GRAYSCALE))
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

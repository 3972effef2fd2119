"""A camera recording held in memory, and the forms in which users have one. The writers share no code with ours."""

import shutil
import tarfile
from dataclasses import dataclass, replace

import cv2
import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from d2swarm_core.messages.sensors import Images, ImuSamples
from d2swarm_core.settings import Settings
from d2swarm_io.recordings import open_recording
from ros_messages import NS, Messages

IMU_HEADER = "#timestamp [ns],w_RS_S_x,w_RS_S_y,w_RS_S_z,a_RS_S_x,a_RS_S_y,a_RS_S_z"


@dataclass
class Clip:
    sensors: list  # the sensor.yaml of each camera
    frames: list  # for each camera, its stamps and images
    imu_ns: np.ndarray
    imu: np.ndarray


def made_up_clip(frames=20, start_ns=1_403_636_584_763_555_584):
    rng, sensors = np.random.default_rng(0), []
    for side in (0.0, 0.1):
        T = np.eye(4)
        T[:3, :3], T[:3, 3] = Rotation.from_rotvec([0.1 * side, 0.2, 1.5]).as_matrix(), (0.02, side, 0.01)
        lens = {"intrinsics": [50.0, 51.0, 31.0, 25.0], "distortion_coefficients": [-0.2, 0.05, 1e-4, 2e-5]}
        sensors.append(
            {"T_BS": {"data": T.ravel().tolist()}, "resolution": [64, 48], "distortion_model": "radtan"} | lens
        )
    smooth = [cv2.resize(rng.integers(0, 256, (3, 4), np.uint8), (64, 48)) for _ in range(2 * frames)]
    images = [[(start_ns + 50_000_000 * n, smooth[2 * n + k]) for n in range(frames)] for k in (0, 1)]
    imu_ns = start_ns + 5_000_000 * np.arange(-20, 10 * frames + 11)
    return Clip(sensors, images, imu_ns, rng.normal((0, 0, 0, 0, 0, 9.81), 0.1, (len(imu_ns), 6)).round(6))


def load_clip(folder, seconds):
    sensors, frames = [], []
    for camera in sorted(folder.glob("mav0/cam*")):
        sensors.append(yaml.safe_load((camera / "sensor.yaml").read_text()))
        files = sorted((camera / "data").iterdir())[: 20 * seconds]
        frames.append([(int(file.stem), cv2.imread(str(file), cv2.IMREAD_GRAYSCALE)) for file in files])
    imu_ns = np.loadtxt(folder / "mav0/imu0/data.csv", np.int64, delimiter=",", usecols=0)
    imu = np.loadtxt(folder / "mav0/imu0/data.csv", delimiter=",")[:, 1:]
    kept = (imu_ns >= frames[0][0][0] - NS // 10) & (imu_ns <= frames[0][-1][0] + NS // 10)
    return Clip(sensors, frames, imu_ns[kept], imu[kept])


def opened(path, calib=None, **inputs):
    return open_recording(str(path), calib, Settings(inputs=inputs))


def of_type(recording, kind):
    return [message for message in recording.messages() if isinstance(message, kind)]


def difference(recording, clip):
    """The worst mean difference of an image, in grey levels. Stamps, IMU and calibration must be the clip's."""
    imu, frames, worst = [], 0, 0.0
    for message in recording.messages():
        if isinstance(message, ImuSamples):
            imu.append(message)
        elif isinstance(message, Images):
            for image, camera in zip(message.images, clip.frames, strict=True):
                assert message.t_ns == camera[frames][0]
                worst = max(worst, cv2.absdiff(image, camera[frames][1]).mean())
            assert imu[-1].t_ns[-1] == clip.imu_ns[clip.imu_ns <= message.t_ns][-1]
            frames += 1
    assert frames == recording.frame_count == len(clip.frames[0])
    assert np.array_equal(np.concatenate([each.t_ns for each in imu]), clip.imu_ns)
    assert np.allclose(np.vstack([np.hstack([each.gyro, each.accel]) for each in imu]), clip.imu, rtol=0, atol=1e-9)
    for camera, sensor in zip(recording.rig.cameras, clip.sensors, strict=True):
        lens = camera.lens
        assert np.allclose(camera.T_imu_camera.ravel(), sensor["T_BS"]["data"], atol=1e-6)
        assert [lens.fx, lens.fy, lens.cx, lens.cy] == sensor["intrinsics"]
        assert [lens.k1, lens.k2, lens.p1, lens.p2] == sensor["distortion_coefficients"]
    return worst


def write_folder(clip, folder, suffix=".png", convert=lambda image: image):
    for index, (sensor, frames) in enumerate(zip(clip.sensors, clip.frames, strict=True)):
        camera = folder / f"mav0/cam{index}"
        (camera / "data").mkdir(parents=True)
        (camera / "sensor.yaml").write_text(yaml.safe_dump(sensor))
        (camera / "data.csv").write_text(
            "#timestamp [ns],filename\n" + "".join(f"{t},{t}{suffix}\n" for t, _ in frames)
        )
        for t_ns, image in frames:
            (camera / f"data/{t_ns}{suffix}").write_bytes(cv2.imencode(suffix, convert(image))[1].tobytes())
    (folder / "mav0/imu0").mkdir()
    (folder / "mav0/imu0/sensor.yaml").write_text("gyroscope_noise_density: 1e-4\n")
    rows = (",".join(map(str, [t_ns, *row])) for t_ns, row in zip(clip.imu_ns.tolist(), clip.imu.tolist(), strict=True))
    (folder / "mav0/imu0/data.csv").write_text("\n".join([IMU_HEADER, *rows, ""]))
    return folder


def write_archive(clip, folder, kind):
    write_folder(clip, folder / "content/flight")
    return folder / shutil.make_archive(folder / "flight", kind, folder / "content")


def write_tum_vi(clip, folder):
    """A tar of 16-bit images, with a Kalibr chain and a link under dso, and no sensor.yaml."""
    flight = write_folder(clip, folder / "dataset-room1", convert=lambda image: image.astype(np.uint16) * 257)
    for file in flight.glob("mav0/*/sensor.yaml"):
        file.unlink()
    (flight / "dso").mkdir()
    (flight / "dso/images").symlink_to("../mav0/cam0/data")
    write_kalibr(clip, flight / "dso/camchain.yaml")
    with tarfile.open(folder / "flight.tar", "w") as archive:
        archive.add(flight, flight.name)
    return folder / "flight.tar"


def write_kalibr(clip, path):
    chain = {
        f"cam{index}": {
            "T_cam_imu": np.linalg.inv(np.reshape(sensor["T_BS"]["data"], (4, 4))).tolist(),
            "camera_model": "pinhole",
            "distortion_model": "radtan",
            "distortion_coeffs": sensor["distortion_coefficients"],
            "intrinsics": sensor["intrinsics"],
            "resolution": sensor["resolution"],
            "rostopic": f"/cam{index}/image_raw",
        }
        for index, sensor in enumerate(clip.sensors)
    }
    path.write_text(yaml.safe_dump(chain))
    return path


def write_bag(clip, folder, storage="mcap", compression=None, parts=1, **image_options):
    messages = Messages(ros1=storage == "ros1")
    events = messages.of_clip(clip, **image_options)
    (folder / "bag").mkdir(parents=True)
    for part in range(parts):
        name, share = f"flight_{part}", events[len(events) * part // parts : len(events) * (part + 1) // parts]
        if storage == "ros1":
            messages.write(share, folder / f"bag/{name}.bag", storage, compression)
        else:
            for file in messages.write(share, folder / name, storage, compression).glob("flight*"):
                file.rename(folder / "bag" / file.name)
    return folder / "bag"


def side_by_side(clip, folder):
    frames = [(t_ns, np.hstack([left, right])) for (t_ns, left), (_, right) in zip(*clip.frames, strict=True)]
    write_folder(replace(clip, sensors=clip.sensors[:1], frames=[frames]), folder)
    return folder, write_kalibr(clip, folder / "camchain.yaml")


def retyped(change, encoding="utf-8"):
    """A folder whose tables were saved again."""

    def write(clip, folder):
        for table in write_folder(clip, folder).glob("mav0/*/data.csv"):
            table.write_bytes(change(table.read_text()).encode(encoding))
        return folder

    return write


def _restamped(unit, digits, label=True):
    def change(text):
        header, *rows = text.splitlines()
        rows = [f"{row[: row.index(',') - digits]}.{row[row.index(',') - digits :]}" for row in rows]
        return "\n".join([header.replace("[ns]", f"[{unit}]") if label else header, *rows])

    return change


def _accel_first(text):
    rows = [line.split(",") for line in text.splitlines()]
    return "\n".join(",".join(row[:1] + row[4:] + row[1:4]) for row in rows)


def _in_upper_case(clip, folder):
    for path in sorted(write_folder(clip, folder / "Vol d'été #1 (100%)").rglob("*"), reverse=True):
        if path.suffix != ".png":
            path.rename(path.with_name(path.name.upper()))
    return folder / "Vol d'été #1 (100%)"


def _bag(**options):
    return lambda clip, folder: write_bag(clip, folder, **options)


# Each writes a clip into a folder, and returns the recording, or the recording and its calibration.
CONTAINERS = {
    "EuRoC folder": write_folder,
    "zip": lambda clip, folder: write_archive(clip, folder, "zip"),
    "tar.gz": lambda clip, folder: write_archive(clip, folder, "gztar"),
    "TUM-VI tar": write_tum_vi,
    "side by side": side_by_side,
    "ROS 1": lambda clip, folder: (
        write_bag(clip, folder, "ros1") / "flight_0.bag",
        write_kalibr(clip, folder / "k.yaml"),
    ),
    "ROS 1 bz2": _bag(storage="ros1", compression="BZ2"),
    "ROS 1 lz4, split": _bag(storage="ros1", compression="LZ4", parts=12),
    "MCAP": _bag(),
    "MCAP zstd, split": _bag(compression="STORAGE", parts=3),
    "sqlite3": _bag(storage="sqlite3"),
    "sqlite3 zstd by file, split": _bag(storage="sqlite3", compression="FILE", parts=2),
    "sqlite3 zstd by message": _bag(storage="sqlite3", compression="MESSAGE"),
    "zipped bag": lambda clip, folder: folder / shutil.make_archive(folder / "a", "zip", write_bag(clip, folder)),
}
ENCODINGS = {
    "colour files": lambda clip, folder: write_folder(clip, folder, ".bmp", lambda grey: np.dstack([grey] * 3)),
    "PGM files": lambda clip, folder: write_folder(clip, folder, ".pgm"),
    "mono8, padded": _bag(padding=5, big_endian=True),
    "mono16": _bag(encoding="mono16", padding=2),
    "mono16, big-endian": _bag(encoding="mono16", big_endian=True),
    "rgb8": _bag(encoding="rgb8", padding=1),
    "bgra8": _bag(encoding="bgra8"),
    "yuv422": _bag(encoding="yuv422"),
    "png": _bag(encoding="png"),
}
LOSSY_ENCODINGS = {"jpeg": _bag(encoding="jpeg"), "Bayer": _bag(encoding="bayer_rggb8")}
TEXTS = {
    "UTF-16": retyped(lambda text: text.replace("\n", "\r\n"), "utf-16"),
    "UTF-16 without a mark": retyped(str, "utf-16-be"),
    "UTF-8 with a mark": retyped(str, "utf-8-sig"),
    "code page and title": retyped(lambda text: f"Vol d'été, 20 °C, 2024\n\n{text}", "cp1252"),
    "semicolons and decimal commas": retyped(lambda t: t.replace(",", ";").replace(".", ",").replace(",png", ".png")),
    "tabs": retyped(lambda text: text.replace(",", "\t")),
    "spaces": retyped(lambda text: text.replace(",", "  ")),
    "quotes": retyped(lambda text: "\n".join('"' + line.replace(",", '","') + '"' for line in text.splitlines())),
    "empty rows": retyped(lambda text: text.replace("\n", ",,\r\r,,,\r")),
    "more columns, and a row of units": retyped(lambda text: text.replace("\n", ",a,b\n").replace("\n", "\nns,-\n", 1)),
    "no header": retyped(lambda text: text.partition("\n")[2]),
    "accelerometer first": retyped(_accel_first),
    "seconds": retyped(_restamped("s", 9)),
    "milliseconds under a wrong label": retyped(_restamped("ms", 6, label=False)),
    "microseconds": retyped(_restamped("us", 3)),
    "upper case and accents": _in_upper_case,
}

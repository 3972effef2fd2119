"""A camera recording held in memory, and the forms in which users have one. It shares no code with the readers."""

import shutil
import tarfile
from dataclasses import dataclass, replace

import cv2
import numpy as np
import yaml
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

from d2swarm_core.messages.sensors import Images, ImuSamples

NS = 1_000_000_000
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


class Messages:
    """Builds ROS 1 or ROS 2 messages."""

    def __init__(self, ros1=False):
        self.ros1, self.store = ros1, get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)
        if "tf2_msgs/msg/TFMessage" not in self.store.types:
            self.store.register(
                get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage")
            )

    def make(self, name, *fields):
        return self.store.types[name.replace("/", "/msg/")](*fields)

    def header(self, t_ns, frame):
        stamp = self.make("builtin_interfaces/Time", *divmod(int(t_ns), NS))
        return self.make("std_msgs/Header", *[0] * self.ros1, stamp, frame)

    def imu(self, t_ns, row):
        gyro, accel = (self.make("geometry_msgs/Vector3", *part) for part in (row[:3], row[3:]))
        level, none = self.make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0), np.zeros(9)
        return self.make("sensor_msgs/Imu", self.header(t_ns, "imu"), level, none, gyro, none, accel, none)

    def image(self, t_ns, frame, grey, encoding="mono8", padding=0, big_endian=False):
        pixels = grey.astype(">u2" if big_endian else "<u2") if encoding.endswith("16") else grey
        if encoding.endswith("16"):
            pixels[:] = pixels * 257
        if encoding in ("png", "jpeg"):
            data = cv2.imencode(f".{encoding}", pixels)[1].ravel()
            return self.make(
                "sensor_msgs/CompressedImage", self.header(t_ns, frame), f"mono8; {encoding} compressed", data
            )
        neutral = np.full_like(pixels, 128)
        channels = {"rgb": [pixels] * 3, "bgra": [pixels] * 3 + [neutral], "yuv422": [neutral, pixels]}
        rows = np.dstack(channels.get(encoding.removesuffix("8"), [pixels])).astype(pixels.dtype)
        rows = np.pad(rows.reshape(len(grey), -1).view(np.uint8), ((0, 0), (0, padding)), constant_values=77)
        fields = (*grey.shape, encoding, int(big_endian), rows.shape[1], rows.ravel())
        return self.make("sensor_msgs/Image", self.header(t_ns, frame), *fields)

    def camera_info(self, frame, sensor, R=None, P=None):
        (fx, fy, cx, cy), (width, height) = sensor["intrinsics"], sensor["resolution"]
        K, D = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1.0]]), np.array([*sensor["distortion_coefficients"], 0])
        R, P = np.eye(3) if R is None else R, K @ np.eye(3, 4) if P is None else P
        fields = (
            D,
            K.ravel(),
            R.ravel(),
            P.ravel(),
            0,
            0,
            self.make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False),
        )
        return self.make("sensor_msgs/CameraInfo", self.header(0, frame), height, width, "plumb_bob", *fields)

    def transforms(self, *links):
        """Each link is a parent, a child and T_parent_child."""
        stamped = []
        for parent, child, T in links:
            p = self.make("geometry_msgs/Vector3", *T[:3, 3])
            q = self.make("geometry_msgs/Quaternion", *Rotation.from_matrix(T[:3, :3]).as_quat())
            transform = self.make("geometry_msgs/Transform", p, q)
            stamped.append(self.make("geometry_msgs/TransformStamped", self.header(0, parent), child, transform))
        return self.make("tf2_msgs/TFMessage", stamped)

    def of_clip(self, clip, **image_options):
        """Time of recording, topic and message. The recorder's clock is a day ahead, and each stream has its delay."""
        day, base = 86_400 * NS, np.eye(4)
        base[:3, :3], base[:3, 3] = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix(), (0.1, 0.2, 0.3)
        links = [(f"cam{k}", base @ np.reshape(each["T_BS"]["data"], (4, 4))) for k, each in enumerate(clip.sensors)]
        start = int(clip.imu_ns[0]) + day
        events = [(start, "/tf_static", self.transforms(*(("base", *link) for link in [("imu", base), *links])))]
        events += [
            (int(t) + day + NS // 25, "/imu0", self.imu(t, row)) for t, row in zip(clip.imu_ns, clip.imu, strict=True)
        ]
        for k, frames in enumerate(clip.frames):
            events.append((start, f"/cam{k}/camera_info", self.camera_info(f"cam{k}", clip.sensors[k])))
            topic = f"/cam{k}/image_raw" + "/compressed" * (image_options.get("encoding") in ("png", "jpeg"))
            events += [
                (t + day + k * NS // 8, topic, self.image(t, f"cam{k}", grey, **image_options)) for t, grey in frames
            ]
        return sorted(events, key=lambda event: event[0])

    def write(self, events, path, storage="mcap", compression=None):
        """`compression` is BZ2 or LZ4 for ROS 1, and FILE, MESSAGE or STORAGE for ROS 2."""
        if self.ros1:
            bag, serialise = rosbag1.Writer(path), self.store.serialize_ros1
            bag.chunk_threshold = 1 << 13
            if compression:
                bag.set_compression(rosbag1.Writer.CompressionFormat[compression])
        else:
            bag = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage.upper()])
            serialise = self.store.serialize_cdr
            if compression:
                bag.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
        with bag:
            types = {topic: message.__msgtype__ for _, topic, message in events}
            connections = {
                topic: bag.add_connection(topic, name, typestore=self.store) for topic, name in types.items()
            }
            for t_ns, topic, message in events:
                bag.write(connections[topic], t_ns, serialise(message, message.__msgtype__))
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


def _with_sensors(clip, change):
    poses = [change(np.reshape(sensor["T_BS"]["data"], (4, 4))) for sensor in clip.sensors]
    return replace(
        clip, sensors=[s | {"T_BS": {"data": T.ravel().tolist()}} for s, T in zip(clip.sensors, poses, strict=True)]
    )


def _mono(clip):
    return replace(clip, sensors=clip.sensors[:1], frames=clip.frames[:1])


def _shifted(frames, milliseconds):
    return [(t_ns + milliseconds * 1_000_000, image) for t_ns, image in frames]


def _imu_rows(clip, rows):
    return replace(clip, imu_ns=clip.imu_ns[rows], imu=clip.imu[rows])


def _imu_scaled(*factors):
    return lambda clip: replace(clip, imu=clip.imu * factors)


_QUARTER_TURN = np.array([[1, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1.0]])
# What a user may get wrong, the kind of finding that names it, and the clip with that mistake.
MISTAKES = {
    "swapped cameras": ("swapped cameras", lambda clip: replace(clip, frames=clip.frames[::-1])),
    "one camera twice": ("same images", lambda clip: replace(clip, frames=clip.frames[:1] * 2)),
    "inverted extrinsics": ("inverted extrinsic", lambda clip: _with_sensors(clip, np.linalg.inv)),
    "inverted extrinsic, mono": ("inverted extrinsic", lambda clip: _with_sensors(_mono(clip), np.linalg.inv)),
    "another IMU's extrinsic": ("wrong extrinsic", lambda clip: _with_sensors(clip, lambda T: _QUARTER_TURN @ T)),
    "another rig's lenses": (
        "stereo calibration",
        lambda clip: replace(clip, sensors=[clip.sensors[0], clip.sensors[1] | {"intrinsics": [458, 457, 367, 235]}]),
    ),
    "images 15 ms late": ("time offset", lambda clip: replace(clip, frames=[_shifted(f, 15) for f in clip.frames])),
    "images 80 ms early": ("time offset", lambda clip: replace(clip, frames=[_shifted(f, -80) for f in clip.frames])),
    "cameras out of step": ("cam1: out of step", lambda c: replace(c, frames=[c.frames[0], _shifted(c.frames[1], 20)])),
    "a camera drops out": ("cam1: dropout", lambda clip: replace(clip, frames=[clip.frames[0], clip.frames[1][:30]])),
    "blank images": ("blank images", lambda c: replace(c, frames=[[(t, 0 * i) for t, i in f] for f in c.frames])),
    "slow cameras": ("cameras: low rate", lambda clip: replace(clip, frames=[f[::5] for f in clip.frames])),
    "acceleration in g": ("imu: accel unit", _imu_scaled(1, 1, 1, *[1 / 9.80665] * 3)),
    "gyro in deg/s": ("imu: gyro unit", _imu_scaled(*[180 / np.pi] * 3, 1, 1, 1)),
    "gyro's range misread": ("gyro scale", _imu_scaled(2, 2, 2, 1, 1, 1)),
    "left-handed gyro": ("mirrored axes", _imu_scaled(1, -1, 1, 1, 1, 1)),
    "gyro and accelerometer swapped": ("imu: swapped", lambda clip: replace(clip, imu=np.roll(clip.imu, 3, axis=1))),
    "gravity taken out": (
        "imu: gravity",
        lambda clip: replace(clip, imu=clip.imu - np.r_[0, 0, 0, clip.imu.mean(0)[3:]]),
    ),
    "saturated IMU": (
        "imu: saturated",
        lambda clip: replace(clip, imu=np.clip(clip.imu * (1, 1, 1, 2, 1, 1), -19.6, 19.6)),
    ),
    "slow IMU": ("imu: low rate", lambda clip: _imu_rows(clip, slice(None, None, 8))),
    "IMU gap": ("imu: gap", lambda clip: _imu_rows(clip, np.r_[:200, 260 : len(clip.imu)])),
    "IMU stamps go back": ("imu: backward stamp", lambda clip: _imu_rows(clip, np.r_[:200, 150 : len(clip.imu)])),
    "IMU stamped on arrival": (
        "imu: bursts",
        lambda clip: replace(clip, imu_ns=np.repeat(clip.imu_ns[::4], 4)[: len(clip.imu)] + np.arange(len(clip.imu))),
    ),
}

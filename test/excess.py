"""Input past each stated limit. Each function writes it into a folder, and returns a recording and a calibration."""

import gzip
import struct
import tarfile
import zipfile
import zlib
from dataclasses import replace

import numpy as np
from backports import zstd

from rewrites import made_up_clip, write_folder, write_kalibr
from ros_messages import Messages

CLIP = made_up_clip()


def _calibration(text):
    def write(folder):
        (folder / "calibration.yaml").write_text(text)
        return write_folder(CLIP, folder), folder / "calibration.yaml"

    return write


def _many_cameras(folder):
    return write_folder(CLIP, folder), write_kalibr(replace(CLIP, sensors=CLIP.sensors * 9), folder / "chain.yaml")


def _huge_images(folder):
    header = b"IHDR" + struct.pack(">IIBBBBB", 30_000, 30_000, 8, 0, 0, 0, 0)
    for image in write_folder(CLIP, folder).glob("mav0/*/data/*"):
        image.write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header)))
    return folder, None


def _long_line(folder):
    (write_folder(CLIP, folder) / "mav0/imu0/data.csv").write_text("1," * 5_000_000)
    return folder, None


def _zip_of_zeros(folder):
    with zipfile.ZipFile(folder / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive, archive.open("a.bag", "w") as member:
        for _ in range(80):
            member.write(bytes(1 << 20))
    return folder / "a.zip", None


def _tar_that_announces_a_terabyte(folder):
    member = tarfile.TarInfo("a.bag")
    member.size = 1 << 40
    (folder / "a.tar.gz").write_bytes(gzip.compress(member.tobuf() + bytes(1 << 20)))
    return folder / "a.tar.gz", None


def _zstd_of_zeros(megabytes):
    compressor = zstd.ZstdCompressor(1)
    return b"".join(compressor.compress(bytes(1 << 20)) for _ in range(megabytes)) + compressor.flush()


def _compressed_file(folder):
    (folder / "a.db3.zstd").write_bytes(_zstd_of_zeros(300))
    return folder / "a.db3.zstd", None


def _huge_chunk(folder):
    data = _zstd_of_zeros(300)
    chunk = struct.pack("<QQQII4sQ", 0, 1, 100, 0, 4, b"zstd", len(data)) + data
    (folder / "a.mcap").write_bytes(b"\x89MCAP0\r\n\x06" + struct.pack("<Q", len(chunk)) + chunk)
    return folder / "a.mcap", None


def _huge_scan(folder):
    messages, count = Messages(), 6_000_000
    fields = [messages.make("sensor_msgs/PointField", name, n, 2, 1) for n, name in enumerate("xyz")]
    layout = (1, count, fields, False, 3, 3 * count, np.ones(3 * count, np.uint8), True)
    events = [(int(t), "/imu", messages.imu(t, row)) for t, row in zip(CLIP.imu_ns, CLIP.imu, strict=True)]
    cloud = messages.make("sensor_msgs/PointCloud2", messages.header(events[-1][0], "imu"), *layout)
    return messages.write([*events, (events[-1][0], "/points", cloud)], folder / "bag", compression="STORAGE"), None


_ALIASES = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(20))
EXCESSES = {
    "YAML nesting": _calibration("a: " + "[" * 100_000),
    "YAML nesting by indentation": _calibration("- " * 100_000),
    "JSON nesting": _calibration('{"a":' * 20_000 + "1" + "}" * 20_000),
    "YAML aliases": _calibration(_ALIASES),
    "YAML values": _calibration("a: [" + "1," * 120_000 + "]"),
    "text size": _calibration("# padding\n" * 1_000_000),
    "cameras": _many_cameras,
    "image size": _huge_images,
    "line length": _long_line,
    "zip expansion": _zip_of_zeros,
    "tar expansion": _tar_that_announces_a_terabyte,
    "compressed bag expansion": _compressed_file,
    "bag chunk size": _huge_chunk,
    "points per scan": _huge_scan,
}

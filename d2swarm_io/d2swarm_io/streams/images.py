"""Any image that a camera driver or an image file holds, as 8-bit grey."""

import re
from typing import Any

import cv2
import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.compressed_images import check_size, decompress
from d2swarm_core.errors import InputError

# OpenCV names a Bayer pattern by its second row, from the second column.
_TO_GREY = {
    "rgb": (3, cv2.COLOR_RGB2GRAY),
    "bgr": (3, cv2.COLOR_BGR2GRAY),
    "rgba": (4, cv2.COLOR_RGBA2GRAY),
    "bgra": (4, cv2.COLOR_BGRA2GRAY),
    "bayer_rggb": (1, cv2.COLOR_BayerBG2GRAY),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2GRAY),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2GRAY),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2GRAY),
    "uyvy": (2, cv2.COLOR_YUV2GRAY_UYVY),
    "yuyv": (2, cv2.COLOR_YUV2GRAY_YUYV),
    "mono": (1, None),
}
_ALIASES = {
    "8uc1": "mono8",
    "8uc3": "bgr8",
    "8uc4": "bgra8",
    "16uc1": "mono16",
    "16uc3": "bgr16",
    "16uc4": "bgra16",
    "yuv422": "uyvy8",
    "uyvy": "uyvy8",
    "yuv422_yuy2": "yuyv8",
    "yuyv": "yuyv8",
    "nv12": "mono8",  # the brightness plane comes first
    "nv21": "mono8",
    "nv24": "mono8",
}


class ImageDecoder:
    """Decodes one rig's images. An image that cannot be read raises InputError."""

    def __init__(self) -> None:
        self._bits = 8  # 16-bit images often hold 10 or 12 bits; this follows the brightest pixel so far

    def decode(self, source: Any) -> Array:
        """`source` is a sensor_msgs/Image, a sensor_msgs/CompressedImage, or the bytes of an image file."""
        try:
            if isinstance(source, bytes):
                grey = _decompress(source, "")
            elif hasattr(source, "format"):
                grey = _decompress(bytes(source.data), source.format)
            else:
                grey = _unpack(source)
        except cv2.error as error:
            raise InputError(f"OpenCV cannot decode it ({error.err})") from error
        if grey.dtype == np.uint16:
            self._bits = max(self._bits, -(-int(grey.max()).bit_length() // 2) * 2)
            grey = (grey >> (self._bits - 8)).astype(np.uint8)
        return np.require(grey, requirements=["C", "W"])


def _unpack(message: Any) -> Array:
    name = message.encoding.lower()
    parts = re.fullmatch(r"(\D+)(8|16)", _ALIASES.get(name, name))
    if not parts or parts[1] not in _TO_GREY:
        raise InputError(f"the encoding {message.encoding!r} is none of mono, RGB, BGR, Bayer or YUV, in 8 or 16 bits")
    channels, conversion = _TO_GREY[parts[1]]
    width, height, step, size = int(message.width), int(message.height), int(message.step), int(parts[2]) // 8
    check_size(width, height)
    data = np.frombuffer(message.data, np.uint8)
    step = step or len(data) // height
    if step < width * channels * size or len(data) < step * height:
        raise InputError(f"{len(data)} bytes in rows of {step} are too few for {width}x{height} {message.encoding}")
    pixels = np.ascontiguousarray(data[: step * height].reshape(height, step)[:, : width * channels * size])
    if size == 2:
        pixels = pixels.view(">u2" if message.is_bigendian else "<u2").astype(np.uint16)
    return pixels if conversion is None else cv2.cvtColor(pixels.reshape(height, width, channels), conversion)


def _decompress(data: bytes, format_name: str) -> Array:
    grey = decompress(data, format_name)
    # After "compressed", image_transport names the encoding to which it has converted the image, if it has.
    if pattern := re.match(r"bayer_(rggb|bggr|gbrg|grbg)(?!.*compressed +(mono|bgr|rgb))", format_name):
        return cv2.cvtColor(grey, _TO_GREY[pattern[0]][1])
    return grey

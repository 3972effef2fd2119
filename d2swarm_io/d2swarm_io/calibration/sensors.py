"""Cameras and IMU noise from checked values, for every dialect."""

from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.errors import InputError
from d2swarm_core.lenses import DoubleSphere, Equidistant, ExtendedUnified, Lens, RadialTangential, Unified
from d2swarm_core.limits import MAX_IMAGE_PIXELS
from d2swarm_core.rig import Camera, ImuNoise
from d2swarm_io.calibration.fields import Fields
from d2swarm_io.streams.images import ImageDecoder

NOISE_KEYS = (
    "gyroscope_noise_density",
    "accelerometer_noise_density",
    "gyroscope_random_walk",
    "accelerometer_random_walk",
)
RADIAL_TANGENTIAL = ("radtan", "radial-tangential", "radial_tangential", "plumb_bob", "rational_polynomial", "none")
EQUIDISTANT = ("equidistant", "equi", "fisheye", "kannala_brandt")


def pinhole(fields: Fields, intrinsics: Sequence[float], model: str, coefficients: Sequence[float]) -> Lens:
    """A lens from fx, fy, cx, cy and the name of its distortion."""
    counts = (4,) if model in EQUIDISTANT else (8,) if model == "rational_polynomial" else (0, 4, 5)
    if model not in RADIAL_TANGENTIAL + EQUIDISTANT and (model or any(coefficients)):
        raise fields.error(f"the distortion model {model!r} is not supported. Calibrate with radtan or equidistant")
    if len(coefficients) < min(counts) or any(coefficients[max(counts) :]) or 0 < len(coefficients) < 4:
        raise fields.error(f"the distortion model {model!r} cannot have {len(coefficients)} coefficients")
    values = [float(value) for value in (*intrinsics, *coefficients[: max(counts)])]
    return Equidistant(*values) if model in EQUIDISTANT else RadialTangential(*values)


def camera(fields: Fields, lens: Lens, size: Sequence[float] | Array, T_imu_camera: Array) -> Camera:
    width, height = int(size[0]), int(size[1])
    if min(width, height) < 16 or width * height > MAX_IMAGE_PIXELS or (width, height) != tuple(size):
        raise fields.error(f"the image size {size[0]:g}x{size[1]:g} is not within 16x16 and {MAX_IMAGE_PIXELS} pixels")
    if min(lens.fx, lens.fy) < 10 or not 0.4 < lens.fx / lens.fy < 2.5:
        raise fields.error(f"the focal lengths {lens.fx:g} and {lens.fy:g} are not plausible. Give them in pixels")
    if not (0 < lens.cx < width and 0 < lens.cy < height):
        raise fields.error(f"the centre ({lens.cx:g}, {lens.cy:g}) lies outside the {width}x{height} image")
    if not _has_valid_shape(lens):
        raise fields.error(f"the lens's parameters are out of range or in the wrong order: {lens}")
    mask = read_mask(fields.file("mask"), width, height) if "mask" in fields else None
    return Camera(lens, width, height, T_imu_camera, mask)


def _has_valid_shape(lens: Lens) -> bool:
    if isinstance(lens, DoubleSphere):
        return abs(lens.xi) < 1 and 0 <= lens.alpha <= 1
    if isinstance(lens, ExtendedUnified):
        return lens.beta > 0 and 0 <= lens.alpha <= 1
    return (
        (not isinstance(lens, Unified) or 0 <= lens.xi < 100) and lens.fx < 1e6 and max(map(abs, astuple(lens))) < 1e7
    )


def read_mask(path: Path, width: int, height: int) -> Array:
    """Dark pixels are hidden. Half of the brightest divides them, so both 0/1 masks and JPEGs serve."""
    try:
        image = ImageDecoder().decode(path.read_bytes())
    except (InputError, OSError) as error:
        raise InputError(f"The mask {path} cannot be used: {error}.") from error
    if image.shape != (height, width):
        raise InputError(f"The mask {path} is {image.shape[1]}x{image.shape[0]}, and its camera is {width}x{height}.")
    if not image.any():
        raise InputError(f"The mask {path} is all black, which hides everything. Paint what is to be used white.")
    return np.where(image > image.max() // 2, 255, 0).astype(np.uint8)


def imu_noise(fields: Fields, keys: Sequence[str] = NOISE_KEYS) -> ImuNoise:
    """`keys` name the densities in ImuNoise's order. One that is absent keeps its default."""
    values = []
    for key, default in zip(keys, astuple(ImuNoise()), strict=True):
        values.append(float(fields.numbers(key, 1, 3).mean()) if key in fields else default)
        if not 0 < values[-1] < 10:
            raise fields.error(f"a noise density of {values[-1]:g} is not plausible; {default:g} is usual", key)
    return ImuNoise(*values)

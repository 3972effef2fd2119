"""The features of a Place: quantised for storage and the radio, and unpacked for matching."""

import functools
from dataclasses import dataclass

import numpy as np

from d2swarm_core.arrays import Array, normalised
from d2swarm_core.messages.places import BEARING_SCALE, DESCRIPTOR_BYTES, Place

_INVERSE_DEPTH_SCALE = 8192
_NO_DEPTH = 255  # it unpacks to `pnp.UNKNOWN_SIGMA`
_QUANTISER_STEPS = {1: 1.596, 2: 0.996, 4: 0.335}  # the best uniform ones for a unit Gaussian, by bits


def pack_descriptors(descriptors: Array) -> Array:
    bits = 8 * DESCRIPTOR_BYTES // descriptors.shape[1]
    centred = descriptors - descriptors.mean(axis=1, keepdims=True)
    steps = centred / (_QUANTISER_STEPS[bits] * centred.std(axis=1, keepdims=True) + 1e-9)
    codes = np.clip(steps + 2 ** (bits - 1), 0, 2**bits - 1).astype(np.uint8)
    return codes.reshape(len(codes), DESCRIPTOR_BYTES, 8 // bits) @ (1 << np.arange(0, 8, bits)).astype(np.uint8)


def unpack_descriptors(packed: Array, dimensions: int) -> Array:
    """Unit rows, whose products are correlations."""
    rows = _byte_values(8 * DESCRIPTOR_BYTES // dimensions).take(packed, axis=0).reshape(len(packed), dimensions)
    return rows / np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]


@functools.cache
def _byte_values(bits: int) -> Array:
    codes = (np.arange(256)[:, None] >> np.arange(0, 8, bits)) % 2**bits
    return (codes - (2**bits - 1) / 2).astype(np.float32)


def pack_geometry(bearings: Array, levels: Array, inverse_depths: Array, sigmas: Array) -> dict[str, Array]:
    """Fields of a Place."""
    sigma_codes = np.rint(16 * np.log2(sigmas * _INVERSE_DEPTH_SCALE))
    return {
        "bearings": np.rint(bearings * BEARING_SCALE).astype(np.int16),
        "sizes": np.clip(np.rint(16 * levels), 0, 255).astype(np.uint8),
        "inverse_depths": np.clip(np.rint(inverse_depths * _INVERSE_DEPTH_SCALE), 0, 65535).astype(np.uint16),
        "inverse_depth_sigmas": np.clip(sigma_codes, 0, _NO_DEPTH).astype(np.uint8),
    }


@dataclass(frozen=True, eq=False)
class Features:
    """A Place, unpacked. Its rays are in the level frame: at the IMU, with the axes of odom."""

    place: Place
    bearings: Array  # (n, 3) in the cameras' frames
    rays: Array  # (n, 9), by the columns of `d2swarm_estimation.pnp`
    descriptors: Array

    @staticmethod
    def of(place: Place, dimensions: int) -> "Features":
        bearings = normalised(place.bearings.astype(float))
        T_level_camera = (place.T_odom_imu[:3, :3] @ place.T_imu_camera[:, :3])[place.cameras]
        rays = np.column_stack(
            [
                T_level_camera[:, :, 3],
                np.einsum("nij,nj->ni", T_level_camera[:, :, :3], bearings),
                place.pixel_rad * (0.15 + 0.2 * 2 ** (place.sizes / 32)),
                place.inverse_depths / _INVERSE_DEPTH_SCALE,
                2 ** (place.inverse_depth_sigmas / 16) / _INVERSE_DEPTH_SCALE,
            ]
        )
        return Features(place, bearings, rays, unpack_descriptors(place.descriptors, dimensions))

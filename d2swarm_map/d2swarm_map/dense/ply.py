"""Meshes as binary PLY files."""

import re

import numpy as np

from d2swarm_core.errors import InputError
from d2swarm_map.dense.meshing import Mesh
from d2swarm_map.dense.surfels import COLUMNS, GREY, SIZE

FORMAT = 1
_VERTEX = np.dtype([("geometry", "<f4", 6), ("colour", "u1", 3), ("size", "<f4")])
_FACE = np.dtype([("corners", "u1"), ("vertices", "<i4", 3)])
_HEADER = (
    "ply\nformat binary_little_endian 1.0\ncomment d2swarm format {}\nelement vertex {}\n"
    + "".join(f"property float {name}\n" for name in ("x", "y", "z", "nx", "ny", "nz"))
    + "".join(f"property uchar {name}\n" for name in ("red", "green", "blue"))
    + "property float voxel_m\nelement face {}\nproperty list uchar int vertex_indices\nend_header\n"
)
_HEADER_PATTERN = re.compile(_HEADER.format(r"(\d+)", r"(\d+)", r"(\d+)").encode())


def encode(mesh: Mesh) -> bytes:
    vertices, faces = np.zeros(len(mesh.vertices), _VERTEX), np.zeros(len(mesh.triangles), _FACE)
    vertices["geometry"], vertices["colour"] = mesh.vertices[:, :6], np.rint(mesh.vertices[:, GREY, None]).clip(0, 255)
    vertices["size"], faces["corners"], faces["vertices"] = mesh.vertices[:, SIZE], 3, mesh.triangles
    return _HEADER.format(FORMAT, len(vertices), len(faces)).encode() + vertices.tobytes() + faces.tobytes()


def decode(data: bytes, name: str) -> Mesh:
    """A mesh that `encode` wrote."""
    header = _HEADER_PATTERN.match(data)
    if header is None or int(header[1]) != FORMAT:
        raise InputError(f"{name} is not a mesh of format {FORMAT}: another program or a newer d2swarm wrote it.")
    faces_at = header.end() + int(header[2]) * _VERTEX.itemsize
    if len(data) != (size := faces_at + int(header[3]) * _FACE.itemsize):
        raise InputError(f"{name} is damaged: it has {len(data)} bytes, and its header says {size}.")
    stored = np.frombuffer(data[header.end() : faces_at], _VERTEX)
    vertices = np.ones((len(stored), COLUMNS), np.float32)
    vertices[:, :6], vertices[:, GREY], vertices[:, SIZE] = stored["geometry"], stored["colour"][:, 0], stored["size"]
    return Mesh(vertices, np.frombuffer(data[faces_at:], _FACE)["vertices"])

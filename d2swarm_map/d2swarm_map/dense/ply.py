"""Meshes as binary PLY files."""

import re
from collections.abc import Mapping

import numpy as np

from d2swarm_core import ply
from d2swarm_core.errors import InputError
from d2swarm_map.dense.meshing import Mesh, mesh_of
from d2swarm_map.dense.surfels import COLUMNS, GREY, SIZE, stacked

FORMAT = 1
_VERTEX = np.dtype([("geometry", "<f4", 6), ("colour", "u1", 3), ("size", "<f4")])
_PROPERTIES = np.dtype(  # the same bytes, by the names that viewers know
    [(name, "<f4") for name in ("x", "y", "z", "nx", "ny", "nz")]
    + [(name, "u1") for name in ("red", "green", "blue")]
    + [("voxel_m", "<f4")]
)
_HEADER_PATTERN = re.compile(ply.header(r"format (\d+)", _PROPERTIES, r"(\d+)", r"(\d+)").encode())


def encode(mesh: Mesh) -> bytes:
    vertices = np.zeros(len(mesh.vertices), _VERTEX)
    vertices["geometry"], vertices["colour"] = mesh.vertices[:, :6], np.rint(mesh.vertices[:, GREY, None]).clip(0, 255)
    vertices["size"] = mesh.vertices[:, SIZE]
    return ply.encode(f"format {FORMAT}", vertices.view(_PROPERTIES), mesh.triangles)


def fuse(files: Mapping[str, bytes]) -> bytes:
    """One mesh file from several, given by name, that share a frame."""
    meshes = [decode(data, name) for name, data in files.items()]
    return encode(meshes[0] if len(meshes) == 1 else mesh_of(stacked([mesh.vertices for mesh in meshes])))


def decode(data: bytes, name: str) -> Mesh:
    """A mesh that `encode` wrote."""
    header = _HEADER_PATTERN.match(data)
    if header is None or int(header[1]) != FORMAT:
        raise InputError(f"{name} is not a mesh of format {FORMAT}: another program or a newer d2swarm wrote it.")
    faces_at = header.end() + int(header[2]) * _VERTEX.itemsize
    if len(data) != (size := faces_at + int(header[3]) * ply.FACE.itemsize):
        raise InputError(f"{name} is damaged: it has {len(data)} bytes, and its header says {size}.")
    stored = np.frombuffer(data[header.end() : faces_at], _VERTEX)
    vertices = np.ones((len(stored), COLUMNS), np.float32)
    vertices[:, :6], vertices[:, GREY], vertices[:, SIZE] = stored["geometry"], stored["colour"][:, 0], stored["size"]
    return Mesh(vertices, np.frombuffer(data[faces_at:], ply.FACE)["vertices"])

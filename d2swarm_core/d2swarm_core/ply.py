"""The content of binary PLY files, which components hand to the host as artifacts."""

import numpy as np

from d2swarm_core.arrays import Array

FACE = np.dtype([("corners", "u1"), ("vertices", "<i4", 3)])
_TYPES = {"<f4": "float", "|u1": "uchar"}


def header(comment: str, vertex: np.dtype, vertices: int | str, faces: int | str | None = None) -> str:
    lines = ["ply", "format binary_little_endian 1.0", f"comment d2swarm {comment}", f"element vertex {vertices}"]
    lines += [f"property {_TYPES[vertex[name].str]} {name}" for name in vertex.names or ()]
    if faces is not None:
        lines += [f"element face {faces}", "property list uchar int vertex_indices"]
    return "\n".join([*lines, "end_header", ""])


def encode(comment: str, vertices: Array, triangles: Array | None = None) -> bytes:
    """Each field of the structured array `vertices` becomes a property."""
    faces = np.zeros(0 if triangles is None else len(triangles), FACE)
    if triangles is not None:
        faces["corners"], faces["vertices"] = 3, triangles
    text = header(comment, vertices.dtype, len(vertices), None if triangles is None else len(faces))
    return text.encode() + vertices.tobytes() + faces.tobytes()


def point_cloud(points: Array, title: str) -> bytes:
    vertices = np.ascontiguousarray(points, "<f4").view([(axis, "<f4") for axis in "xyz"])[:, 0]
    return encode(f"{title}, format 1: metres, in the frame of final.tum", vertices)

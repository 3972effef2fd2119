"""Point clouds as PLY files."""

from d2swarm_core.arrays import Array

_HEADER = """ply
format binary_little_endian 1.0
comment d2swarm {}, format 1: metres, in the frame of final.tum
element vertex {}
property float x
property float y
property float z
end_header
"""


def point_cloud(points: Array, title: str) -> bytes:
    return _HEADER.format(title, len(points)).encode() + points.astype("<f4").tobytes()

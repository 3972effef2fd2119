"""The g2o text format, with 2D or 3D poses."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.errors import InputError
from d2swarm_core.graph_problem import LARGEST, Problem
from d2swarm_core.messages.graph import GraphSnapshot

# For each record: whether it is planar, how many ids it has, and how many numbers follow them.
_RECORDS = {
    "VERTEX_SE2": (True, 1, 3),
    "EDGE_SE2": (True, 2, 9),
    "VERTEX_SE3:QUAT": (False, 1, 7),
    "EDGE_SE3:QUAT": (False, 2, 28),
}
_TRANSLATION_FIRST = [3, 4, 5, 0, 1, 2]

_Record = tuple[int, list[int], list[float]]  # the line's number, its ids and its numbers


@dataclass(frozen=True)
class G2oFile:
    ids: Array  # sorted
    guesses: Array  # the identity for a pose without a vertex line
    edge_ends: Array  # places in `ids`
    T_a_b: Array
    weights: Array  # of each edge's rotation and translation
    planar: bool
    edge_lines: list[str]

    def problem(self, robots: int) -> Problem:
        """Split among robots by consecutive ids."""
        owners = 1 + np.arange(len(self.ids)) * robots // len(self.ids)
        information = np.repeat(self.weights, 3, axis=1)[:, None] * np.eye(6)
        a, b = self.edge_ends.T
        return Problem(owners, self.ids, a, b, self.T_a_b, information, self.planar)

    def with_poses(self, poses: Array) -> str:
        """The same graph with other vertices."""
        return "\n".join([*_vertex_lines(self.ids.tolist(), poses, self.planar), *self.edge_lines, ""])


def parse(text: str, name: str) -> G2oFile:
    lines = text.splitlines()
    vertices: dict[int, _Record] = {}
    edges: list[_Record] = []
    dimensions = set()
    for number, words in enumerate((line.partition("#")[0].split() for line in lines), 1):
        if not words or words[0] == "FIX":
            continue
        try:
            ids, numbers = _record(words)
            dimensions.add(_RECORDS[words[0]][0])
            if len(dimensions) > 1:
                raise ValueError(f"{words[0]} mixes 2D and 3D poses in one graph")
            if len(ids) == 2:
                edges.append((number, ids, numbers))
            elif vertices.setdefault(ids[0], (number, ids, numbers))[0] != number:
                raise ValueError(f"vertex {ids[0]} is already on line {vertices[ids[0]][0]}")
        except ValueError as error:
            raise InputError(f"{name}, line {number}: {error}. Correct or remove the line.") from None
    if not edges:
        raise InputError(f"{name} has no EDGE_SE2 or EDGE_SE3:QUAT line. Give a pose graph in g2o or JRL format.")
    for number, ends, _ in edges if vertices else ():
        if unknown := [id_ for id_ in ends if id_ not in vertices]:
            raise InputError(f"{name}, line {number}: there is no vertex {unknown[0]}. Add it, or remove the edge.")

    planar = dimensions.pop()
    line_numbers, end_ids, values = map(np.array, zip(*edges, strict=True))
    pose_ids = np.union1d(end_ids, np.array(list(vertices), np.int64))
    guesses = np.tile(np.eye(4), (len(pose_ids), 1, 1))
    if vertices:
        guesses = _poses(np.array([vertices[id_][2] for id_ in pose_ids.tolist()]), planar)
    weights = _isotropic_weights(values[:, 3 if planar else 7 :], planar)
    if len(bad := line_numbers[~(np.isfinite(weights) & (weights > 0)).all(1)]):
        raise InputError(
            f"{name}, line {bad[0]}: the information of the rotation or of the translation is singular or negative. "
            "Give the upper triangle of the information matrix, row by row."
        )
    edge_lines = [lines[number - 1] for number in line_numbers.tolist()]
    ends_ = np.searchsorted(pose_ids, end_ids)
    return G2oFile(pose_ids, guesses, ends_, _poses(values, planar), weights, planar, edge_lines)


def text(ids: list[int], poses: Array, a: list[int], b: list[int], T_a_b: Array, information: Array) -> str:
    """A 3D graph. The information is that of a rotation vector, as gtsam reads it, with translation first."""
    upper_rows, upper_columns = np.triu_indices(6)
    upper = information[:, _TRANSLATION_FIRST][:, :, _TRANSLATION_FIRST][:, upper_rows, upper_columns]
    rows = np.hstack([_rows(T_a_b, planar=False), upper]).tolist()
    edges = [f"EDGE_SE3:QUAT {i} {j} {_numbers(row)}" for i, j, row in zip(a, b, rows, strict=True)]
    return "\n".join([*_vertex_lines(ids, poses, planar=False), *edges, ""])


def snapshot_text(graph: GraphSnapshot) -> str:
    """Vertices are numbered from 0, as g2o needs small ids. A comment for each names its drone and keyframe."""
    origins = list(enumerate(zip(graph.drones.tolist(), graph.keyframe_ids.tolist(), strict=True)))
    edges = graph.a.tolist(), graph.b.tolist(), graph.T_a_b, graph.information
    legend = "".join(f"# vertex {vertex} drone {drone} keyframe {id_}\n" for vertex, (drone, id_) in origins)
    return text(list(range(len(origins))), graph.T_map_imu, *edges) + legend


def _record(words: list[str]) -> tuple[list[int], list[float]]:
    if words[0] not in _RECORDS:
        raise ValueError(f"{words[0][:40]!r} is none of the records {', '.join(_RECORDS)}")
    planar, id_count, number_count = _RECORDS[words[0]]
    if len(words) != 1 + id_count + number_count:
        raise ValueError(f"{words[0]} needs {id_count + number_count} values, and has {len(words) - 1}")
    ids, numbers = [_id(word) for word in words[1 : 1 + id_count]], [_number(word) for word in words[1 + id_count :]]
    if id_count == 2 and ids[0] == ids[1]:
        raise ValueError(f"the edge joins pose {ids[0]} to itself")
    if not planar and abs((length := math.hypot(*numbers[3:7])) - 1) > 0.01:
        raise ValueError(f"the quaternion has length {length:.4g}, not 1")
    return ids, numbers


def _id(word: str) -> int:
    if not word.removeprefix("-").isdecimal() or abs(int(word)) >= 2**63:
        raise ValueError(f"the id {word[:40]!r} is not a whole number of 64 bits")
    return int(word)


def _number(word: str) -> float:
    try:
        if abs(number := float(word)) < LARGEST:
            return number
    except ValueError:
        pass
    raise ValueError(f"{word[:40]!r} is not a number below {LARGEST:g}")


def _isotropic_weights(upper: Array, planar: bool) -> Array:
    """The weights of SE-Sync's cost: the harmonic mean of each diagonal block's eigenvalues."""
    size, split = (3, 2) if planar else (6, 3)
    information = np.zeros((len(upper), size, size))
    rows, columns = np.triu_indices(size)
    information[:, rows, columns] = upper
    blocks = information[:, split:, split:], information[:, :split, :split]
    with np.errstate(all="ignore"):
        weights = np.column_stack([1 / np.mean(1 / np.linalg.eigvalsh(block, "U"), axis=1) for block in blocks])
    return weights * [2 if planar else 1, 1]  # its 2D cost weighs the chordal distance twice as much as its 3D cost


def _poses(rows: Array, planar: bool) -> Array:
    if planar:
        return lie.pose(Rotation.from_rotvec(rows[:, 2:3] * [0, 0, 1]).as_matrix(), rows[:, :3] * [1, 1, 0])
    return lie.pose(Rotation.from_quat(rows[:, 3:7]).as_matrix(), rows[:, :3])


def _rows(poses: Array, planar: bool) -> Array:
    if planar:
        return np.column_stack([poses[:, :2, 3], np.arctan2(poses[:, 1, 0], poses[:, 0, 0])])
    quaternions = Rotation.from_matrix(poses[:, :3, :3]).as_quat() if len(poses) else np.zeros((0, 4))
    return np.hstack([poses[:, :3, 3], quaternions])


def _vertex_lines(ids: list[int], poses: Array, planar: bool) -> list[str]:
    tag = "VERTEX_SE2" if planar else "VERTEX_SE3:QUAT"
    return [f"{tag} {id_} {_numbers(row)}" for id_, row in zip(ids, _rows(poses, planar).tolist(), strict=True)]


def _numbers(row: list[float]) -> str:
    return " ".join(f"{value:.12g}" for value in row)

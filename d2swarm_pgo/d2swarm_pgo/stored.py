"""The graph's part of a saved map, and its export as g2o."""

import numpy as np

from d2swarm_core import saved_map
from d2swarm_core.arrays import Array
from d2swarm_core.errors import InputError
from d2swarm_core.messages.artifacts import Artifact
from d2swarm_core.saved_map import Part, SavedMap
from d2swarm_pgo.formats import g2o
from d2swarm_pgo.graph import RIGID, UNPLACED, PoseGraph

_PART, _VERSION = "graph", 1


def map_part(graph: PoseGraph, own: Array) -> Artifact:
    nodes = graph.nodes
    return saved_map.part_artifact(
        _PART, _VERSION, ids=nodes.id[own], map_ids=nodes.map_id[own], T_map_imu=nodes.T[own]
    )


def g2o_export(graph: PoseGraph) -> Artifact:
    """Vertices are numbered from 0, as g2o needs small ids. A comment for each names its drone and keyframe."""
    nodes, edges = graph.nodes, graph.edges
    placed = np.flatnonzero(nodes.map_id != UNPLACED)
    a, b = np.searchsorted(placed, [edges.a, edges.b]).tolist()
    text = g2o.text(list(range(len(placed))), nodes.T[placed], a, b, edges.T_a_b, edges.information)
    origins = enumerate(zip(nodes.drone[placed].tolist(), nodes.id[placed].tolist(), strict=True))
    legend = "".join(f"# vertex {vertex} drone {drone} keyframe {id_}\n" for vertex, (drone, id_) in origins)
    return Artifact("graph.g2o", (text + legend).encode())


class LoadedMap:
    """The fixed keyframes of earlier flights. Of maps that never merged, it keeps the one with the most keyframes."""

    def __init__(self, saved: SavedMap) -> None:
        flights = {drone: _checked(part) for drone, part in saved.parts(_PART, _VERSION).items()}
        all_map_ids = np.concatenate([np.zeros(0, np.int64), *(map_ids for _, map_ids, _ in flights.values())])
        if not len(all_map_ids):
            raise InputError(f"{saved.path} holds no keyframe poses. Save the map again.")
        candidates, counts = np.unique(all_map_ids, return_counts=True)
        self.map_id = int(candidates[np.argmax(counts)])
        self.poses = {
            (drone, id_): T
            for drone, (ids, map_ids, poses) in flights.items()
            for id_, T in zip(ids[map_ids == self.map_id].tolist(), poses[map_ids == self.map_id], strict=True)
        }
        self.left_out = len(all_map_ids) - len(self.poses)

    def bring_in(self, graph: PoseGraph, drone: int, keyframe_id: int) -> bool:
        """Make a keyframe a fixed node of the graph, if the map has it."""
        T = self.poses.get((drone, keyframe_id))
        if T is not None and (drone, keyframe_id) not in graph.index:
            ids, map_id = np.array([keyframe_id]), self.map_id
            graph.add_nodes(drone, ids, segment=map_id, map_id=map_id, T=T, T_odom=T, T_pin=T, pin_weight=RIGID)
        return T is not None


def _checked(part: Part) -> tuple[Array, Array, Array]:
    """Keyframe ids, map ids and poses. The map ids are made negative, so that every live map joins a loaded one."""
    ids = part.array("ids", np.int64, None)
    map_ids, T = part.array("map_ids", np.int64, len(ids)), part.array("T_map_imu", np.float64, len(ids), 4, 4)
    R = T[:, :3, :3]
    is_rigid = np.allclose(R @ np.swapaxes(R, 1, 2), np.eye(3), atol=1e-6) and np.allclose(T[:, 3], [0, 0, 0, 1])
    if not is_rigid or (np.linalg.det(R) < 0).any():
        raise part.error("T_map_imu", "holds a matrix that is not a pose")
    if (map_ids == UNPLACED).any():
        raise part.error("map_ids", f"holds {UNPLACED}, which is no map's id")
    return ids, -np.abs(map_ids), T

"""The graph's part of a saved map, and its snapshot for the run folder."""

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.errors import InputError
from d2swarm_core.map_parts import Part, SavedMap, part_artifact
from d2swarm_core.messages.artifacts import Artifact
from d2swarm_core.messages.graph import GraphSnapshot
from d2swarm_pgo.flight import Flight
from d2swarm_pgo.graph import RIGID, UNPLACED, PoseGraph
from d2swarm_pgo.swarm_graph import SwarmGraph

_PART, _VERSION = "graph", 1


def map_part(graph: PoseGraph, flight: Flight) -> Artifact:
    keyframes, T = flight.keyframes, flight.poses(np.arange(len(flight.keyframes)))
    return part_artifact(_PART, _VERSION, ids=keyframes.id, map_ids=graph.nodes.map_id[keyframes.node], T_map_imu=T)


def snapshot(graph: PoseGraph) -> GraphSnapshot:
    """The edges that are in use, and the nodes that they touch."""
    nodes, edges, used = graph.nodes, graph.edges, graph.edges.used
    placed = np.union1d(np.flatnonzero(nodes.starts_segment), [edges.a[used], edges.b[used]])
    a, b = np.searchsorted(placed, [edges.a[used], edges.b[used]])
    poses = nodes.drone[placed], nodes.id[placed], nodes.T[placed]
    return GraphSnapshot(*poses, a, b, edges.T_a_b[used], edges.information[used])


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

    def bring_in(self, swarm: SwarmGraph, drone: int, keyframe_id: int) -> bool:
        """Make a keyframe a fixed node of the graph, if the map has it."""
        T = self.poses.get((drone, keyframe_id))
        if T is not None and (drone, keyframe_id) not in swarm.graph.index:
            columns = {"segment": self.map_id, "T": T, "T_odom": T, "T_pin": T, "pin_weight": RIGID}
            swarm.place(swarm.graph.add_nodes(drone, np.array([keyframe_id]), **columns))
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

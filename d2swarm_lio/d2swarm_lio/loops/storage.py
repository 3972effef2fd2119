"""LiDAR places in files: their part of a saved map, and the point cloud of the run folder."""

from dataclasses import replace

import numpy as np

from d2swarm_core import lie
from d2swarm_core.map_parts import SavedMap, packed, part_artifact
from d2swarm_core.messages.artifacts import Artifact
from d2swarm_core.messages.scan_places import CLEARANCE_COLUMNS, CLEARANCE_ROWS, ScanSummary
from d2swarm_core.ply import point_cloud
from d2swarm_estimation.voxels import thinned
from d2swarm_lio.loops.submap import MOST_POINTS, Submap

_PART, _VERSION = "scans", 1
_CLEARANCE = CLEARANCE_ROWS, CLEARANCE_COLUMNS
_CLOUD_VOXEL_M = 0.1
_CLOUD_BATCH = 25  # places


def to_part(places: list[Submap]) -> Artifact:
    summaries, summary_sizes = packed(place.summary for place in places)
    return part_artifact(
        _PART,
        _VERSION,
        summaries=summaries,
        summary_sizes=summary_sizes,
        points_cm=np.concatenate([np.zeros((0, 3), np.int16), *(place.points_cm for place in places)]),
        point_counts=np.array([len(place.points_cm) for place in places], np.int64),
        clearances=np.array([place.clearance for place in places], np.uint8).reshape(-1, *_CLEARANCE),
    )


def from_map(saved: SavedMap) -> list[Submap]:
    """Each has its saved flight as the sender, and a negative map id, as the pose graph gives a loaded map."""
    places = []
    for drone, part in saved.parts(_PART, _VERSION).items():
        summaries = part.messages("summaries", "summary_sizes", ScanSummary)
        if part.array("point_counts", np.int64, len(summaries)).max(initial=0) > MOST_POINTS:
            raise part.error("point_counts", f"holds a count above {MOST_POINTS}")
        clouds = part.pieces("points_cm", "point_counts", np.int16, 3)
        clearances = part.array("clearances", np.uint8, len(summaries), *_CLEARANCE)
        for summary, points_cm, clearance in zip(summaries, clouds, clearances, strict=True):
            places.append(Submap(replace(summary, sender=drone, map_id=-abs(summary.map_id)), points_cm, clearance))
    return places


def to_point_cloud(places: list[Submap]) -> Artifact:
    batches = []
    for start in range(0, len(places), _CLOUD_BATCH):  # thinned as it grows, to spare memory
        clouds = [lie.transform(it.summary.T_map_imu, it.points) for it in places[start : start + _CLOUD_BATCH]]
        batches.append(thinned(np.concatenate(clouds), _CLOUD_VOXEL_M).astype(np.float32))
    return Artifact("map.ply", point_cloud(np.concatenate(batches), "point-cloud map"))

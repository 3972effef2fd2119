"""The places that are kept, and the search for those that may show what another shows."""

from collections.abc import Iterator

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.graph import Trajectory
from d2swarm_core.messages.scan_places import ScanSummary
from d2swarm_lio.loops.matching import Candidate, aligned, predicted
from d2swarm_lio.loops.outline import SIGNATURE_SIZE, signature_of
from d2swarm_lio.loops.submap import Odometer, Submap

# Distances between views are in units of the LiDAR's median range.
_SAME_VIEW = 0.28
_OVERLAPPING_VIEW, _POSITION_WEIGHT = 0.7, 0.25  # for an overlap, what is seen counts more than from where
_LEAST_LOOP_M, _LEAST_LOOP_RANGES = 15.0, 2.0  # of travel between two visits
_MOST_DRIFT_PER_M = 0.2
_ALIGNED = 2  # of the places with the most similar signatures
_ROW = np.dtype(
    [
        *((name, "i8") for name in ("keyframe", "session", "map_id", "points")),
        *((name, "f8") for name in ("travelled_m", "drift_m2", "range_m")),
        ("centre", "f8", 3),
        ("T_odom_imu", "f8", (4, 4)),
        ("T_map_imu", "f8", (4, 4)),
    ]
)


class Places:
    """Oldest first. `rows` has one for each, so that searches need no loop, and holds its present pose in the map."""

    def __init__(self) -> None:
        self._submaps: list[Submap] = []
        self._rows, self._signatures = np.zeros(16, _ROW), np.zeros((16, SIGNATURE_SIZE), np.float32)

    def __len__(self) -> int:
        return len(self._submaps)

    def __getitem__(self, index: int) -> Submap:
        row = self.rows[index]
        return self._submaps[index].placed(int(row["map_id"]), row["T_map_imu"].copy())

    def __iter__(self) -> Iterator[Submap]:
        return map(self.__getitem__, range(len(self)))

    @property
    def rows(self) -> Array:
        return self._rows[: len(self)]

    def add(self, submap: Submap, odometer: Odometer, T_odom_imu: Array) -> None:
        it, (session, travelled_m, drift_m2), count = submap.summary, odometer, len(self)
        if count == len(self._rows):
            self._rows, self._signatures = np.tile(self._rows, 2), np.tile(self._signatures, (2, 1))
        counts = it.keyframe, session, it.map_id, len(submap.points_cm)
        row = *counts, travelled_m, drift_m2, it.range_m, it.centre, T_odom_imu, it.T_map_imu
        self._rows[count], self._signatures[count] = row, signature_of(it.outline, it.cell_m)
        self._submaps.append(submap)

    def thin_out(self) -> None:
        """Forget every other place of the older half."""
        indices = np.arange(len(self))
        kept = indices[(indices % 2 == 0) | (indices > len(self) // 2)]
        self._rows[: len(kept)], self._signatures[: len(kept)] = self._rows[kept], self._signatures[kept]
        self._submaps = [self._submaps[index] for index in kept]

    def find(self, keyframe: int) -> Submap | None:
        indices = np.flatnonzero(self.rows["keyframe"] == keyframe)
        return self[indices[0]] if len(indices) else None

    # Poses in the map.

    def follow(self, trajectory: Trajectory) -> None:
        """Take the pose graph's result. A place that it leaves out moves with the last one before it that it has."""
        rows = self.rows
        _, ours, theirs = np.intersect1d(rows["keyframe"], trajectory.keyframe_ids, return_indices=True)
        if len(ours) == 0:
            return
        ours, theirs = np.sort(ours), theirs[np.argsort(ours)]
        T_map_odom = trajectory.T_map_imu[theirs] @ lie.inverse(rows["T_odom_imu"][ours])
        guides = np.maximum(np.searchsorted(ours, np.arange(len(rows)), "right") - 1, 0)
        moved = rows["session"] == rows["session"][ours[guides]]
        rows["T_map_imu"][moved] = T_map_odom[guides[moved]] @ rows["T_odom_imu"][moved]
        rows["map_id"][moved] = trajectory.map_id

    def move(self, session: int, old_map_id: int, new_map_id: int, T_new_old: Array) -> None:
        """Follow a merge at once, ahead of the next trajectory."""
        rows = self.rows
        moved = (rows["session"] == session) & (rows["map_id"] == old_map_id)
        rows["T_map_imu"][moved], rows["map_id"][moved] = T_new_old @ rows["T_map_imu"][moved], new_map_id

    # Searches. `comparable` and `allowed` are masks over the places.

    def in_map_of(self, query: ScanSummary, session: int | None = None) -> Array:
        """Which places have poses in the query's frame. The session is that of an own query."""
        rows = self.rows
        return (rows["map_id"] == query.map_id) & ((rows["session"] == session) | (query.map_id != 0))

    def covers(self, query: ScanSummary, points: int, session: int | None = None) -> bool:
        """Whether a place shows the same as a query of so many points, with at least half as many."""
        comparable = self.in_map_of(query, session) & (2 * self.rows["points"] >= points)
        return bool((np.hypot(*self._gaps(query))[comparable] < _SAME_VIEW).any())

    def may_close_loop(self, query: ScanSummary, odometer: Odometer) -> Array:
        """Own places that were left long ago, and that the odometry's drift could have hidden near the query."""
        rows = self.rows
        travelled_m, drift_m2 = odometer.travelled_m - rows["travelled_m"], odometer.drift_m2 - rows["drift_m2"]
        is_old = travelled_m > max(_LEAST_LOOP_M, _LEAST_LOOP_RANGES * query.range_m)
        slack_m = _MOST_DRIFT_PER_M * travelled_m + 3 * np.sqrt(np.abs(drift_m2))
        is_near = self._gaps(query)[1] < _OVERLAPPING_VIEW + slack_m / query.range_m
        return (is_old & is_near) | (rows["session"] != odometer.session) | (rows["map_id"] != query.map_id)

    def nearest(self, query: ScanSummary, comparable: Array) -> Candidate | None:
        """The place that should see most of the same, going by the map."""
        positions, centres = self._gaps(query)
        distances = np.where(comparable, centres + _POSITION_WEIGHT * positions, np.inf)
        if distances.min(initial=np.inf) > _OVERLAPPING_VIEW:
            return None
        return predicted(self[int(distances.argmin())], query)

    def recognise(self, query: ScanSummary, allowed: Array | bool = True) -> Candidate | None:
        """The place that looks most alike, whatever the map says."""
        indices = np.flatnonzero(np.broadcast_to(allowed, len(self)))
        if len(indices) == 0:
            return None
        similarities = (self._signatures[: len(self)] @ signature_of(query.outline, query.cell_m))[indices]
        found = (aligned(self[index], query) for index in indices[np.argsort(-similarities, kind="stable")[:_ALIGNED]])
        return max(filter(None, found), key=lambda candidate: candidate.score or 0.0, default=None)

    def _gaps(self, query: ScanSummary) -> tuple[Array, Array]:
        """How far each place's position is from the query's, and its centre from the query's."""
        rows = self.rows
        R, positions = rows["T_map_imu"][:, :3, :3], rows["T_map_imu"][:, :3, 3]
        centres = positions + np.einsum("nij,nj->ni", R, rows["centre"]) - lie.transform(query.T_map_imu, query.centre)
        ranges_m = (rows["range_m"] + query.range_m) / 2
        positions = positions - query.T_map_imu[:3, 3]
        return np.linalg.norm(positions, axis=1) / ranges_m, np.linalg.norm(centres, axis=1) / ranges_m

"""Places, and the search for those that may show what a keyframe shows."""

import faiss
import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.lie import transform
from d2swarm_core.messages.places import Place, PlaceSummary
from d2swarm_frontend.places.alignments import Alignments, Frame, frame_of
from d2swarm_frontend.places.signature import SIGNATURE_BITS

_MAX_VIEW_DISTANCE = 1.5
_SIMILARITY_PER_VIEW_DISTANCE = 0.08
_MIN_SIMILARITY = 0.04  # unrelated signatures seldom reach it
_ROW = np.dtype(
    [
        ("frame", "i8"),
        ("order", "i8"),
        ("keyframe", "i8"),
        ("viewpoint", "f8", (2, 3)),
        ("range_m", "f8"),
        ("loops", "i8"),
    ]
)


class PlaceDatabase:
    """`rows` has one for each of `places`, so that searches need no loop."""

    def __init__(self) -> None:
        faiss.omp_set_num_threads(1)
        self.places: list[Place] = []
        self._rows = np.zeros(16, _ROW)
        self._frames: dict[Frame, int] = {}
        self._index = faiss.IndexBinaryFlat(SIGNATURE_BITS)

    @property
    def rows(self) -> Array:
        return self._rows[: len(self.places)]

    def add(self, place: Place, T_odom_imu: Array | None = None) -> None:
        """At its own pose, or at a corrected one."""
        if len(self.places) == len(self._rows):
            self._rows = np.concatenate([self._rows, self._rows])
        frame = self._frames.setdefault(frame_of(place), len(self._frames))
        viewpoint = _viewpoint(place, place.T_odom_imu if T_odom_imu is None else T_odom_imu)
        self._rows[len(self.places)] = frame, place.order, place.keyframe, viewpoint, place.range_m, 0
        self.places.append(place)
        self._index.add(place.signature[None])

    def keep(self, wanted: Array) -> None:
        """Forget the places where this mask is false."""
        self._index.remove_ids(np.flatnonzero(~wanted))
        self._rows[: np.count_nonzero(wanted)] = self.rows[wanted]
        self.places = [self.places[row] for row in np.flatnonzero(wanted)]

    def find(self, keyframe: int) -> Place | None:
        rows = np.flatnonzero(self.rows["keyframe"] == keyframe)
        return self.places[rows[0]] if len(rows) else None

    def count_loop(self, keyframe: int) -> int:
        """Note that a place has closed a loop. Returns how many it has."""
        rows = self.rows["keyframe"] == keyframe
        self.rows["loops"][rows] += 1
        return int(self.rows["loops"][rows].sum())

    def candidates(self, query: PlaceSummary, allowed: Array, alignments: Alignments, count: int) -> list[Place]:
        """Up to `count` of the allowed places that should see the same, and up to as many that look the same."""
        if not allowed.any():
            return []
        similarities = np.where(allowed, self._similarities(query.signature), -np.inf)
        distances = self.view_distances(query, alignments)
        predicted = allowed & (distances < _MAX_VIEW_DISTANCE)
        by_geometry = _best(similarities - _SIMILARITY_PER_VIEW_DISTANCE * distances, predicted, count)
        by_looks = _best(similarities, similarities > _MIN_SIMILARITY, 1 if predicted.any() else count + 1)
        return [self.places[row] for row in dict.fromkeys(by_geometry + by_looks)]

    def view_distances(self, query: PlaceSummary, alignments: Alignments) -> Array:
        """How far apart the cameras and what they see are, over its range; infinite where that is not known."""
        viewpoints = np.full((len(self._frames), 2, 3), np.inf)
        for frame, number in self._frames.items():
            if (T_frame_query := alignments.between(frame, frame_of(query))) is not None:
                viewpoints[number] = _viewpoint(query, T_frame_query @ query.T_odom_imu)
        gaps = self.rows["viewpoint"] - viewpoints[self.rows["frame"]]
        return np.sqrt(np.einsum("nij,nij->n", gaps, gaps)) * 2 / (self.rows["range_m"] + query.range_m)

    def _similarities(self, signature: Array) -> Array:
        """1 for an equal signature, and about 0 for an unrelated one."""
        _, distances, rows = self._index.range_search(signature[None], self._index.d + 1)
        similarities = np.empty(len(self.places))
        similarities[rows] = 1 - 2 * distances / self._index.d
        return similarities


def view_distance(a: PlaceSummary, b: PlaceSummary, T_a_b: Array) -> float:
    """As `view_distances` has it, by a measured pose."""
    return float(np.linalg.norm(_viewpoint(a, np.eye(4)) - _viewpoint(b, T_a_b)) * 2 / (a.range_m + b.range_m))


def _viewpoint(place: PlaceSummary, T_frame_imu: Array) -> Array:
    """Where the drone is, and the middle of what it sees."""
    return transform(T_frame_imu, np.array([np.zeros(3), place.focus]))


def _best(scores: Array, eligible: Array, count: int) -> list[int]:
    rows = np.flatnonzero(eligible)
    return rows[np.argsort(-scores[rows], kind="stable")[:count]].tolist()

"""Finished submaps go to teammates at half the resolution, within a budget, and theirs are kept."""

from collections import defaultdict

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.component import Component
from d2swarm_core.messages.dense import SUBMAP_PIECES, SUBMAP_POSES, SubmapPiece, SubmapPoses
from d2swarm_core.messages.radio import NEIGHBOURS, Neighbours
from d2swarm_estimation.voxels import thinned
from d2swarm_map.dense import surfels
from d2swarm_map.dense.submaps import Submaps

_PIECE_POINTS = 1500
_POSES_NS = 2 * NS_PER_S
_POSES_AT_ONCE = 30
_OVERHEAD, _HEADER_BYTES = 1.1, 100  # what comm adds: to the fragments of a message, and to each message
_MAX_HELD_POINTS = 5_000_000  # of one teammate


class Exchange:
    """Lives in the dense map's component, and subscribes and publishes through it."""

    publishes = (SUBMAP_PIECES.outgoing, SUBMAP_POSES.outgoing)

    def __init__(self, host: Component, submaps: Submaps) -> None:
        self._host, self._submaps = host, submaps
        is_thin = host.settings.comm.mode.endswith("_vip")
        self._bytes_per_s = 0.0 if is_thin else host.settings.dense.bandwidth_kbps * 1000 / 8
        self._pieces: list[SubmapPiece] = []
        self._cut = self._sent = self._next_pose = self._free_ns = self._poses_ns = 0
        self._neighbours: set[tuple[int, int]] = set()
        self._held: dict[int, dict[tuple[int, int], SubmapPiece]] = defaultdict(dict)
        self._placed: dict[tuple[int, int], tuple[int, Array]] = {}  # by teammate and anchor: map id and pose
        host.subscribe(NEIGHBOURS, self._on_neighbours)
        host.subscribe(SUBMAP_PIECES.incoming, self._on_piece)
        host.subscribe(SUBMAP_POSES.incoming, self._on_poses)

    def send(self, map_id: int) -> None:
        """Send one message, if the last has been paid for."""
        now_ns, finished = self._host.now_ns, self._submaps.finished
        if not (self._bytes_per_s and self._neighbours and finished) or now_ns < self._free_ns:
            return
        self._cut_pieces()
        if now_ns >= self._poses_ns:
            some = finished[self._next_pose : self._next_pose + _POSES_AT_ONCE]
            self._next_pose = (self._next_pose + len(some)) % len(finished)
            anchors, poses = np.array([s.anchor for s in some]), np.array([s.T_map_anchor for s in some])
            self._host.publish(SUBMAP_POSES.outgoing, SubmapPoses(self._host.drone_id, map_id, anchors, poses))
            self._pay(36 * len(some))
            self._poses_ns = self._free_ns + _POSES_NS
        elif self._sent < len(self._pieces):
            self._host.publish(SUBMAP_PIECES.outgoing, self._pieces[self._sent])
            self._pay(7 * len(self._pieces[self._sent].greys))
            self._sent += 1

    def points(self, map_id: int) -> list[Array]:
        """Rows of x, y, z and grey of the teammates' submaps that lie in this map."""
        found = []
        for teammate, pieces in self._held.items():
            for piece in pieces.values():
                their_map, T = self._placed.get((teammate, piece.anchor), (None, np.eye(4)))
                if their_map == map_id:
                    found.append(np.column_stack([lie.transform(T, piece.positions_cm / 100), piece.greys]))
        return found

    def _pay(self, size: int) -> None:
        self._free_ns = self._host.now_ns + round((_OVERHEAD * size + _HEADER_BYTES) / self._bytes_per_s * NS_PER_S)

    def _cut_pieces(self) -> None:
        for submap in self._submaps.finished[self._cut :]:
            coarse = thinned(submap.surfels, 2 * self._submaps.voxel_m)
            for number, rows in enumerate(np.split(coarse, range(_PIECE_POINTS, len(coarse), _PIECE_POINTS))):
                positions, greys = np.rint(100 * rows[:, surfels.POSITION]), rows[:, surfels.GREY].clip(0, 255)
                self._pieces.append(
                    SubmapPiece(
                        self._host.drone_id, submap.anchor, number, positions.astype(np.int16), greys.astype(np.uint8)
                    )
                )
        self._cut = len(self._submaps.finished)

    def _on_neighbours(self, neighbours: Neighbours) -> None:
        heard = set(zip(neighbours.ids.tolist(), neighbours.boots.tolist(), strict=True))
        if heard - self._neighbours:
            self._sent = 0  # a newcomer needs everything; the others keep a piece once
        self._neighbours = heard

    def _on_piece(self, piece: SubmapPiece) -> None:
        held = self._held[piece.sender]
        if len(piece.greys) <= _PIECE_POINTS and len(held) * _PIECE_POINTS < _MAX_HELD_POINTS:
            held[piece.anchor, piece.piece] = piece

    def _on_poses(self, poses: SubmapPoses) -> None:
        known = {anchor for anchor, _ in self._held[poses.sender]}
        for anchor, T in zip(poses.anchors.tolist(), poses.T_map_anchor, strict=True):
            if anchor in known:
                self._placed[poses.sender, anchor] = poses.map_id, T

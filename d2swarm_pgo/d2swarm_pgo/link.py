"""What a drone shares with one teammate: poses, their dual variables (Eq. 26), and the messages that carry them.

A loop edge stays on the drone that found it, which *holds* a copy of the teammate's keyframe. It says that it wants
that keyframe, and the owner answers with an *offer*: a key, a pose and a penalty. Both then keep a dual variable under
that key, until the holder releases it. A dual perturbs a *base*, along the base's own axes: the offered pose, moved by
the coarse graph's correction. So duals hold when maps move.

Every message repeats all that is not yet acknowledged. So the newest message is the only one that matters, and any
may be lost, doubled or overtaken. Comm's reliable channels would not do: they send the same bytes again, where a
repeat must carry the newest duals, and they give up on a teammate that stays out of range.
"""

from collections.abc import Callable

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.graph import GraphUpdate
from d2swarm_estimation.admm import updated_duals
from d2swarm_pgo.geometry import packed
from d2swarm_pgo.graph import PoseGraph
from d2swarm_pgo.solver import Priors
from d2swarm_pgo.table import Table
from d2swarm_pgo.tuning import Tuning

ROTATIONS, POSES = 0, 1  # the stages

_QUEUED = -1  # in place of a sequence number
_NEVER_SENT = 1e9
_LEVER_M = 3.0  # makes the change of a rotation comparable to that of a position
_LEAST_STIFFNESS = 1.0  # of a keyframe without edges
_EXACT = np.full(2, 1e-20)  # the variances of an edge that sets no limit to the penalty

Merge = tuple[int, int, Array]  # the old map's id, the new map's, and T_new_old


class Link:
    def __init__(self, graph: PoseGraph, tuning: Tuning, drone: int, teammate: int, stage: int) -> None:
        self._graph, self._tuning = graph, tuning
        self._drone, self._teammate, self._stage = drone, teammate, stage
        self.teammate_boot, self.tolerance_m, self._penalty_scale = 0, tuning.tolerance_m, 1.0
        self.asked: dict[int, Array] = {}  # own keyframes that the teammate wants, with its edges' variances
        self.merges: list[Merge] = []  # that the teammate should make
        width = 6 if stage == POSES else 9
        self._scale = np.where(np.arange(width) < (3 if stage == POSES else 9), _LEVER_M, 1.0)
        self.rows = Table(
            node=0,
            key=0,  # positive for an own keyframe, negative for a copy
            map_id=0,
            T_offered=np.eye(4),
            T_base=np.eye(4),
            penalty=np.zeros(6),
            variances=np.full(2, np.inf),  # of the holder's edge; the owner alone keeps them
            taken_up=False,  # the holder has an accepted edge to it
            paused=False,  # the two drones have it in different frames
            own_dual=np.zeros(width),
            teammate_dual=np.zeros(width),
            sent_dual=np.zeros(width),
            sent_in=0,
            offered_in=0,
        )
        self._row_of_node: dict[int, int] = {}
        self._row_of_key: dict[int, int] = {}
        self._awaited: dict[int, Array] = {}  # the teammate's keyframes, with the own edges' variances
        self._wanted: dict[int, int] = {}  # the sequence in which each id was first sent
        self._released: dict[int, int] = {}  # likewise for each key
        self._last_key = self._sequence = self._acknowledged = self._received = 0
        self.owes_answer = self._has_news = False

    # The shared poses.

    def want(self, keyframe_id: int, variances: Array = _EXACT) -> None:
        if keyframe_id not in self._awaited:
            self._awaited[keyframe_id], self._wanted[keyframe_id] = variances, self._sequence + 1
            self._has_news = True

    def shares(self, node: int) -> bool:
        return node in self._row_of_node

    def offer(self, nodes: Array, variances: Array = _EXACT, share: Array | float = 1.0) -> None:
        """Share own keyframes, or share them anew. The penalty is at most a `share` of the edges' information."""
        table = self._graph.nodes
        keys = self._last_key + 1 + np.arange(len(nodes))
        self._last_key += len(nodes)
        penalties = self._tuning.penalty * np.maximum(table.stiffness[nodes], _LEAST_STIFFNESS)
        penalties = np.minimum(penalties, share / variances).astype(np.float32)
        T_offered = lie.inverse(table.correction[nodes]) @ table.T[nodes]
        rows = self._reset(nodes, keys, table.map_id[nodes], T_offered, penalties)
        self.rows.taken_up[rows], self.rows.offered_in[rows], self.rows.variances[rows] = False, _QUEUED, variances
        self._has_news = True

    def hold(self, nodes: Array, update: GraphUpdate, taken_up: bool) -> None:
        """Take the teammate's offers, for which `nodes` are the copies."""
        new = (self._rows_of(-update.offer_keys) < 0) & ~np.isin(update.offer_keys, list(self._released))
        offers = update.offer_keys, update.offer_map_ids, update.offer_T_map_imu, update.offer_penalties
        keys, map_ids, T_offered, penalties = (column[new] for column in offers)
        rows = self._reset(nodes[new], -keys, map_ids, T_offered, penalties)
        self.rows.taken_up[rows] = taken_up
        for id_ in update.offer_ids[new].tolist():
            self._awaited.pop(id_, None)
            self._wanted.pop(id_, None)

    def take_up(self, is_needed: Array) -> None:
        """Agree on the copies that this mask of nodes names, and release those that it no longer does."""
        rows = self.rows
        is_copy, is_needed = rows.key < 0, is_needed[rows.node]
        rows.taken_up[is_copy & is_needed] = True
        self._drop(is_copy & rows.taken_up & ~is_needed)

    def renumber(self, numbers: Array) -> None:
        """Follow the graph's nodes, of which those numbered -1 are gone."""
        self.rows.node[:] = numbers[self.rows.node]
        self._drop(self.rows.node < 0)
        self._index_rows()

    def move_bases(self) -> None:
        self.rows.T_base[:] = self._graph.nodes.correction[self.rows.node] @ self.rows.T_offered

    def active(self, first: int = 0) -> Array:
        """The rows that both drones agree on, for the nodes from `first` on."""
        rows = self.rows
        return np.flatnonzero(rows.taken_up & ~rows.paused & (rows.node >= first))

    # ARock.

    def priors(self, first: int) -> Priors:
        """The penalty terms of Eq. 25."""
        rows, active = self.rows, self.active(first)
        weights = self._penalty_scale * rows.penalty[active]
        targets = self._turned(rows.T_base[active, :3, :3], rows.teammate_dual[active])
        return Priors(rows.node[active], rows.T_base[active], targets, weights)

    def scale_penalties(self, scale: float) -> None:
        """Change γ. The duals' mean is the agreed pose, and γ times their difference is a force: both are kept."""
        if scale != self._penalty_scale:
            rows = self.rows
            mean = (rows.own_dual + rows.teammate_dual) / 2
            for duals in (rows.own_dual, rows.teammate_dual):
                duals[:] = mean + (duals - mean) * (self._penalty_scale / scale)
            rows.sent_dual[:], rows.sent_in[:], self._penalty_scale = _NEVER_SENT, 0, scale

    def update_duals(self, first: int, estimate: Callable[[Array, Array], Array], all_own: bool = False) -> Array:
        """Eq. 26, with `estimate(nodes, T_base)` as x. Returns the residuals, which vanish once both drones agree."""
        rows, active = self.rows, self.active()
        active = active[(rows.node[active] >= first) | (all_own & (rows.key[active] > 0))]
        T_base = rows.T_base[active]
        x = self._turned(np.swapaxes(T_base[:, :3, :3], 1, 2), estimate(rows.node[active], T_base))
        rows.own_dual[active], residuals = updated_duals(
            rows.own_dual[active], rows.teammate_dual[active], x, self._tuning.step
        )
        self._has_news |= len(active) > 0
        return residuals

    def _turned(self, R: Array, perturbations: Array) -> Array:
        if self._stage == ROTATIONS:
            return perturbations
        return (perturbations.reshape(-1, 2, 3) @ np.swapaxes(R, 1, 2)).reshape(-1, 6)

    # Messages.

    def take(self, update: GraphUpdate, boot: int) -> bool:
        """Take in an update, but for its offers and merges, and say whether it is news."""
        self.teammate_boot = update.boot
        self.owes_answer |= update.sequence > 0
        if update.receiver_boot not in (0, boot) or update.stage != self._stage:
            return False
        self._acknowledged = max(self._acknowledged, min(update.acknowledged, self._sequence))
        self._wanted, self._released = (
            {number: sent_in for number, sent_in in pending.items() if sent_in > self._acknowledged}
            for pending in (self._wanted, self._released)
        )
        if update.sequence <= self._received:
            return False
        self._received = update.sequence
        if len(update.released_keys):
            self._drop((self.rows.key > 0) & np.isin(self.rows.key, update.released_keys))
        self.asked.update(zip(update.wanted_ids.tolist(), update.wanted_variances, strict=True))
        rows = self._rows_of(-update.dual_keys)
        rows, duals = rows[rows >= 0], update.duals[rows >= 0]
        if len(rows) and update.penalty_scale == self._penalty_scale:  # after a change, all duals come again
            self.rows.teammate_dual[rows], self.rows.taken_up[rows] = duals, True
        return True

    def compose(self, boot: int, repeat: bool) -> GraphUpdate | None:
        """The next message, if there is news, an answer owed, or something unacknowledged to `repeat`."""
        waiting = self._acknowledged < self._sequence
        speaks = (self._has_news and (repeat or not waiting) and self._admit_news()) or (
            repeat and (waiting or bool(self.merges))
        )
        if not speaks and not self.owes_answer:
            return None
        self._sequence += speaks
        self.owes_answer = False
        rows, nodes = self.rows, self._graph.nodes
        offers = np.flatnonzero(speaks & (rows.offered_in > self._acknowledged))
        duals = np.flatnonzero(speaks & (rows.sent_in > self._acknowledged))
        offered, merges = rows.node[offers], self.merges if speaks else []
        wanted, released = (list(self._wanted), list(self._released)) if speaks else ([], [])
        return GraphUpdate(
            self._drone,
            self._teammate,
            boot,
            self.teammate_boot,
            self._sequence if speaks else 0,
            self._received,
            self._stage,
            np.array(wanted, np.int64),
            rows.key[offers],
            nodes.id[offered],
            nodes.segment[offered],
            rows.map_id[offers],
            rows.T_offered[offers],
            nodes.T_odom[offered],
            packed(nodes.drift[offered]),
            rows.penalty[offers, 2:4],
            self._penalty_scale,
            rows.key[duals],
            rows.sent_dual[duals],
            np.array([merge[:2] for merge in merges], np.int64).reshape(-1, 2),
            np.array([merge[2] for merge in merges]).reshape(-1, 4, 4),
            np.array([self._awaited[id_] for id_ in wanted]).reshape(-1, 2),
            np.array(released, np.int64),
        )

    def _admit_news(self) -> bool:
        """Put queued offers, and the duals that changed most, into the next message as far as it has room."""
        rows, tuning, sequence = self.rows, self._tuning, self._sequence + 1
        queued = np.flatnonzero(rows.offered_in == _QUEUED)[::-1]
        offers = queued[: tuning.offers_per_message - np.count_nonzero(rows.offered_in > self._acknowledged)]
        rows.offered_in[offers] = sequence

        active = self.active()
        change = np.abs((rows.own_dual[active] - rows.sent_dual[active]) * self._scale).max(1)
        changed = active[np.argsort(-change, kind="stable")[: np.count_nonzero(change > self.tolerance_m)]]
        under_way = rows.sent_in > self._acknowledged  # these are repeated anyway, so they need no room
        room = tuning.duals_per_message - np.count_nonzero(under_way)
        duals = np.concatenate([changed[under_way[changed]], changed[~under_way[changed]][:room]])
        rows.sent_dual[duals], rows.sent_in[duals] = rows.own_dual[duals], sequence

        self._has_news = len(offers) < len(queued) or len(duals) < len(changed)
        return len(offers) + len(duals) > 0 or sequence in (*self._wanted.values(), *self._released.values())

    def _reset(self, nodes: Array, keys: Array, map_ids: Array, T_offered: Array, penalties: Array) -> Array:
        """Start the duals at the owner's estimate. The paper's zeros would drag every shared pose to the origin."""
        new = [node for node in nodes.tolist() if node not in self._row_of_node]
        self._row_of_node.update(zip(new, self.rows.append(len(new), node=new).tolist(), strict=True))
        rows, chosen = self.rows, np.array([self._row_of_node[node] for node in nodes.tolist()], np.int64)
        for key in rows.key[chosen].tolist():
            self._row_of_key.pop(key, None)
        self._row_of_key.update(zip(keys.tolist(), chosen.tolist(), strict=True))
        rows.key[chosen], rows.map_id[chosen], rows.paused[chosen] = keys, map_ids, False
        rows.T_offered[chosen], rows.T_base[chosen] = T_offered, self._graph.nodes.correction[nodes] @ T_offered
        rows.penalty[chosen] = np.repeat(penalties, 3, axis=1)
        rows.own_dual[chosen] = rows.teammate_dual[chosen] = 0.0
        rows.sent_dual[chosen], rows.sent_in[chosen] = _NEVER_SENT, 0
        return chosen

    def _drop(self, gone: Array) -> None:
        if gone.any():
            keys = -self.rows.key[gone]
            self._released.update(dict.fromkeys(keys[keys > 0].tolist(), self._sequence + 1))
            self.rows.keep(~gone)
            self._index_rows()
            self._has_news = True

    def _index_rows(self) -> None:
        self._row_of_node, self._row_of_key = (
            {value: row for row, value in enumerate(column.tolist())} for column in (self.rows.node, self.rows.key)
        )

    def _rows_of(self, keys: Array) -> Array:
        return np.array([self._row_of_key.get(key, -1) for key in keys.tolist()], np.int64)

"""What a drone shares with one teammate: poses, their dual variables (Eq. 26), and the messages that carry them.

A loop edge stays on the drone that found it, which *holds* a copy of the teammate's keyframe. It says that it wants
that keyframe, and the owner answers with an *offer*: a key, a base pose and a penalty. Both then keep a dual variable
under that key, as a perturbation of the base. When the owner's map moves, it makes a new offer.

Every message repeats all that is not yet acknowledged. So the newest message is the only one that matters, and any
may be lost, doubled or overtaken. Comm's reliable channels would not do: they send the same bytes again, where a
repeat must carry the newest duals, and they give up on a teammate that stays out of range.
"""

from collections.abc import Callable

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.messages.graph import GraphUpdate
from d2swarm_estimation.admm import updated_duals
from d2swarm_pgo.geometry import fit_frames, packed
from d2swarm_pgo.graph import UNPLACED, PoseGraph
from d2swarm_pgo.solver import Priors
from d2swarm_pgo.table import Table
from d2swarm_pgo.tuning import Tuning

ROTATIONS, POSES = 0, 1  # the stages

_QUEUED = -1  # in place of a sequence number
_NEVER_SENT = 1e9
_LEVER_M = 3.0  # makes the change of a rotation comparable to that of a position
_LEAST_STIFFNESS = 1.0  # of a keyframe without edges

Merge = tuple[int, int, Array]  # the old map's id, the new map's, and T_new_old


class Link:
    def __init__(self, graph: PoseGraph, tuning: Tuning, drone: int, teammate: int, stage: int) -> None:
        self._graph, self._tuning = graph, tuning
        self._drone, self._teammate, self._stage = drone, teammate, stage
        self.teammate_boot, self._penalty_scale = 0, 1.0
        self.asked: set[int] = set()  # own keyframes that the teammate wants, and that have not come yet
        self.merges: list[Merge] = []  # that the teammate should make
        width = 6 if stage == POSES else 9
        self._scale = np.where(np.arange(width) < (3 if stage == POSES else 9), _LEVER_M, 1.0)
        self.rows = Table(
            node=0,
            key=0,  # positive for an own keyframe, negative for a copy
            map_id=0,
            T_base=np.eye(4),
            penalty=np.zeros(6),
            taken_up=False,  # the holder has an accepted edge to it
            own_dual=np.zeros(width),
            teammate_dual=np.zeros(width),
            sent_dual=np.zeros(width),
            sent_in=0,
            offered_in=0,
        )
        self._row_of_node: dict[int, int] = {}
        self._row_of_key: dict[int, int] = {}
        self._wanted: dict[int, int] = {}  # the sequence in which each id was first sent
        self._last_key = self._sequence = self._acknowledged = self._received = 0
        self.owes_answer = self._has_news = False

    # The shared poses.

    def want(self, keyframe_id: int) -> None:
        self._wanted.setdefault(keyframe_id, self._sequence + 1)
        self._has_news = True

    def shares(self, node: int) -> bool:
        return node in self._row_of_node

    def offer(self, nodes: Array) -> None:
        """Share own keyframes, or share them anew."""
        table = self._graph.nodes
        keys = self._last_key + 1 + np.arange(len(nodes))
        self._last_key += len(nodes)
        penalties = self._tuning.penalty * np.maximum(table.stiffness[nodes], _LEAST_STIFFNESS)
        rows = self._reset(nodes, keys, table.map_id[nodes], table.T[nodes], penalties.astype(np.float32))
        self.rows.taken_up[rows], self.rows.offered_in[rows] = False, _QUEUED
        self._has_news = True

    def hold(self, nodes: Array, update: GraphUpdate) -> None:
        """Take the teammate's offers, for which `nodes` are the copies."""
        new = self._rows_of(-update.offer_keys) < 0
        offers = update.offer_keys, update.offer_map_ids, update.offer_T_map_imu, update.offer_penalties
        keys, map_ids, T_base, penalties = (column[new] for column in offers)
        rows = self._reset(nodes[new], -keys, map_ids, T_base, penalties)
        self.rows.taken_up[rows] = True

    def active(self, first: int = 0) -> Array:
        """The rows whose node, from `first` on, is in the same map on both drones."""
        rows = self.rows
        return np.flatnonzero(
            rows.taken_up & (rows.node >= first) & (rows.map_id == self._graph.nodes.map_id[rows.node])
        )

    def offered_map(self, node: int) -> int:
        return int(self.rows.map_id[self._row_of_node[node]])

    def alignments(self, level: bool) -> list[Merge]:
        """For copies that lie in another map than their originals: the teammate's map, ours, and T_ours_theirs."""
        rows, nodes = self.rows, self._graph.nodes
        ours = nodes.map_id[rows.node]
        apart = np.flatnonzero((ours != rows.map_id) & (ours != UNPLACED))
        merges = []
        for their_id, our_id in sorted(set(zip(rows.map_id[apart].tolist(), ours[apart].tolist(), strict=True))):
            chosen = (rows.map_id == their_id) & (ours == our_id)
            merges.append((their_id, our_id, fit_frames(nodes.T[rows.node[chosen]], rows.T_base[chosen], level)))
        return merges

    # ARock.

    def priors(self, first: int) -> Priors:
        """The penalty terms of Eq. 25."""
        rows, active = self.rows, self.active(first)
        weights = self._penalty_scale * rows.penalty[active]
        return Priors(rows.node[active], rows.T_base[active], rows.teammate_dual[active], weights)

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
        x = estimate(rows.node[active], rows.T_base[active])
        rows.own_dual[active], residuals = updated_duals(
            rows.own_dual[active], rows.teammate_dual[active], x, self._tuning.step
        )
        self._has_news |= len(active) > 0
        return residuals

    # Messages.

    def accepts(self, update: GraphUpdate, boot: int) -> bool:
        """Take note of an update's header, and say whether its content is news."""
        self.teammate_boot = update.boot
        self.owes_answer |= update.sequence > 0
        if update.receiver_boot not in (0, boot) or update.stage != self._stage:
            return False
        self._acknowledged = max(self._acknowledged, min(update.acknowledged, self._sequence))
        self._wanted = {id_: sent_in for id_, sent_in in self._wanted.items() if sent_in > self._acknowledged}
        fresh, self._received = update.sequence > self._received, max(update.sequence, self._received)
        return fresh

    def take_duals(self, update: GraphUpdate) -> Array:
        """Returns the nodes that they bear on."""
        rows = self._rows_of(-update.dual_keys)
        rows, duals = rows[rows >= 0], update.duals[rows >= 0]
        if len(rows) and update.penalty_scale == self._penalty_scale:  # after a change, all duals come again
            self.rows.teammate_dual[rows], self.rows.taken_up[rows] = duals, True
        return self.rows.node[rows]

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
        return GraphUpdate(
            self._drone,
            self._teammate,
            boot,
            self.teammate_boot,
            self._sequence if speaks else 0,
            self._received,
            self._stage,
            np.array(list(self._wanted) if speaks else [], np.int64),
            rows.key[offers],
            nodes.id[offered],
            nodes.segment[offered],
            rows.map_id[offers],
            rows.T_base[offers],
            nodes.T_odom[offered],
            packed(nodes.drift[offered]),
            rows.penalty[offers, 2:4],
            self._penalty_scale,
            rows.key[duals],
            rows.sent_dual[duals],
            np.array([merge[:2] for merge in merges], np.int64).reshape(-1, 2),
            np.array([merge[2] for merge in merges]).reshape(-1, 4, 4),
        )

    def _admit_news(self) -> bool:
        """Put queued offers, and the duals that changed most, into the next message as far as it has room."""
        rows, tuning, sequence = self.rows, self._tuning, self._sequence + 1
        queued = np.flatnonzero(rows.offered_in == _QUEUED)[::-1]
        offers = queued[: tuning.offers_per_message - np.count_nonzero(rows.offered_in > self._acknowledged)]
        rows.offered_in[offers] = sequence

        active = self.active()
        change = np.abs((rows.own_dual[active] - rows.sent_dual[active]) * self._scale).max(1)
        changed = active[np.argsort(-change, kind="stable")[: np.count_nonzero(change > tuning.tolerance_m)]]
        under_way = rows.sent_in > self._acknowledged  # these are repeated anyway, so they need no room
        room = tuning.duals_per_message - np.count_nonzero(under_way)
        duals = np.concatenate([changed[under_way[changed]], changed[~under_way[changed]][:room]])
        rows.sent_dual[duals], rows.sent_in[duals] = rows.own_dual[duals], sequence

        self._has_news = len(offers) < len(queued) or len(duals) < len(changed)
        return len(offers) + len(duals) > 0 or sequence in self._wanted.values()

    def _reset(self, nodes: Array, keys: Array, map_ids: Array, T_base: Array, penalties: Array) -> Array:
        """Start the duals at the owner's estimate. The paper's zeros would drag every shared pose to the origin."""
        new = [node for node in nodes.tolist() if node not in self._row_of_node]
        self._row_of_node.update(zip(new, self.rows.append(len(new), node=new).tolist(), strict=True))
        rows, chosen = self.rows, np.array([self._row_of_node[node] for node in nodes.tolist()], np.int64)
        for key in rows.key[chosen].tolist():
            self._row_of_key.pop(key, None)
        self._row_of_key.update(zip(keys.tolist(), chosen.tolist(), strict=True))
        rows.key[chosen], rows.map_id[chosen], rows.T_base[chosen] = keys, map_ids, T_base
        rows.penalty[chosen] = np.repeat(penalties, 3, axis=1)
        rows.own_dual[chosen] = rows.teammate_dual[chosen] = 0.0
        rows.sent_dual[chosen], rows.sent_in[chosen] = _NEVER_SENT, 0
        return chosen

    def _rows_of(self, keys: Array) -> Array:
        return np.array([self._row_of_key.get(key, -1) for key in keys.tolist()], np.int64)

"""A flying drone's graph. Its loop edges stay candidates: the coarse graph says which are in use, again and again."""

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.map_parts import FIRST_SAVED_DRONE
from d2swarm_core.messages.graph import GraphUpdate, LoopEdge
from d2swarm_pgo import sparsification
from d2swarm_pgo.clusters import Clusters
from d2swarm_pgo.coarse import NO_COARSE_MAP, NO_EDGE, CoarseEdges, CoarseMap
from d2swarm_pgo.flight import Flight
from d2swarm_pgo.geometry import axis_variances, carried, edge_chi2, progress
from d2swarm_pgo.graph import ODOMETRY, RIGID
from d2swarm_pgo.link import POSES
from d2swarm_pgo.sharing import Sharing
from d2swarm_pgo.solver import Priors
from d2swarm_pgo.tuning import Tuning

_MOST_WAITING = 20_000  # keyframes that edges name and that have not come; beyond it the oldest are forgotten
_MOST_PENALTY_SHARE = 0.3
_TOLERANCE_SHARE, _NEWEST_EDGES = 0.1, 100  # drones agree to that share of their better edges' sigma
_CONFIRMING_CHI2 = 50.0
_LEANING = 0.05  # as a share of the penalty
_MOST_DRIFT_SHARE = 0.03  # of the flight's extent. A longer flight in the same space is held together by its loops

_Key = tuple[int, int]  # a drone and a keyframe id


class SwarmGraph(Sharing):
    def __init__(self, drone: int, tuning: Tuning) -> None:
        super().__init__(drone, tuning, POSES)
        self.flight, self.clusters = Flight(self.graph, drone, tuning.is_level), Clusters(tuning.edges_to_merge)
        self.coarse, self.tolerance_m = NO_COARSE_MAP, tuning.tolerance_m
        self.is_disturbed = False  # by new edges or duals, since `update_use` was last called
        self._waiting: dict[_Key, list[LoopEdge]] = {}
        self._dead_boots: set[tuple[int, int]] = set()

    def node(self, drone: int, keyframe_id: int) -> int | None:
        node = super().node(drone, keyframe_id)
        return self.flight.restore(keyframe_id) if node is None and drone == self.drone else node

    # Loop edges.

    def keyframes_came(self, drone: int, ids: list[int]) -> None:
        """Serve the edges and the teammates that waited for these keyframes."""
        for id_ in sorted(ids):
            for edge in self._waiting.pop((drone, id_), ()):
                self.add_loop(edge)
        for link in self.links.values() if drone == self.drone else ():
            self.answer(link)

    def add_loop(self, edge: LoopEdge) -> None:
        keys, nodes = ((edge.drone_a, edge.keyframe_a), (edge.drone_b, edge.keyframe_b)), self.graph.nodes
        found = [self.node(*key) for key in keys]
        if missing := [key for key, node in zip(keys, found, strict=True) if node is None]:
            self._wait(edge, missing)
            return
        ends, T_a_b, covariance = np.array(found), edge.T_a_b, edge.covariance
        if np.lexsort((progress(nodes.drift[ends]), nodes.segment[ends]))[0]:
            ends, T_a_b, covariance = ends[::-1], lie.inverse(T_a_b), carried(T_a_b, covariance)
        where = nodes.segment[ends], nodes.T_odom[ends], nodes.drift[ends]
        cluster = self.clusters.add(CoarseEdges(*where, T_a_b, covariance, *NO_EDGE[-3:]), nodes.id[ends])
        columns = {"cauchy": self.tuning.cauchy_chi2, "cluster": cluster, "used": False}
        self.graph.add_edges(ends[:1], ends[1:], T_a_b[None], np.linalg.inv(covariance)[None], **columns)
        self.is_disturbed = True

    def _wait(self, edge: LoopEdge, missing: list[_Key]) -> None:
        self._waiting.setdefault(missing[0], []).append(edge)
        if len(self._waiting) > _MOST_WAITING:
            del self._waiting[next(iter(self._waiting))]
        for drone, keyframe_id in missing:
            self._want(drone, keyframe_id, edge.covariance)

    def _want(self, drone: int, keyframe_id: int, covariance: Array) -> None:
        if drone != self.drone and drone < FIRST_SAVED_DRONE and self.tuning.shares_keyframes:
            self.link(drone).want(keyframe_id, axis_variances(covariance))

    def penalty_shares(self, variances: Array) -> Array:
        """ADMM settles a mode fastest under a penalty as stiff as the mode. The stiffest that matters is the edge's,
        and the softest is the whole flight's drift: this gives their geometric mean."""
        drift_m = min(self.flight.drift_m(), _MOST_DRIFT_SHARE * self.flight.extent_m())
        return np.minimum(np.sqrt(variances[:, 1:]) / max(drift_m, 1e-9), _MOST_PENALTY_SHARE)

    # Decisions.

    def follow(self, coarse: CoarseMap) -> None:
        """Move with the coarse graph. The duals are relative to it, so they keep what the drones have agreed."""
        self.coarse, nodes, edges = coarse, self.graph.nodes, self.graph.edges
        self.place(np.arange(len(nodes)))
        for link in self.links.values():
            link.move_bases()
        for first in self.graph.first_nodes():
            segment = int(nodes.segment[first])
            is_root = coarse.frames.get(segment, segment) == segment
            nodes.pin_weight[first, 2 * self.tuning.is_level :] = RIGID * is_root
        slipped = (edges.cluster == ODOMETRY) & coarse.follows_slip(nodes.segment, nodes.drift)[edges.b]
        edges.cauchy[slipped] = self.tuning.cauchy_chi2
        self.is_disturbed = True

    def place(self, chosen: Array) -> None:
        """Give nodes the coarse graph's correction, and its map id."""
        nodes = self.graph.nodes
        corrections = self.coarse.corrections(nodes.segment[chosen], nodes.drift[chosen])
        moves, nodes.correction[chosen] = corrections @ lie.inverse(nodes.correction[chosen]), corrections
        nodes.T[chosen], nodes.T_pin[chosen] = moves @ nodes.T[chosen], moves @ nodes.T_pin[chosen]
        segments, places = np.unique(nodes.segment[chosen], return_inverse=True)
        nodes.map_id[chosen] = np.array([self.coarse.map_ids.get(id_, id_) for id_ in segments.tolist()])[places]

    def priors(self, first: int) -> list[Priors]:
        """Shared poses also lean towards the coarse graph. ADMM would take thousands of rounds to undo a long bend that
        was left in them, and the coarse graph has those right."""
        nodes, leanings = self.graph.nodes, []
        for link in self.links.values():
            rows = link.active(first)
            rows = rows[link.rows.key[rows] > 0]
            own, weights = link.rows.node[rows], _LEANING * link.rows.penalty[rows]
            leanings.append(Priors(own, nodes.correction[own] @ nodes.T_odom[own], np.zeros((len(own), 6)), weights))
        return super().priors(first) + leanings

    def update_use(self) -> None:
        """Use the edges of accepted clusters, and agree with teammates on just the keyframes that those touch."""
        graph, nodes, edges, clusters = self.graph, self.graph.nodes, self.graph.edges, self.clusters.rows
        while self.clusters.absorbed:
            old, new = self.clusters.absorbed.pop(0)
            edges.cluster[edges.cluster == old] = new
        used = (edges.cluster == ODOMETRY) | np.isin(edges.cluster, clusters.cluster[clusters.accepted])
        used[self._confirming(np.flatnonzero(np.isin(edges.cluster, self.clusters.undecided())))] = True
        graph.use(used)
        loops = np.flatnonzero(edges.used & (edges.cluster != ODOMETRY))
        edge_at = np.full(len(nodes), -1)
        edge_at[edges.a[loops]] = edge_at[edges.b[loops]] = loops
        nodes.tie_variances[:] = nodes.join_variance[:] = np.inf
        joins = loops[nodes.segment[edges.a[loops]] != nodes.segment[edges.b[loops]]]
        for ends in (edges.a, edges.b):
            np.minimum.at(nodes.tie_variances, ends[loops], edges.variances[loops])
            np.minimum.at(nodes.join_variance, ends[joins], edges.variances[joins, 1])
        if len(loops):
            sigma_m = np.sqrt(np.quantile(edges.variances[loops[-_NEWEST_EDGES:], 1], 0.25))
            self.tolerance_m = max(self.tuning.tolerance_m, _TOLERANCE_SHARE * sigma_m)
        for teammate, link in self.links.items():
            link.tolerance_m = self.tolerance_m
            link.take_up(edge_at >= 0)
            active, unshared = link.active(), (nodes.drone == teammate) & (edge_at >= 0)
            np.minimum.at(nodes.tie_variances, link.rows.node[active], link.rows.variances[active])
            np.minimum.at(nodes.join_variance, link.rows.node[active], link.rows.variances[active, 1])
            unshared[link.rows.node] = False
            for node in np.flatnonzero(unshared & (nodes.pin_weight[:, 5] == 0)):
                self._want(teammate, int(nodes.id[node]), np.linalg.inv(edges.information[edge_at[node]]))
        self.is_disturbed = False

    def _confirming(self, chosen: Array) -> Array:
        """Those of the edges that the map agrees with already. In a long flight, a decision takes minutes."""
        nodes, edges = self.graph.nodes, self.graph.edges
        chosen = chosen[nodes.map_id[edges.a[chosen]] == nodes.map_id[edges.b[chosen]]]
        if not len(chosen):
            return chosen
        T_a, T_b = nodes.T[edges.a[chosen]], nodes.T[edges.b[chosen]]
        return chosen[edge_chi2(T_a, T_b, edges.T_a_b[chosen], edges.information[chosen]) < _CONFIRMING_CHI2]

    def sparsify(self, end: int) -> None:
        """Contract the nodes before `end` that repeat a place."""
        self.update_use()
        is_needed = self.graph.nodes.pin_weight[:, 5] > 0
        for link in self.links.values():
            is_needed[link.rows.node[link.rows.key > 0]] = True
        anchors = sparsification.anchors(self.graph, end, is_needed)
        renumbered, T_anchor_node = sparsification.contract(self.graph, anchors, end)
        self.flight.renumber(renumbered, T_anchor_node)
        for link in self.links.values():
            link.renumber(np.where(anchors == np.arange(len(anchors)), renumbered, -1))
        self.is_disturbed = True

    # Teammates.

    def receive(self, update: GraphUpdate) -> None:
        if (update.sender, update.boot) in self._dead_boots or update.sender == self.drone:
            return
        if self.link(update.sender).teammate_boot not in (0, update.boot):
            self._forget(update.sender)
        link = self.link(update.sender)
        if not link.take(update, self.boot):
            return
        self.is_disturbed |= len(update.duals) + len(update.released_keys) + len(update.offer_ids) > 0
        self.answer(link)
        if len(update.offer_ids):
            copies = self.copies(update)
            self.place(copies)
            link.hold(copies, update, taken_up=False)
            self.keyframes_came(update.sender, update.offer_ids.tolist())

    def _forget(self, teammate: int) -> None:
        """A teammate has lost its graph. Pins on the poses that were shared keep the shape that it gave ours."""
        link, nodes = self.links.pop(teammate), self.graph.nodes
        self._dead_boots.add((teammate, link.teammate_boot))
        priors = link.priors(0)
        nodes.T_pin[priors.nodes] = nodes.T[priors.nodes]
        nodes.pin_weight[priors.nodes] += priors.weight
        for (drone, keyframe_id), edges in self._waiting.items():
            if drone == teammate:
                self._want(drone, keyframe_id, edges[0].covariance)

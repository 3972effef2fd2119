"""Brings every drone's clusters to every other, through any chain of teammates.

Each life of a drone's graph, an *origin*, has numbered slots, and counts its changes to them. It broadcasts a change
once. Drones then compare, pair by pair, up to which count they hold each origin, and fill each other's gaps. Comm's
reliable channels reach only the neighbours of the moment, and would repeat what has since been overwritten.
"""

from dataclasses import dataclass, field

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.component import Output
from d2swarm_core.messages.graph import CLUSTER_HOLDINGS, LOOP_CLUSTERS, ClusterHoldings, LoopClusters
from d2swarm_pgo.coarse import NO_EDGE, CoarseEdges
from d2swarm_pgo.geometry import packed, unpacked

_NUMBER_BITS = 32
_PER_MESSAGE, _MESSAGES_PER_ANSWER = 6, 6
_LEAST_PERIOD_NS, _PERIOD_NS_PER_NEIGHBOUR = NS_PER_S // 2, NS_PER_S // 10  # between comparisons


@dataclass
class _Log:
    place: int  # among the origins, in the order in which this drone learned of them
    slots: dict[int, tuple[int, CoarseEdges]] = field(default_factory=dict)  # each with its version
    complete: int = 0  # no change up to this version is missing


class Gossip:
    def __init__(self, drone: int) -> None:
        self._drone, self.origin = drone, 0
        self.revision = 0  # counts the changes of any slot
        self._logs: dict[int, _Log] = {}
        self._agreed: dict[int, dict[int, int]] = {}  # by teammate: the holdings that both last had
        self._compared_ns = self._last_asked = 0

    def write(self, changes: dict[int, CoarseEdges]) -> list[Output]:
        log = self._log(self.origin)
        before = log.complete
        for slot, edge in changes.items():
            log.complete, self.revision = log.complete + 1, self.revision + 1
            log.slots[slot] = log.complete, edge
        return self._messages(self.origin, before, receiver=0)

    def edges(self) -> CoarseEdges:
        """In an order that is the same on every drone. Clusters get numbers that tell their origins apart."""
        held = [
            edge._replace(cluster=np.array(log.place << _NUMBER_BITS | int(edge.cluster)))
            for _, log in sorted(self._logs.items())
            for _, (_, edge) in sorted(log.slots.items())
            if edge.cluster
        ]
        return _stacked(held)

    def own(self, clusters: Array) -> Array:
        """This drone's numbers, for those that are its own among clusters that `edges` gave."""
        return clusters[clusters >> _NUMBER_BITS == self._log(self.origin).place] % (1 << _NUMBER_BITS)

    def compare(self, now_ns: int, neighbours: list[int]) -> list[Output]:
        """Ask the next neighbour whose holdings may differ."""
        if abs(now_ns - self._compared_ns) < max(_LEAST_PERIOD_NS, _PERIOD_NS_PER_NEIGHBOUR * len(neighbours)):
            return []
        self._compared_ns, holdings = now_ns, self._holdings()
        unsure = [teammate for teammate in neighbours if self._agreed.get(teammate) != holdings]
        if not unsure:
            return []
        after = self._last_asked or self._drone
        self._last_asked = min(unsure, key=lambda teammate: (teammate <= after, teammate))
        return [self._holdings_message(self._last_asked, is_answer=False)]

    def take_holdings(self, message: ClusterHoldings) -> list[Output]:
        theirs = self._agreed[message.sender] = dict(
            zip(message.origins.tolist(), message.versions.tolist(), strict=True)
        )
        outputs: list[Output] = []
        for origin in self._logs:
            if len(outputs) < _MESSAGES_PER_ANSWER:
                outputs += self._messages(origin, theirs.get(origin, 0), message.sender)[:_MESSAGES_PER_ANSWER]
        return outputs if message.is_answer else [*outputs, self._holdings_message(message.sender, is_answer=True)]

    def take_clusters(self, message: LoopClusters) -> None:
        if message.origin == self.origin:
            return
        log = self._log(message.origin)
        edges = CoarseEdges(
            message.segments,
            np.stack([message.T_odom_a, message.T_odom_b], axis=1),
            unpacked(message.drifts),
            message.T_a_b,
            unpacked(message.covariances),
            message.clusters,
            message.sizes,
            message.weights,
        )
        for slot, version, *edge in zip(message.slots.tolist(), message.versions.tolist(), *edges, strict=True):
            if version > log.slots.get(slot, (0,))[0]:
                log.slots[slot], self.revision = (version, CoarseEdges(*edge)), self.revision + 1
        if message.after <= log.complete:
            log.complete = max(log.complete, int(message.versions.max(initial=0)))

    def _log(self, origin: int) -> _Log:
        return self._logs.setdefault(origin, _Log(len(self._logs)))

    def _holdings(self) -> dict[int, int]:
        return {origin: log.complete for origin, log in self._logs.items() if log.complete}

    def _holdings_message(self, receiver: int, is_answer: bool) -> Output:
        origins, versions = np.array(list(self._holdings().items()), np.int64).reshape(-1, 2).T
        return CLUSTER_HOLDINGS.outgoing, ClusterHoldings(self._drone, receiver, is_answer, origins, versions)

    def _messages(self, origin: int, after: int, receiver: int) -> list[Output]:
        """The slots that changed after a version. Those beyond a gap go too, but do not count as closing it."""
        log, outputs = self._logs[origin], []
        if log.complete <= after:
            return []
        changed = sorted((version, slot) for slot, (version, _) in log.slots.items() if version > after)
        whole = [change for change in changed if change[0] <= log.complete]
        for changes, follows in ((whole, True), (changed[len(whole) :], False)):
            for start in range(0, len(changes), _PER_MESSAGE):
                versions, slots = np.array(changes[start : start + _PER_MESSAGE]).T
                edges = _stacked([log.slots[slot][1] for slot in slots.tolist()])
                ends = edges.segments, edges.T_odom[:, 0], edges.T_odom[:, 1], packed(edges.drift)
                measured = edges.T_a_b, packed(edges.covariance), edges.cluster, edges.size, edges.weight
                since = after if follows else int(versions[-1])
                message = LoopClusters(self._drone, receiver, origin, since, slots, versions, *ends, *measured)
                outputs.append((LOOP_CLUSTERS.outgoing, message))
                after = int(versions[-1])
        return outputs


def _stacked(edges: list[CoarseEdges]) -> CoarseEdges:
    return CoarseEdges(*(np.array(column)[1:] for column in zip(NO_EDGE, *edges, strict=True)))

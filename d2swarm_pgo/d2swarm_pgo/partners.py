"""In a large swarm a drone keeps loop edges to a few teammates at a time, so that its cost does not grow with it."""

from d2swarm_core.arrays import NS_PER_S

_LINKS_IN_SWARM, _FEWEST = 32, 2
_KEPT_NS = 20 * NS_PER_S  # after the last edge
_EXTRA_PERIOD_NS = 4 * NS_PER_S


class Partners:
    def __init__(self) -> None:
        self._last_edge_ns: dict[int, int] = {}
        self._added_ns = 0

    def admit(self, teammate: int, now_ns: int, neighbour_count: int, is_in_map: bool) -> bool:
        """Beyond the limit, only a teammate in another map is taken on, and only now and then."""
        if teammate not in self._last_edge_ns:
            self._last_edge_ns = {id_: t for id_, t in self._last_edge_ns.items() if abs(now_ns - t) < _KEPT_NS}
            is_full = len(self._last_edge_ns) >= max(_LINKS_IN_SWARM // max(neighbour_count, 1), _FEWEST)
            if is_full and (is_in_map or abs(now_ns - self._added_ns) < _EXTRA_PERIOD_NS):
                return False
            self._added_ns = now_ns
        self._last_edge_ns[teammate] = now_ns
        return True

"""What is wrong on the radio at present, told without flooding the log."""

from collections.abc import Callable

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.status import Level

_RETOLD_NS = 30 * NS_PER_S
_PRESENT_NS = 3 * NS_PER_S
_MOST = 32


class FaultLog:
    def __init__(self, report: Callable[[str, str, Level], None]) -> None:
        self._report = report
        self._told_ns: dict[tuple[str, int], int] = {}
        self._latest: dict[tuple[str, int], tuple[int, str]] = {}

    def note(self, kind: str, drone_id: int, text: str, now_ns: int, level: Level = Level.WARNING) -> None:
        key = (kind, drone_id)
        if key not in self._told_ns:
            if sum(told == kind for told, _ in self._told_ns) >= _MOST:
                return
            self._told_ns[key] = now_ns
            self._report(kind, text, level)
        self._latest[key] = (now_ns, text)

    def present(self, now_ns: int) -> list[str]:
        return [text for t_ns, text in self._latest.values() if now_ns - t_ns <= _PRESENT_NS]

    def forget_old(self, now_ns: int) -> None:
        self._told_ns = {key: t_ns for key, t_ns in self._told_ns.items() if now_ns - t_ns < _RETOLD_NS}
        self._latest = {key: it for key, it in self._latest.items() if now_ns - it[0] <= _PRESENT_NS}
